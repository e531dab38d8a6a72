// Ends a running mount from outside, and waits for the outcome.
import { existsSync, openSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { codeOf, quote, SdbcError } from '../os/errors.js';
import { describeHolders, findHolders, mountpointsOf } from '../os/mount-holders.js';
import { findMount, isDeadMount, unmount } from '../os/mount.js';
import { commandLineOf, isRunning } from '../os/process.js';
import { removeFromUtab } from '../os/utab.js';
import { expectMount, type MountStatus, readStatus } from './client.js';
import { tryToFlush } from './flush.js';
import type { Listener } from './listener.js';
import { RESULT_FD } from './messages.js';
import { DRAIN_SIGNAL, HOLDER_GRACE_MS, mountFile, readDrainReport, readResult } from './unmount-result.js';

const POLL_MS = 10;
const ASK_INTERVAL_MS = 200;
/** A server of an earlier version never answers. */
const ANSWER_PATIENCE_MS = 5000;
/** How a flush fails when every disk has taken its data, and that of one which was given up is in a file. */
const ONLY_SAVED = /data whose image was lost at a restart is saved in /;
const BUSY_RETRIES = 5;
const BUSY_RETRY_MS = 40;

export interface UnmountOptions extends Listener {
  /** Unmount although a disk does not take its data, which is then saved. */
  readonly force: boolean;
  readonly stateDir: string;
}

/** The path is unmounted and the data is on the images, but the mount lives on elsewhere. */
export class StillHeld extends SdbcError {
  constructor(mountpoint: string, why: string) {
    super('EBUSY', `${quote(mountpoint)} is unmounted and its data is written out, but the server stays: ${why}`);
  }
}

/** Resolves only when every byte is on its image and the server has gone. */
export async function unmountAndWait(mountpoint: string, options: UnmountOptions): Promise<void> {
  const entry = findMount(mountpoint);
  if (!entry?.isSdbc && (await hasLeftovers(mountpoint, options))) return recover(mountpoint, options);
  expectMount(mountpoint);
  const device = entry?.device;
  if (await isDeadMount(mountpoint)) return clearDeadMount(mountpoint, device, options);
  // A write to the flush file of a hung disk would keep the mount busy, so --force leaves draining to the server.
  if (!options.force) await drain(mountpoint, options);
  const status = await readStatus(mountpoint);
  const resultFd = openResultFile(status);
  const inSight = isServer(status.pid) || isSupervisor(status.supervisorPid);
  await unmountWhenIdle(mountpoint);
  if (inSight) await awaitEnd(mountpoint, device, status, resultFd, options);
  const result = resultFd === undefined ? undefined : readResult(resultFd);
  if (result?.failure) throw new SdbcError(result.failure.code, `unmounted, but ${result.failure.message}`);
  if (result) return;
  if (!inSight) {
    const cause = 'its server runs in another process namespace, where it cannot be waited for';
    throw new SdbcError('ESRCH', `${quote(mountpoint)} is unmounted, but ${cause}; run sdbc unmount there`);
  }
  await recover(status.mountpoint, { ...options, stateDir: status.stateDir });
  if (options.force || status.safeStore === null) {
    throw new SdbcError(
      'EIO',
      'unmounted, but the server was killed before it had finished; run sdbc recover on the images',
    );
  }
}

async function drain(mountpoint: string, listener: Listener): Promise<void> {
  // A detached disk has nothing to flush. If its data had to be saved, the server says so as it ends.
  const { disks } = await readStatus(mountpoint);
  const names = disks.filter(({ state }) => state !== 'detached').map(({ name }) => name);
  const problems = await tryToFlush(mountpoint, names.length === disks.length ? 'all' : names, listener);
  if (problems.every((problem) => ONLY_SAVED.test(problem))) return;
  const cure = 'mend the disk, or use --force to save the data for the next mount';
  throw new SdbcError('EIO', `${quote(mountpoint)} stays mounted: ${problems.join('; ')}; ${cure}`);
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

/** Returns when the mount's processes have gone. If a copy of the mount keeps them, has them drain, and throws. */
async function awaitEnd(
  mountpoint: string,
  device: string | undefined,
  status: MountStatus,
  resultFd: number | undefined,
  { onNotice }: Listener,
): Promise<void> {
  const readReport = (): ReturnType<typeof readDrainReport> =>
    resultFd === undefined ? undefined : readDrainReport(resultFd);
  // Only a drain that begins after the unmount covers all that was written before it.
  const earlierId = readReport()?.id;
  let askAtMs = performance.now() + (mountpointsOf(device).length > 0 ? 0 : HOLDER_GRACE_MS);
  let speakAtMs = askAtMs + ANSWER_PATIENCE_MS;
  for (; isRunning(status.pid) || isRunning(status.supervisorPid); await sleep(POLL_MS)) {
    if (performance.now() < askAtMs) continue;
    const report = readReport();
    const answered = report !== undefined && report.id !== earlierId;
    if (answered && report.done) {
      const why = describeHolders(findHolders(device));
      if (!report.failure) throw new StillHeld(mountpoint, why);
      throw new SdbcError(report.failure.code, `unmounted, but ${report.failure.message}; the server stays: ${why}`);
    }
    askForDrain(status);
    askAtMs = performance.now() + ASK_INTERVAL_MS;
    if (performance.now() < speakAtMs) continue;
    speakAtMs = Infinity;
    const holders = answered ? [] : findHolders(device);
    if (holders.length > 0) {
      const cause = 'its server does not say that the last writes are on the images';
      throw new SdbcError('EBUSY', `${quote(mountpoint)} is unmounted, but ${cause}, and ${describeHolders(holders)}`);
    }
    onNotice(`${quote(mountpoint)} is unmounted; waiting for its server, which has data to write or is still in use`);
  }
}

const looksLike = (pid: number, pattern: RegExp): boolean =>
  process.platform !== 'linux' || pattern.test(commandLineOf(pid).join(' '));
const isServer = (pid: number): boolean => looksLike(pid, /\/server-main\.js\b/);
const isSupervisor = (pid: number): boolean => looksLike(pid, /\/supervisor-main\.js\b| mount .*--foreground/);

/** The supervisor passes it on to a server that has replaced the one we know. */
function askForDrain({ pid, supervisorPid }: MountStatus): void {
  try {
    if (isRunning(pid) && isServer(pid)) process.kill(pid, DRAIN_SIGNAL);
    else if (isSupervisor(supervisorPid)) process.kill(supervisorPid, DRAIN_SIGNAL);
  } catch {
    // It has just ended, or is another user's.
  }
}

/** The state directory may be out of reach or cleared, or have the file of a newer mount at the same place. */
function openResultFile(status: MountStatus): number | undefined {
  const serversOwn = isServer(status.pid) ? [`/proc/${status.pid}/fd/${RESULT_FD}`] : [];
  for (const path of [...serversOwn, mountFile(status, 'verdict')]) {
    try {
      return openSync(path, 'r');
    } catch {
      continue;
    }
  }
  return undefined;
}

/** The data is filed under the first mountpoint, of which this may be a bind mount. */
async function clearDeadMount(mountpoint: string, device: string | undefined, options: UnmountOptions): Promise<void> {
  const places = [...new Set([mountpoint, ...mountpointsOf(device)])];
  await unmount(mountpoint, { lazy: true });
  removeFromUtab(mountpoint);
  options.onNotice(`removed a dead mount from ${quote(mountpoint)}`);
  // A killed mount leaves its result file.
  let isTraced = places.some((place) => existsSync(mountFile({ ...options, mountpoint: place }, 'verdict')));
  for (const place of places) {
    isTraced ||= await hasLeftovers(place, options);
    await recover(place, options);
  }
  if (isTraced) return;
  options.onNotice('found no data of it; if it was a bind mount, run sdbc unmount on the first mountpoint as well');
}

/** A mount that outlived its mountpoint may have been killed since. */
async function hasLeftovers(mountpoint: string, { stateDir }: UnmountOptions): Promise<boolean> {
  const { leftAt } = await import('../recovery/search.js');
  const { placesFor } = await import('../cache/store/place.js');
  return leftAt(placesFor(stateDir), mountpoint).locations.length > 0;
}

async function recover(mountpoint: string, options: UnmountOptions): Promise<void> {
  const { recoverMountpoint } = await import('./recover.js');
  await recoverMountpoint(mountpoint, options);
}
