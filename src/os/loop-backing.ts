// The files that a block device is made of. Linux's sysfs tells without touching them, and never waits.
import { readdirSync, readFileSync, realpathSync } from 'node:fs';
import { splitDeviceNumber } from './device-identity.js';

/** Of every loop device at or below this device number: under a partition, a device-mapper target or a RAID. */
export function loopFilesUnder(device: bigint): string[] {
  if (process.platform !== 'linux') return [];
  return loopFilesAt(`/sys/dev/block/${splitDeviceNumber(device)}`);
}

function loopFilesAt(link: string): string[] {
  const directory = orNothing(() => realpathSync.native(link));
  if (directory === undefined) return [];
  const names = orNothing(() => readdirSync(directory)) ?? [];
  if (names.includes('partition')) return loopFilesAt(`${directory}/..`);
  if (names.includes('loop')) {
    const file = orNothing(() => readFileSync(`${directory}/loop/backing_file`, 'utf8'));
    return file ? [file.replace(/\n$/, '')] : [];
  }
  const parts = orNothing(() => readdirSync(`${directory}/slaves`)) ?? [];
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
