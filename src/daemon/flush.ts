// Makes a running mount's disks durable, from outside.
import { writeFile } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { codeOf, quote, SdbcError } from '../os/errors.js';
import { describeRanges, type FbaRange } from '../sd/blocks.js';
import { controlPath, type MountStatus, readControlFile, readStatus } from './client.js';
import type { Listener } from './listener.js';

const PROGRESS_MS = 200;
/** Each holds one of Node's four threads, and the progress needs one. */
const FLUSHES_AT_ONCE = 3;
const MAX_LISTED_NAMES = 8;

/** With no names, every disk. */
export async function flushDisks(mountpoint: string, names: readonly string[], listener: Listener): Promise<void> {
  if (names.length > 0) expectDisks(await readStatus(mountpoint), names);
  const problems = await tryToFlush(mountpoint, names.length > 0 ? [...new Set(names)] : 'all', listener);
  if (problems.length === 0) return;
  throw new SdbcError('EIO', `not everything is on its image: ${problems.join('; ')}; mend that, and flush again`);
}

function expectDisks({ mountpoint, disks }: MountStatus, names: readonly string[]): void {
  const known = disks.map(({ name }) => name);
  const unknown = names.find((name) => !known.includes(name));
  if (unknown === undefined) return;
  const listable = known.length > 0 && known.length <= MAX_LISTED_NAMES;
  const cure = listable ? `choose from ${known.map(quote).join(', ')}` : '"sdbc status" lists its disks';
  throw new SdbcError('ENOENT', `${quote(mountpoint)} has no disk named ${quote(unknown)}; ${cure}`);
}

/** Returns what went wrong, which is nothing if the data is durable. */
export async function tryToFlush(
  mountpoint: string,
  names: readonly string[] | 'all',
  { onProgress }: Listener,
): Promise<string[]> {
  const directories = names === 'all' ? [[]] : names.map((name) => ['dev', name]);
  const totalBytes = await readDirtyBytes(mountpoint, directories);
  const flushed = writeFlushFiles(mountpoint, directories);
  let errors: string[] | undefined;
  while (!(errors = await Promise.race([flushed, sleep(PROGRESS_MS, undefined, { ref: false })]))) {
    if (!onProgress) continue;
    onProgress({ doneBytes: Math.max(totalBytes - (await readDirtyBytes(mountpoint, directories)), 0), totalBytes });
  }
  if (errors.length > 0) return [...errors, ...(await describePinned(mountpoint, names))];
  onProgress?.({ doneBytes: totalBytes, totalBytes });
  return [];
}

/** One disk's failure does not stop the others. */
async function writeFlushFiles(mountpoint: string, directories: string[][]): Promise<string[]> {
  const waiting = [...directories];
  const errors = new Set<string>();
  const work = async (): Promise<void> => {
    for (let directory; (directory = waiting.shift());) {
      try {
        await writeFile(controlPath(mountpoint, ...directory, 'flush'), '1');
      } catch (error) {
        const code = codeOf(error);
        if (code === 'EACCES') {
          throw new SdbcError(code, `${quote(mountpoint)} is another user's mount; run this as that user`);
        }
        errors.add((await readControlFile(mountpoint, 'last-error')).trim() || `the flush failed with ${code}`);
      }
    }
  };
  await Promise.all(Array.from({ length: FLUSHES_AT_ONCE }, work));
  return [...errors];
}

async function readDirtyBytes(mountpoint: string, directories: string[][]): Promise<number> {
  let dirtyBytes = 0;
  for (const directory of directories) {
    const stats = JSON.parse(await readControlFile(mountpoint, ...directory, 'stats')) as MountStatus['stats'];
    // A server of an earlier release has no log.
    dirtyBytes += stats.dirtyBytes + (stats.loggedBytes ?? 0);
  }
  return dirtyBytes;
}

async function describePinned(mountpoint: string, names: readonly string[] | 'all'): Promise<string[]> {
  const lines: string[] = [];
  for (const { name, stats } of (await readStatus(mountpoint)).disks) {
    if (stats.pinnedBytes === 0 || (names !== 'all' && !names.includes(name))) continue;
    const ranges = (await readControlFile(mountpoint, 'dev', name, 'pinned')).split('\n').filter(Boolean);
    lines.push(`${quote(name)} has ${stats.pinnedBytes} bytes pinned at ${describeRanges(ranges.map(parseRange))}`);
  }
  return lines;
}

function parseRange(line: string): FbaRange {
  const [fba, lengthFbas] = line.split(' ').map(Number);
  return { fba, lengthFbas };
}
