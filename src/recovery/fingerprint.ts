// A fingerprint lets recovery tell an image, and its owner's writes to it, from any other: the size, the checksums of
// the witness blocks, and for a file the modification times that the owner can have caused.
import type { DiskIdentity, Entry } from '../cache/store/entry.js';
import { waitAtMost, type Timer } from '../os/clock.js';
import { AbandonedTransfer, type BlockDevice, type Segments } from '../scsi/block-device.js';
import { blockOf } from '../sd/blocks.js';
import type { Disk } from '../sd/disk.js';
import { isRemote } from '../storage/kinds.js';
import { ImageLost, Loss } from '../storage/loss.js';
import type { StorageInfo } from '../storage/storage.js';
import { OwnTimes } from './own-times.js';
import { RecentWrites } from './recent-writes.js';
import { Witnesses } from './witnesses.js';

const TICK_MS = 20;
/** For a span of loose times, while the disk is idle. */
const IDLE_TICK_MS = 500;
const WITNESS_PATIENCE_MS = 1000;

/** Keeps true the fingerprints of all the entries that hold data of one attached disk. */
export class FingerprintKeeper {
  /** As at the attach. */
  readonly identity: DiskIdentity;
  readonly witnesses: Witnesses;
  /** Only of a disk behind a server. */
  readonly recentWrites: RecentWrites | undefined;
  private readonly times: OwnTimes | undefined;
  private readonly entries = new Set<Entry>();
  private underWay = 0;
  private begun = 0;
  private timer: Timer | undefined;
  private idleTimer: Timer | undefined;
  private isReadingTime = false;
  /** What is seen of the image from now on must not pass for our doing. */
  private isFrozen = false;

  constructor(
    private readonly disk: Disk,
    private readonly device: BlockDevice,
    private readonly info: StorageInfo,
  ) {
    this.identity = { ...info, sizeBytes: device.sizeBytes };
    this.witnesses = new Witnesses(device, device.sizeBytes);
    if (isRemote(info.identity)) this.recentWrites = new RecentWrites(device);
    if (info.modifiedMs !== undefined) this.times = new OwnTimes(info.modifiedMs, info.hasLooseTimes === true);
  }

  /** The image's modification time at the attach, if it has one. */
  get attachedMs(): number | undefined {
    return this.info.modifiedMs;
  }

  /** The entry's data belongs on the image as it is now, and its witnesses are true. */
  keep(entry: Entry): void {
    // Its owner's writes may not have shown yet.
    if (this.times?.isLoose && entry.isBusy) this.noteChange();
    this.add(entry, true);
  }

  /** As `keep`, for an entry whose witnesses are wrong or missing. */
  accept(entry: Entry): void {
    this.add(entry, false);
  }

  drop(entry: Entry): void {
    this.entries.delete(entry);
    this.witnesses.remove(entry);
    this.recentWrites?.remove(entry);
  }

  /** Does not wait long for a disk that is slow. */
  async readWitnesses(): Promise<void> {
    if (this.info.isImmutable) return;
    await waitAtMost(this.disk.node.clock, WITNESS_PATIENCE_MS, this.witnesses.renew(false));
  }

  /** Without `data`, it writes zeros. */
  async aroundWrite(
    fba: number,
    lengthFbas: number,
    isDurable: boolean,
    write: () => Promise<void>,
    data?: Segments,
  ): Promise<void> {
    const touched = this.witnesses.beginWrite(blockOf(fba), blockOf(fba + lengthFbas - 1));
    const sampled = this.recentWrites?.beginWrite(fba, lengthFbas, data);
    this.begin(true);
    try {
      await write();
    } catch (error) {
      this.endFailed(error, () => this.witnesses.endWrite(touched, false));
      throw error;
    }
    this.witnesses.endWrite(touched, isDurable);
    this.underWay--;
    if (sampled && this.recentWrites?.endWrite(sampled, isDurable)) await this.expectRecentWrites();
  }

  async aroundSync(sync: () => Promise<void>): Promise<void> {
    const onSynced = this.witnesses.beginSync();
    const settleSamples = this.recentWrites?.beginSync();
    await this.around(false, sync);
    onSynced();
    if (settleSamples?.()) await this.expectRecentWrites();
  }

  async aroundGrow(sizeBytes: number, grow: () => Promise<void>): Promise<void> {
    for (const entry of this.entries) entry.beginGrowing(sizeBytes);
    await this.around(true, grow);
    for (const entry of this.entries) entry.recordSize(this.device.sizeBytes);
  }

