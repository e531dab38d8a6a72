// The server's part in unmounting: on a signal to stop, and when a copy of the mount outlives its mountpoint.
import type { Volumes } from '../fs/volumes.js';
import { sleep, systemClock } from '../os/clock.js';
import { messageOf, quote } from '../os/errors.js';
import { describeHolders, findHolders } from '../os/mount-holders.js';
import { findMount, unmount } from '../os/mount.js';
import { whileProgressing } from '../sd/patience.js';
import type { Logger } from './log.js';
import { failureOf, RESULT_FD, sendToParent, type Failure } from './messages.js';
import { HOLDER_GRACE_MS, writeDrainReport } from './unmount-result.js';

/** How long a disk that makes no progress delays the unmount. It gets more time after that. */
const STOP_PATIENCE_MS = 3000;
/** How long such a disk delays the answer to `sdbc unmount`. */
const REPORT_PATIENCE_MS = 30_000;

export interface ServedMount {
  readonly mountpoint: string;
  readonly device: string | undefined;
  isConnected(): boolean;
}

export class Stopper {
  private stopping = false;
  private reporting = false;

  constructor(
    private readonly mount: ServedMount,
    private readonly volumes: Volumes,
    private readonly log: Logger,
  ) {}

  /** Drains, and then unmounts. What cannot be drained is dealt with once the mount has gone. */
  async stop(): Promise<void> {
    if (this.stopping || !this.mount.isConnected()) return;
    this.setStopping(true);
    this.log.info('draining the cache, to unmount');
    await this.drain(STOP_PATIENCE_MS);
    const obstacle = await this.tryToUnmount().catch(messageOf);
    if (!this.mount.isConnected()) return;
    this.log.warn(`${obstacle}; the mount stays up`);
    this.setStopping(false);
  }

  /** For an `sdbc unmount` that has taken the mountpoint away, and finds the server still there. */
  async drainAndReport(): Promise<void> {
    if (this.reporting || !this.mount.isConnected()) return;
    this.reporting = true;
    const id = `${process.pid}-${performance.now()}`;
    writeDrainReport(RESULT_FD, { id, done: false });
    const failure = (await this.drain(REPORT_PATIENCE_MS)) ?? this.savedData();
    if (this.mount.isConnected()) writeDrainReport(RESULT_FD, { id, done: true, failure });
    this.reporting = false;
  }

  /** Returns what would explain a mount that is still connected afterwards. */
  private async tryToUnmount(): Promise<string> {
    const { mountpoint, device } = this.mount;
    // After an unmount from outside, what is there now is someone else's.
    const entry = findMount(mountpoint);
    if (entry && entry.device === device) {
      await unmount(mountpoint);
      await sleep(systemClock, HOLDER_GRACE_MS);
      if (this.mount.isConnected()) await this.drain(STOP_PATIENCE_MS);
    }
    return `programs still use the unmounted disks, as ${describeHolders(findHolders(device))}`;
  }

  /** Returns the first failure. */
  private async drain(patienceMs: number): Promise<Failure | undefined> {
    const volumes = this.volumes.all().filter(({ disk }) => this.volumes.sd.info(disk.cd).state !== 'detached');
    const drains = volumes.map(({ name, disk, file }) =>
      whileProgressing(disk, patienceMs, file.sync()).then(
        () => undefined,
        (error) => ({ ...failureOf(error), message: `${quote(name)} is not written out: ${messageOf(error)}` }),
      ),
    );
    return (await Promise.all(drains)).find(Boolean);
  }

  /** Data that was saved in place of being written. */
  private savedData(): Failure | undefined {
    try {
      this.volumes.expectNothingSaved();
      return undefined;
    } catch (error) {
      return failureOf(error);
    }
  }

  private setStopping(stopping: boolean): void {
    this.stopping = stopping;
    void sendToParent({ type: 'stopping', stopping });
  }
}
