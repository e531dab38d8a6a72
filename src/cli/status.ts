import { readStatus } from '../daemon/client.js';
import { alignColumns } from '../fs/control/table.js';
import { quote } from '../os/errors.js';
import { resolveMountpoint } from '../os/mount.js';
import type { Invocation } from './command.js';
import { printLine } from './output.js';
import { formatSize } from './size.js';
import type { statusOptions } from './table.js';

type MountStatus = Awaited<ReturnType<typeof readStatus>>;

/** A name as it is, unless it would disturb the terminal or the table. */
function shown(text: string): string {
  return /\p{Cc}/u.test(text) ? quote(text) : text;
}

function hitRatio({ readHits, readMisses }: MountStatus['stats']): string {
  return readHits + readMisses === 0 ? '-' : `${Math.floor((100 * readHits) / (readHits + readMisses))}%`;
}

function describeMount(status: MountStatus): string[] {
  const { dirtyBytes, pinnedBytes } = status.stats;
  return alignColumns([
    ['mountpoint', shown(status.mountpoint)],
    ['server', `pid ${status.pid}, transport ${status.transport}, module ${status.module}`],
    ['cache', `${formatSize(status.cacheBytes)}, ${formatSize(dirtyBytes)} dirty, ${formatSize(pinnedBytes)} pinned`],
    ['hints', status.hints.join(' ') || 'none'],
    ['peer', status.peer],
    ['safe store', shown(status.safeStore ?? 'off')],
    ['log', shown(status.logFile ?? 'stderr')],
  ]);
}

function describeDisks({ disks }: MountStatus): string[] {
  return alignColumns([
    ['NAME', 'CD', 'STATE', 'SIZE', 'MODE', 'HINTS', 'READ HITS', 'DIRTY', 'PINNED', 'IMAGE'],
    ...disks.map((disk) => [
      shown(disk.name),
      String(disk.cd),
      disk.state,
      formatSize(disk.sizeBytes),
      disk.readOnly ? 'ro' : 'rw',
      disk.hints.join(',') || 'none',
      hitRatio(disk.stats),
      formatSize(disk.stats.dirtyBytes),
      formatSize(disk.stats.pinnedBytes),
      shown(disk.path),
    ]),
  ]);
}

export async function run({ operands: [mountpoint], options }: Invocation<typeof statusOptions>): Promise<void> {
  const status = await readStatus(resolveMountpoint(mountpoint));
  printLine(
    options.json
      ? JSON.stringify(status, null, 2)
      : [...describeMount(status), '', ...describeDisks(status)].join('\n'),
  );
}
