// Talks to a running mount from outside, through its control files.
import { readFile, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { searchStores } from '../cache/safe/search.js';
import type { MountStatus } from '../fs/control/status.js';
import { CONTROL_DIRECTORY } from '../fs/image-argument.js';
import { codeOf, quote, SdbcError } from '../os/errors.js';
import { findMount, isDeadMount, resolveMountpoint, unmount } from '../os/mount.js';
import { isRunning } from '../os/process.js';
import { maskBytes, rangesOf, type FbaRange } from '../sd/blocks.js';
import { describeRanges } from '../sd/descriptors.js';
import type { Listener } from './launch.js';

export type { MountStatus };

const POLL_MS = 10;
const PROGRESS_MS = 200;

export interface UnmountOptions extends Listener {
  /** Unmount although a disk does not take its data, which is then saved. */
  readonly force: boolean;
  readonly stateDir: string;
}

function controlPath(mountpoint: string, ...names: string[]): string {
  return join(mountpoint, CONTROL_DIRECTORY, ...names);
}

function expectMount(mountpoint: string): void {
  if (findMount(mountpoint)?.isSdbc) return;
  throw new SdbcError('EINVAL', `${quote(mountpoint)} is not an sdbc mount; check the path`);
}

export async function readControlFile(mountpoint: string, ...names: string[]): Promise<string> {
  expectMount(mountpoint);
  try {
    return await readFile(controlPath(mountpoint, ...names), 'utf8');
  } catch (error) {
    const code = codeOf(error);
    if (code === 'EACCES')
      throw new SdbcError(code, `${quote(mountpoint)} is another user's mount; run this as that user`);
    const cure = 'if its server has died, "sdbc unmount" or a new mount recovers its data';
    throw new SdbcError(code, `the mount at ${quote(mountpoint)} does not answer (${code}); ${cure}`);
  }
}

export async function readStatus(mountpoint: string): Promise<MountStatus> {
  return JSON.parse(await readControlFile(mountpoint, 'status')) as MountStatus;
}

/** Resolves only when every byte is on its image and the server has gone. */
export async function unmountAndWait(mountpoint: string, options: UnmountOptions): Promise<void> {
  expectMount(mountpoint);
  if (await isDeadMount(mountpoint)) {
    await unmount(mountpoint, { lazy: true });
    options.onNotice(`removed a dead mount from ${quote(mountpoint)}`);
    const { recoverMountpoint } = await import('./recover.js');
    return recoverMountpoint(mountpoint, options);
  }
  // A write to the flush file of a hung disk would keep the mount busy, so --force leaves draining to the server.
  if (!options.force) await drain(mountpoint, options);
  const status = await readStatus(mountpoint);
  await unmount(mountpoint);
  while (isRunning(status.pid) || isRunning(status.supervisorPid)) await sleep(POLL_MS);
  expectNothingLeft(status);
}

async function drain(mountpoint: string, { onProgress }: Listener): Promise<void> {
  const totalBytes = (await readStatus(mountpoint)).stats.dirtyBytes;
  const flushed = writeFile(controlPath(mountpoint, 'flush'), '1').then(
    () => true,
    () => false,
  );
  let done: boolean | undefined;
  while ((done = await Promise.race([flushed, sleep(PROGRESS_MS, undefined, { ref: false })])) === undefined) {
    const { dirtyBytes } = (await readStatus(mountpoint)).stats;
    onProgress?.({ doneBytes: Math.max(totalBytes - dirtyBytes, 0), totalBytes });
  }
  if (done) return onProgress?.({ doneBytes: totalBytes, totalBytes });

  const problems = [(await readControlFile(mountpoint, 'last-error')).trim()];
  for (const { name, stats } of (await readStatus(mountpoint)).disks) {
    if (stats.pinnedBytes === 0) continue;
    const ranges = (await readControlFile(mountpoint, 'dev', name, 'pinned'))
      .split('\n')
      .filter(Boolean)
      .map(parseRange);
    problems.push(`${quote(name)} has ${stats.pinnedBytes} bytes pinned at ${describeRanges(ranges)}`);
  }
  const cure = 'mend the disk, or use --force to save the data for the next mount';
  throw new SdbcError('EIO', `${quote(mountpoint)} stays mounted: ${problems.join('; ')}; ${cure}`);
}

function parseRange(line: string): FbaRange {
  const [fba, lengthFbas] = line.split(' ').map(Number);
  return { fba, lengthFbas };
}

/** However the server ended, what did not reach an image is in a store. */
function expectNothingLeft({ disks, safeStore, stateDir, module }: MountStatus): void {
  const places = { memoryDir: safeStore === null ? undefined : dirname(safeStore), stateDir };
  const problems: string[] = [];
  for (const { path, state } of disks) {
    if (state === 'failed' && module === 'direct')
      problems.push(`${quote(path)} may have lost unsynced writes; check it`);
    if (state !== 'attached' && state !== 'failed') continue;
    const location = path.startsWith('/') ? resolveMountpoint(path) : path;
    for (const leftover of searchStores(places, { identity: '', location }, undefined, () => {}).leftovers) {
      const { pages } = leftover.store.survey(leftover.cd);
      const bytes = pages.reduce((sum, { mask }) => sum + maskBytes(mask), 0);
      const what = `${bytes} bytes did not reach ${quote(path)}, at ${describeRanges(rangesOf(pages))}`;
      if (bytes > 0) problems.push(`${what}; they are saved in ${quote(leftover.path)} for its next mount`);
      leftover.close();
    }
  }
  if (problems.length > 0) throw new SdbcError('EIO', `unmounted, but ${problems.join('; ')}`);
}
