// The server's part in unmounting: on a signal to stop, at its program's call, and when a copy of the mount outlives its mountpoint.
import type { Volumes } from '../fs/volumes.js';
import { systemClock, waitAtMost } from '../os/clock.js';
import { messageOf, quote, SdbcError } from '../os/errors.js';
import { describeHolders, findHolders } from '../os/mount-holders.js';
import { findMount } from '../os/mount.js';
import { whileProgressing } from '../sd/patience.js';
import type { Logger } from './log.js';
import { failureOf, type Failure, type FromServer } from './messages.js';
import { HOLDER_GRACE_MS, writeDrainReport } from './unmount-result.js';
import { StillHeld, unmountWhenIdle } from './unmounting.js';

/** How long a disk that makes no progress delays the unmount. It gets more time after that. */
const STOP_PATIENCE_MS = 3000;
/** How long such a disk delays the answer to `sdbc unmount`. */
const REPORT_PATIENCE_MS = 30_000;

export interface ServedMount {
  readonly mountpoint: string;
  readonly device: string | undefined;
  readonly closed: Promise<void>;
  isConnected(): boolean;
}

export class Stopper {
  private stopping = false;
  private reporting = false;

  constructor(
    private readonly mount: ServedMount,
    private readonly volumes: Volumes,
    private readonly link: { readonly fds: { readonly result: number }; tell(message: FromServer): Promise<void> },
    private readonly log: Logger,
  ) {}

  /** Drains, and then unmounts. What cannot be drained is dealt with once the mount has gone. */
  async stop(): Promise<void> {
    if (this.stopping || !this.mount.isConnected()) return;
    this.setStopping(true);
    this.log.info('draining the cache, to unmount');
    await this.drain(STOP_PATIENCE_MS);
    const obstacle = await this.tryToUnmount(STOP_PATIENCE_MS).then(
      () => this.mount.isConnected() && `programs still use the unmounted disks, as ${this.holders()}`,
      messageOf,
    );
    if (!this.mount.isConnected()) return;
    this.log.warn(`${obstacle}; the mount stays up`);
    this.setStopping(false);
  }

  /** Resolves once the kernel has let go. Without `force`, a disk that does not take its data keeps the mount up. */
  async unmount(force: boolean): Promise<void> {
    const { mountpoint } = this.mount;
    if (!this.mount.isConnected()) return;
    const patienceMs = force ? STOP_PATIENCE_MS : REPORT_PATIENCE_MS;
    const unwritten = await this.drain(patienceMs);
    if (unwritten && !force && this.mount.isConnected()) {
      const cure = 'mend the disk, or use force to save the data for the next mount';
      throw new SdbcError('EIO', `${quote(mountpoint)} stays mounted: ${unwritten.message}; ${cure}`);
    }
    const failure = await this.tryToUnmount(patienceMs).catch((error) => {
      if (this.mount.isConnected()) throw error;
    });
    if (!this.mount.isConnected()) return;
    if (!failure) throw new StillHeld(mountpoint, this.holders());
    throw new SdbcError(failure.code, `unmounted, but ${failure.message}; the server stays: ${this.holders()}`);
  }

  /** For an `sdbc unmount` that has taken the mountpoint away, and finds the server still there. */
  async drainAndReport(): Promise<void> {
    if (this.reporting || !this.mount.isConnected()) return;
    this.reporting = true;
    const id = `${process.pid}-${performance.now()}`;
    writeDrainReport(this.link.fds.result, { id, done: false });
    const failure = (await this.drain(REPORT_PATIENCE_MS)) ?? this.savedData();
    if (this.mount.isConnected()) writeDrainReport(this.link.fds.result, { id, done: true, failure });
    this.reporting = false;
  }

  /** If a copy keeps the mount connected, drains what was written meanwhile, and returns the first failure. */
  private async tryToUnmount(patienceMs: number): Promise<Failure | undefined> {
    const { mountpoint, device, closed } = this.mount;
    // After an unmount from outside, what is there now is someone else's, and may have been given our device number.
    const entry = findMount(mountpoint);
    if (entry && entry.device === device && this.mount.isConnected()) {
      await unmountWhenIdle(mountpoint);
      await waitAtMost(systemClock, HOLDER_GRACE_MS, closed);
    }
    return this.mount.isConnected() ? this.drain(patienceMs) : undefined;
  }

  private holders(): string {
    return describeHolders(findHolders(this.mount.device));
  }

  /** Returns the first failure. */
  private async drain(patienceMs: number): Promise<Failure | undefined> {
    const volumes = this.volumes.all().filter(({ disk }) => this.volumes.sd.info(disk.cd).state !== 'detached');
    const drains = volumes.map(({ name, disk }) =>
      whileProgressing(disk, patienceMs, disk.flush()).then(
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
    void this.link.tell({ type: 'stopping', stopping });
  }
}
