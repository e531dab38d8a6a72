// What is the same whether a command ends a mount or the program that serves it does.
import { setTimeout as sleep } from 'node:timers/promises';
import { codeOf, quote, SdbcError } from '../os/errors.js';
import { isLoopDeviceLeaving } from '../os/loop-backing.js';
import { unmount } from '../os/mount.js';

const BUSY_RETRIES = 5;
const BUSY_RETRY_MS = 40;
const LOOP_PATIENCE_MS = 30_000;

/** The path is unmounted and the data is on the images, but the mount lives on elsewhere. */
export class StillHeld extends SdbcError {
  constructor(mountpoint: string, why: string) {
    super('EBUSY', `${quote(mountpoint)} is unmounted and its data is written out, but the server stays: ${why}`);
  }
}

/** A monitor that reads a control file makes the mount busy for a moment, and a loop device may outlast its filesystem. */
export async function unmountWhenIdle(mountpoint: string): Promise<void> {
  const loopDeadlineMs = performance.now() + LOOP_PATIENCE_MS;
  for (let retries = 0; ; retries++, await sleep(BUSY_RETRY_MS)) {
    try {
      return await unmount(mountpoint);
    } catch (error) {
      if (codeOf(error) !== 'EBUSY') throw error;
      if (performance.now() < loopDeadlineMs && isLoopDeviceLeaving(mountpoint)) retries = 0;
      if (retries === BUSY_RETRIES) throw error;
    }
  }
}
