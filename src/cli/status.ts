import { type MountStatus, readStatus } from '../daemon/client.js';
import { type SurveyedMount, surveyMounts } from '../daemon/survey.js';
import { hintsInForce } from '../fs/control/input.js';
import type { DiskStatus } from '../fs/control/status.js';
import { alignColumns } from '../fs/control/table.js';
import { resolveMountpoint } from '../os/mount.js';
import type { Invocation } from './command.js';
import { printLine, shown } from './output.js';
import { formatSize } from './size.js';
import type { statusOptions } from './table.js';

/** The server may be of an earlier release, which tells less. */
type ToldDisk = Partial<DiskStatus>;

const CURES: Partial<Record<SurveyedMount['state'], string>> = {
  dead: 'A dead mount has lost its server: "sdbc unmount" on it writes its data out.',
  hung: 'A hung mount gave no answer in time: its server is stopped, or very busy.',
};

function hitRatio({ readHits, readMisses }: { readHits: number; readMisses: number }): string {
  return readHits + readMisses === 0 ? '-' : `${Math.floor((100 * readHits) / (readHits + readMisses))}%`;
}

function describeCacheDir({ cacheDir, writeLog, stats }: MountStatus): string[][] {
  if (!cacheDir) return [];
  const counts = [
    `${hitRatio({ readHits: stats.cacheDirHits, readMisses: stats.cacheDirMisses })} hits`,
    `${formatSize(stats.cacheDirReadBytes)} served`,
    `${formatSize(stats.cacheDirWriteBytes)} stored`,
    `${formatSize(stats.cacheDirEvictedBytes)} evicted`,
  ];
  const log = ['write log', `${formatSize(stats.loggedBytes)} not yet on the images`];
  return [['cache dir', [shown(cacheDir), ...counts].join(', ')], ...(writeLog ? [log] : [])];
}

function describeMount(status: MountStatus): string[] {
  const { dirtyBytes, pinnedBytes } = status.stats;
  return alignColumns([
    ['mountpoint', shown(status.mountpoint)],
    ['server', `pid ${status.pid}, transport ${status.transport}, module ${status.module}`],
    ['cache', `${formatSize(status.cacheBytes)}, ${formatSize(dirtyBytes)} dirty, ${formatSize(pinnedBytes)} pinned`],
    ...describeCacheDir(status),
    ['hints', status.hints.join(' ') || 'none'],
    ['peer', status.peer],
    ['safe store', shown(status.safeStore ?? 'off')],
    ['log', shown(status.logFile ?? 'stderr')],
  ]);
}

function describeDisks({ disks, hints }: MountStatus): string[] {
  return alignColumns([
    ['NAME', 'CD', 'STATE', 'SIZE', 'MODE', 'FORMAT', 'HINTS', 'READ HITS', 'DIRTY', 'PINNED', 'IMAGE'],
    ...disks.map((disk) => [
      shown(disk.name),
      String(disk.cd),
      disk.state,
      formatSize(disk.sizeBytes),
      disk.readOnly ? 'ro' : 'rw',
      (disk as ToldDisk).format ?? '-',
      hintsInForce(disk.hints, hints),
      hitRatio(disk.stats),
      formatSize(disk.stats.dirtyBytes),
      formatSize(disk.stats.pinnedBytes),
      shown(disk.path),
    ]),
  ]);
}

function describeOverlays(disks: readonly ToldDisk[]): string[] {
  const rows = disks.flatMap(({ name = '', overlay, snapshot }) =>
    overlay ? [[shown(name), snapshot ? 'until the mount ends' : 'yes', shown(overlay)]] : [],
  );
  return rows.length > 0 ? alignColumns([['DISK', 'KEPT', 'OVERLAY'], ...rows]) : [];
}

function describePartitions(disks: readonly ToldDisk[]): string[] {
  const rows = disks
    .flatMap(({ partitions = [] }) => partitions)
    .map(({ name, startBytes, lengthBytes, type, label }) =>
      [name, formatSize(startBytes), formatSize(lengthBytes), type, label || '-'].map(shown),
    );
  return [
    ...(rows.length > 0 ? alignColumns([['PARTITION', 'START', 'SIZE', 'TYPE', 'LABEL'], ...rows]) : []),
    ...disks.flatMap(({ name, partitionProblems = [] }) => partitionProblems.map((line) => shown(`${name}: ${line}`))),
  ];
}

function describeMounts(mounts: readonly SurveyedMount[]): string[][] {
  if (mounts.length === 0) return [['You have no sdbc mounts.']];
  const rows = mounts.map(({ mountpoint, state, source, status }) => [
    shown(mountpoint),
    state,
    status ? formatSize(status.stats.dirtyBytes) : '-',
    status ? status.disks.map(({ name }) => shown(name)).join(', ') || '-' : shown(source),
  ]);
  const cures = new Set(mounts.flatMap(({ state }) => CURES[state] ?? []));
  return [alignColumns([['MOUNTPOINT', 'STATE', 'DIRTY', 'DISKS'], ...rows]), [...cures]];
}

export async function run({ operands, options }: Invocation<typeof statusOptions>): Promise<void> {
  const print = (data: object, paragraphs: string[][]): void => {
    const texts = paragraphs.filter((lines) => lines.length > 0).map((lines) => lines.join('\n'));
    printLine(options.json ? JSON.stringify(data, null, 2) : texts.join('\n\n'));
  };
  if (operands.length === 0) {
    const mounts = await surveyMounts();
    return print({ version: 1, mounts }, describeMounts(mounts));
  }
  const status = await readStatus(resolveMountpoint(operands[0]));
  print(status, [
    describeMount(status),
    describeDisks(status),
    describeOverlays(status.disks),
    describePartitions(status.disks),
  ]);
}
