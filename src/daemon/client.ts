// Talks to a running mount from outside, through its control files.
import { openSync } from 'node:fs';
import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type { MountStatus } from '../fs/control/status.js';
import { CONTROL_DIRECTORY } from '../fs/image-argument.js';
import { codeOf, quote, SdbcError } from '../os/errors.js';
import { findMount, isDeadMount, unmount } from '../os/mount.js';
import { isRunning } from '../os/process.js';
import { describeRanges, type FbaRange } from '../sd/blocks.js';
import type { Listener } from './listener.js';
import { mountFile, readResult } from './unmount-result.js';

export type { MountStatus };

const POLL_MS = 10;
const PROGRESS_MS = 200;
const BUSY_RETRIES = 5;
const BUSY_RETRY_MS = 40;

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
    return recover(mountpoint, options);
  }
  // A write to the flush file of a hung disk would keep the mount busy, so --force leaves draining to the server.
  if (!options.force) await drain(mountpoint, options);
  const status = await readStatus(mountpoint);
  const resultFd = openResultFile(status);
  await unmountWhenIdle(mountpoint);
  while (isRunning(status.pid) || isRunning(status.supervisorPid)) await sleep(POLL_MS);
  const result = resultFd === undefined ? undefined : readResult(resultFd);
  if (result?.failure) throw new SdbcError(result.failure.code, `unmounted, but ${result.failure.message}`);
  if (result) return;
  await recover(mountpoint, { ...options, stateDir: status.stateDir });
  if (options.force || status.safeStore === null) {
    throw new SdbcError(
      'EIO',
      'unmounted, but the server was killed before it had finished; run sdbc recover on the images',
    );
  }
}

/** A monitor that reads a control file makes the mount busy for a moment. */
async function unmountWhenIdle(mountpoint: string): Promise<void> {
  for (let retries = 0; ; retries++, await sleep(BUSY_RETRY_MS)) {
    try {
      return await unmount(mountpoint);
    } catch (error) {
      if (codeOf(error) !== 'EBUSY' || retries === BUSY_RETRIES) throw error;
    }
  }
}

async function readDirtyBytes(mountpoint: string): Promise<number> {
  return (JSON.parse(await readControlFile(mountpoint, 'stats')) as MountStatus['stats']).dirtyBytes;
}

/** The state directory may be out of this user's reach, or have been cleared. */
function openResultFile(status: MountStatus): number | undefined {
  try {
    return openSync(mountFile(status, 'verdict'), 'r');
  } catch {
    return undefined;
  }
}

async function recover(mountpoint: string, options: UnmountOptions): Promise<void> {
  const { recoverMountpoint } = await import('./recover.js');
  await recoverMountpoint(mountpoint, options);
}

async function drain(mountpoint: string, { onProgress }: Listener): Promise<void> {
  const totalBytes = await readDirtyBytes(mountpoint);
  const flushed = writeFile(controlPath(mountpoint, 'flush'), '1').then(
    () => true,
    () => false,
  );
  let done: boolean | undefined;
  while ((done = await Promise.race([flushed, sleep(PROGRESS_MS, undefined, { ref: false })])) === undefined) {
    const dirtyBytes = await readDirtyBytes(mountpoint);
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
