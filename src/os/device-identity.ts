import { readFile, realpath, stat } from 'node:fs/promises';

/** Of the device, and of the whole disk if it is a partition. */
const ATTRIBUTES = ['loop/backing_file', 'loop/offset', 'dm/uuid', 'md/uuid', 'wwid', 'serial', 'device/wwid', 'start'];

/** `MAJOR:MINOR`, as Linux packs them. */
export function splitDeviceNumber(dev: bigint): string {
  const major = ((dev >> 8n) & 0xfffn) | ((dev >> 32n) & ~0xfffn);
  const minor = (dev & 0xffn) | ((dev >> 12n) & 0xffffff00n);
  return `${major}:${minor}`;
}

/** What Linux knows to be behind a block device's number, which other storage gets once this has gone. */
export async function describeBacking(devicePath: string): Promise<string> {
  if (process.platform !== 'linux') return '';
  const { rdev } = await stat(devicePath, { bigint: true });
  const directory = await realpath(`/sys/dev/block/${splitDeviceNumber(rdev)}`).catch(() => undefined);
  if (directory === undefined) return '';
  const paths = ATTRIBUTES.flatMap((name) => [`${directory}/${name}`, `${directory}/../${name}`]);
  const values = await Promise.all(paths.map((path) => readFile(path, 'utf8').catch(() => '')));
  return values.join('');
}