  /** The image is no longer the one that the entries describe. */
  freeze(): void {
    this.isFrozen = true;
    this.timer?.cancel();
    this.idleTimer?.cancel();
  }

  /** The device has been closed. False if a hung write may still land: the entries are then kept until it has. */
  async close(): Promise<boolean> {
    if (this.underWay > 0) return false;
    this.timer?.cancel();
    this.idleTimer?.cancel();
    if (this.entries.size > 0) await this.readTime();
    this.freeze();
    for (const entry of this.entries) this.drop(entry);
    return true;
  }

  private async expectRecentWrites(): Promise<void> {
    if (!(await this.recentWrites?.areLostNow())) return;
    const loss = new ImageLost(Loss.FORGETFUL);
    this.disk.fail(loss);
    throw loss;
  }

  private add(entry: Entry, hasTrueWitnesses: boolean): void {
    this.entries.add(entry);
    this.witnesses.add(entry, hasTrueWitnesses);
    this.recentWrites?.add(entry, hasTrueWitnesses);
    if (this.isFrozen) return;
    entry.recordSize(this.device.sizeBytes);
    this.times?.record(entry, this.disk.node.clock.wallMs());
  }

  private async around(writes: boolean, change: () => Promise<void>): Promise<void> {
    this.begin(writes);
    try {
      await change();
    } catch (error) {
      this.endFailed(error);
      throw error;
    }
    this.underWay--;
  }

  private begin(writes: boolean): void {
    this.begun++;
    // A sync may let an earlier write show in the time, but an image that was never written keeps its time exactly.
    const mayChangeTime = writes || !this.times?.isLoose;
    // While the timer runs, it renews an open span long before that ends.
    if (mayChangeTime && (this.underWay === 0 || !this.timer || !this.times?.isOpen)) this.noteChange();
    this.underWay++;
    this.timer ??= this.nextTick();
  }

  private endFailed(error: unknown, onEnded?: () => void): void {
    this.witnesses.noteFailure();
    this.recentWrites?.noteFailure();
    const end = (): void => {
      onEnded?.();
      this.underWay--;
    };
    if (error instanceof AbandonedTransfer) void error.released.then(end);
    else end();
  }

  private noteChange(): void {
    this.times?.noteChange(this.disk.node.clock.wallMs());
    this.recordTimes();
    if (this.times?.isLoose) this.idleTimer ??= this.nextIdleTick();
  }

  private recordTimes(): void {
    if (this.isFrozen || !this.times) return;
    const nowMs = this.disk.node.clock.wallMs();
    for (const entry of this.entries) this.times.record(entry, nowMs);
  }

  private nextTick(): Timer {
    const tick = (): void => {
      this.timer = undefined;
      if (this.isFrozen) return;
      const { times } = this;
      if (times?.isOpen) this.noteChange();
      if (this.underWay > 0) this.timer = this.nextTick();
      if (this.underWay === 0 || (times?.isLoose && !times.hasSeenClock)) this.readTimeSoon();
      void this.witnesses.renew(this.disk.stats.dirtyBytes === 0 && this.disk.io !== undefined);
    };
    return this.disk.node.clock.after(TICK_MS, tick, true);
  }

  private nextIdleTick(): Timer {
    const tick = (): void => {
      if (this.isFrozen) return;
      this.idleTimer = this.nextIdleTick();
      this.recordTimes();
      if (!this.times?.hasSeenClock) this.readTimeSoon();
    };
    return this.disk.node.clock.after(IDLE_TICK_MS, tick, true);
  }

  /** A loose time may be far away, and a filesystem that hangs must not get a thread at each tick. */
  private readTimeSoon(): void {
    if (this.isReadingTime) return;
    this.isReadingTime = this.times?.isLoose === true;
    void this.readTime().finally(() => (this.isReadingTime = false));
  }

  private async readTime(): Promise<void> {
    if (!this.times?.isOpen || this.isFrozen) return;
    const { begun, underWay } = this;
    const now = await this.disk.storage.describe().catch(() => undefined);
    if (now?.modifiedMs !== undefined && now.identity === this.info.identity) {
      this.times.noteSeen(now.modifiedMs, this.disk.node.clock.wallMs(), underWay === 0 && begun === this.begun);
      this.recordTimes();
    } else if (this.times.isLoose) {
      this.recordTimes();
    }
  }
}
