// The files that a block device is made of. Linux's sysfs tells without touching them, and never waits.
import { existsSync, readdirSync, readFileSync, realpathSync } from 'node:fs';
import { stat } from 'node:fs/promises';
import { basename } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { briefly } from './briefly.js';
import { splitDeviceNumber } from './device-identity.js';
import { listMounts } from './mount-table.js';

const STAT_PATIENCE_MS = 1000;

const loopDevices = briefly(() =>
  namesIn('/sys/block')
    .filter((name) => name.startsWith('loop'))
    .map((name) => ({ name, file: backingFileAt(`/sys/block/${name}`) })),
);
const filesByDevice = briefly(() => new Map<bigint, string[]>());

/** Of every loop device at or below this device number: under a partition, a device-mapper target or a RAID. */
export function loopFilesUnder(device: bigint): string[] {
  if (process.platform !== 'linux') return [];
  const known = filesByDevice();
  const files = known.get(device) ?? loopFilesAt(`/sys/dev/block/${splitDeviceNumber(device)}`);
  known.set(device, files);
  return files;
}

/** A loop device that is set up on this file or block device. */
export async function loopDeviceOver(realPath: string): Promise<string | undefined> {
  for (const { name, file } of loopDevices()) {
    if (file !== undefined && (file === realPath || (await isOtherNameOf(realPath, file)))) return `/dev/${name}`;
  }
  return undefined;
}

/**
 * Whether a loop device on a file in this directory is about to let go of it. It detaches itself at its last close, and
 * nothing is built on it any more: udev is still probing it, say, or the filesystem that was on it is still writing.
 */
export function isLoopDeviceLeaving(directory: string): boolean {
  return loopDevices().some(({ name, file }) => {
    const device = `/sys/block/${name}`;
    if (!file?.startsWith(`${directory}/`) || lineOf(`${device}/loop/autoclear`) !== '1') return false;
    const partitions = namesIn(device).filter((part) => part.startsWith(name));
    return ![device, ...partitions.map((part) => `${device}/${part}`)].some(isBuiltOn);
  });
}

function isBuiltOn(directory: string): boolean {
  const [number, path] = [lineOf(`${directory}/dev`), `/dev/${basename(directory)}`];
  const isMounted = listMounts().some(({ device, source }) => device === number || source === path);
  return isMounted || namesIn(`${directory}/holders`).length > 0;
}

/** Through a hard link or a bind mount. Any other file is left untouched, since its filesystem may hang. */
async function isOtherNameOf(realPath: string, file: string): Promise<boolean> {
  const ours = await stat(realPath, { bigint: true });
  if (ours.nlink < 2 && basename(file) !== basename(realPath)) return false;
  const theirs = await Promise.race([
    stat(file, { bigint: true }).catch(() => undefined),
    sleep(STAT_PATIENCE_MS, undefined, { ref: false }),
  ]);
  return theirs?.dev === ours.dev && theirs.ino === ours.ino;
}

function backingFileAt(directory: string): string | undefined {
  const path = `${directory}/loop/backing_file`;
  // Most are unused, and an error costs more than a look.
  if (!existsSync(path)) return undefined;
  return lineOf(path);
}

function lineOf(path: string): string | undefined {
  return orNothing(() => readFileSync(path, 'utf8'))?.replace(/\n$/, '');
}

function namesIn(directory: string): string[] {
  return orNothing(() => readdirSync(directory)) ?? [];
}

function loopFilesAt(link: string): string[] {
  const directory = orNothing(() => realpathSync.native(link));
  if (directory === undefined) return [];
  const names = namesIn(directory);
  if (names.includes('partition')) return loopFilesAt(`${directory}/..`);
  if (names.includes('loop')) {
    const file = backingFileAt(directory);
    return file ? [file] : [];
  }
  const parts = namesIn(`${directory}/slaves`);
  return parts.flatMap((name) => loopFilesAt(`${directory}/slaves/${name}`));
}

/** A device may go at any time. */
function orNothing<Result>(read: () => Result): Result | undefined {
  try {
    return read();
  } catch {
    return undefined;
  }
}
