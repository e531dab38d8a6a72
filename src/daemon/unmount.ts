// Ends a running mount from outside, and waits for the outcome.
import { existsSync, openSync } from 'node:fs';
import { isAbsolute } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { quote, SdbcError } from '../os/errors.js';
import { isFileLocked } from '../os/lock.js';
import { describeHolders, findHolders, followHolders, mountpointsOf } from '../os/mount-holders.js';
import { findMount, isDeadMount, unmount } from '../os/mount.js';
import { commandLineOf, isRunning } from '../os/process.js';
import { removeFromUtab } from '../os/utab.js';
import { expectMount, type MountStatus, readStatus } from './client.js';
import { tryToFlush } from './flush.js';
import type { Listener } from './listener.js';
import { RESULT_FD } from './messages.js';
import {
  DRAIN_SIGNAL,
  HOLDER_GRACE_MS,
  markDrainWanted,
  mountFile,
  readDrainReport,
  readResult,
} from './unmount-result.js';
import { StillHeld, unmountWhenIdle } from './unmounting.js';

export { StillHeld };

const POLL_MS = 10;
const ASK_INTERVAL_MS = 200;
/** A server of an earlier version never answers. */
const ANSWER_PATIENCE_MS = 5000;
/** How a flush fails when every disk has taken its data, and that of one which was given up is in a file. */
const ONLY_SAVED = /data whose image was lost at a restart is saved in /;

export interface UnmountOptions extends Listener {
  /** Unmount although a disk does not take its data, which is then saved. */
  readonly force: boolean;
  readonly stateDir: string;
}

interface Unmounted {
  readonly mountpoint: string;
  readonly device: string | undefined;
  readonly remainingHolders: () => string[];
}

/** Whatever serves the mount, as this process can see it. */
interface Watched {
  isServing(): boolean;
  askForDrain(): void;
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
  const watched = status.inProgram ? watchProgram(resultFd) : watchProcesses(status);
  const remainingHolders = followHolders(device, mountpoint);
  await unmountWhenIdle(mountpoint);
  if (watched) await awaitEnd({ mountpoint, device, remainingHolders }, watched, resultFd, options);
  const result = resultFd === undefined ? undefined : readResult(resultFd);
  if (result?.failure) throw new SdbcError(result.failure.code, `unmounted, but ${result.failure.message}`);
  if (result) return;
  if (!watched && status.inProgram) {
    const cause = `the program that serves it cannot be waited for without its state directory ${quote(status.stateDir)}`;
    throw new SdbcError('ESRCH', `${quote(mountpoint)} is unmounted, but ${cause}; see what that program reports`);
  }
  if (!watched) {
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

/** Returns when the mount's processes have gone. If a copy of the mount keeps them, has them drain, and throws. */
async function awaitEnd(
  { mountpoint, device, remainingHolders }: Unmounted,
  watched: Watched,
  resultFd: number | undefined,
  { onNotice }: Listener,
): Promise<void> {
  const readReport = (): ReturnType<typeof readDrainReport> =>
    resultFd === undefined ? undefined : readDrainReport(resultFd);
  // Only a drain that begins after the unmount covers all that was written before it.
  const earlierId = readReport()?.id;
  let askAtMs = performance.now() + (mountpointsOf(device).length > 0 ? 0 : HOLDER_GRACE_MS);
  let speakAtMs = askAtMs + ANSWER_PATIENCE_MS;
  for (; watched.isServing(); await sleep(POLL_MS)) {
    if (performance.now() < askAtMs) continue;
    const report = readReport();
    const answered = report !== undefined && report.id !== earlierId;
    if (answered && report.done) {
      const why = describeHolders(findHolders(device));
      if (!report.failure) throw new StillHeld(mountpoint, why);
      throw new SdbcError(report.failure.code, `unmounted, but ${report.failure.message}; the server stays: ${why}`);
    }
    watched.askForDrain();
    askAtMs = performance.now() + ASK_INTERVAL_MS;
    if (performance.now() < speakAtMs) continue;
    speakAtMs = Infinity;
    const holders = answered ? [] : remainingHolders();
    if (holders.length > 0) {
      const cause = 'its server does not say that the last writes are on the images';
      throw new SdbcError('EBUSY', `${quote(mountpoint)} is unmounted, but ${cause}, and ${describeHolders(holders)}`);
    }
    onNotice(`${quote(mountpoint)} is unmounted; waiting for its server, which has data to write or is still in use`);
  }
}

const looksLike = (pid: number, pattern: RegExp): boolean =>
  process.platform !== 'linux' || pattern.test(commandLineOf(pid).join(' '));
const isServer = (pid: number): boolean => looksLike(pid, /\/server-main\.c?js\b/);
const isSupervisor = (pid: number): boolean => looksLike(pid, /\/supervisor-main\.c?js\b| mount .*--foreground/);

function watchProcesses(status: MountStatus): Watched | undefined {
  if (!isServer(status.pid) && !isSupervisor(status.supervisorPid)) return undefined;
  return {
    isServing: () => isRunning(status.pid) || isRunning(status.supervisorPid),
    askForDrain: () => askForDrain(status),
  };
}

/** A program outlives its mount, and its signals are its own. So all goes through the result file. */
function watchProgram(resultFd: number | undefined): Watched | undefined {
  if (resultFd === undefined || !isFileLocked(resultFd)) return undefined;
  return { isServing: () => isFileLocked(resultFd), askForDrain: () => markDrainWanted(resultFd) };
}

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
  const serversOwn = !status.inProgram && isServer(status.pid) ? [`/proc/${status.pid}/fd/${RESULT_FD}`] : [];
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
async function hasLeftovers(mountpoint: string, options: UnmountOptions): Promise<boolean> {
  return (await leftLocations(mountpoint, options)).length > 0;
}

async function leftLocations(mountpoint: string, { stateDir }: UnmountOptions): Promise<string[]> {
  const { leftByMount } = await import('./recover.js');
  return (await leftByMount(mountpoint, stateDir)).locations;
}

async function recover(mountpoint: string, options: UnmountOptions): Promise<void> {
  const { recoverImages, recoverMountpoint } = await import('./recover.js');
  const { isRemote } = await import('../storage/kinds.js');
  const locations = await leftLocations(mountpoint, options);
  const isImage = (location: string): boolean => isAbsolute(location) || isRemote(location);
  if (locations.every(isImage)) return recoverMountpoint(mountpoint, options);
  await recoverImages(locations.filter(isImage), options);
  const names = locations.filter((location) => !isImage(location)).map(quote);
  const cause = `only the program that served it can write what it left for its own ${names.join(', ')}`;
  throw new SdbcError('EIO', `${quote(mountpoint)} is unmounted, but ${cause}; run that program again`);
}
