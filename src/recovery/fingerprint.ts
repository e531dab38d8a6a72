// A fingerprint lets recovery tell its owner's writes from anyone else's. For a file it is the modification time; while
// writes are under way, a span of time. For storage without one it is the checksums of a few witness blocks.
import { crc32 } from 'node:zlib';
import type { Timer } from '../os/clock.js';
import { AbandonedTransfer, type BlockDevice } from '../scsi/block-device.js';
import { BLOCK_BYTES, BLOCK_FBAS, blockOf } from '../sd/blocks.js';
import type { Disk } from '../sd/disk.js';
import type { StorageInfo } from '../sd/storage.js';
import { WITNESS_COUNT, type DiskIdentity, type Entry } from '../cache/store/entry.js';

/** How long after the last sign of life a write that was under way may still change the modification time. */
const SLACK_MS = 500;
const TICK_MS = 20;

export const REPLACED = 'has been replaced';

/** The first blocks, where partition tables and superblocks are, and others spread up to the last. */
function witnessBlocks(sizeBytes: number): number[] {
  const blockCount = Math.floor(sizeBytes / BLOCK_BYTES);
  const half = WITNESS_COUNT / 2;
  return Array.from({ length: Math.min(WITNESS_COUNT, blockCount) }, (_, index) =>
    index < half || blockCount < WITNESS_COUNT ? index : Math.floor(((blockCount - 1) * (index - half + 1)) / half),
  );
}

/** 0 if the block cannot be read. */
async function readWitness(device: BlockDevice, block: number): Promise<number> {
  const data = new Uint8Array(BLOCK_BYTES);
  return device.read(block * BLOCK_FBAS, [data]).then(
    () => crc32(data) || 1,
    () => 0,
  );
}

/** What has happened to the image since `entry` was fingerprinted, in words, or nothing. */
export async function foreignChange(entry: Entry, info: StorageInfo, device: BlockDevice): Promise<string | undefined> {
  const { identity, sizeBytes } = entry.read();
  if (identity !== info.identity) return REPLACED;
  if (device.sizeBytes < sizeBytes) return 'has shrunk';
  const written = 'has been written by something else';
  if (info.modifiedMs !== undefined) return entry.explains(info.modifiedMs) ? undefined : written;
  const differs = async (block: number, index: number): Promise<boolean> =>
    entry.witnesses[index] !== 0 && ![0, entry.witnesses[index]].includes(await readWitness(device, block));
  return (await Promise.all(witnessBlocks(sizeBytes).map(differs))).includes(true) ? written : undefined;
}

/** Keeps true the fingerprints of all the entries that hold data of one attached disk. */
export class FingerprintKeeper {
  /** Each entry, with its witness blocks. */
  private readonly entries = new Map<Entry, number[]>();
  private underWay = 0;
  private begun = 0;
  private timer: Timer | undefined;
  private closed = false;
  /** The modification time when the disk was last seen at rest, and when changes began after that. */
  private settledMs: number | undefined;
  private busySinceMs: number | undefined;

  constructor(
    private readonly disk: Disk,
    private readonly device: BlockDevice,
    private readonly info: StorageInfo,
  ) {
    this.settledMs = info.modifiedMs;
  }

  private get byTime(): boolean {
    return this.info.modifiedMs !== undefined;
  }

  get identity(): DiskIdentity {
    return { ...this.info, sizeBytes: this.device.sizeBytes };
  }

  /** The entry's data belongs on the image as it is now. */
  keep(entry: Entry): void {
    this.entries.set(entry, this.byTime ? [] : witnessBlocks(entry.read().sizeBytes));
    if (this.settledMs !== undefined) entry.settle(this.settledMs);
    if (this.busySinceMs !== undefined) this.markBusy();
  }

  drop(entry: Entry): void {
    this.entries.delete(entry);
  }

  /** As `keep`, for an entry whose witnesses are wrong or missing. */
  accept(entry: Entry): void {
    entry.witnesses.fill(0);
    this.keep(entry);
    if (!this.byTime) void this.refresh();
  }

  /** Wraps a call that may change the FBAs given, and the modification time. */
  async around(fba: number, lengthFbas: number, change: () => Promise<void>): Promise<void> {
    this.begun++;
    if (!this.byTime) this.forgetWitnesses(fba, lengthFbas);
    // While the timer runs, it renews the span long before that ends.
    if (this.underWay++ === 0 || !this.timer) this.markBusy();
    this.timer ??= this.nextTick();
    try {
      await change();
    } catch (error) {
      if (error instanceof AbandonedTransfer) {
        this.underWay++;
        void error.released.then(() => this.underWay--);
      }
      throw error;
    } finally {
      this.underWay--;
    }
  }

  /** The device has been closed. False if a hung write may still land: the entries are then kept until it has. */
  async close(): Promise<boolean> {
    if (this.underWay > 0) return false;
    this.timer?.cancel();
    if (this.byTime && this.entries.size > 0) await this.refresh();
    this.closed = true;
    return true;
  }

  private nextTick(): Timer {
    const tick = (): void => {
      this.timer = undefined;
      if (this.closed) return;
      this.markBusy();
      if (this.underWay > 0) this.timer = this.nextTick();
      else void this.refresh();
    };
    return this.disk.node.clock.after(TICK_MS, tick, true);
  }

  private markBusy(): void {
    const nowMs = this.disk.node.clock.wallMs();
    this.busySinceMs ??= nowMs;
    for (const entry of this.entries.keys()) entry.markBusy(this.busySinceMs - SLACK_MS, nowMs + SLACK_MS);
  }

  private forgetWitnesses(fba: number, lengthFbas: number): void {
    if (lengthFbas === 0) return;
    const first = blockOf(fba);
    const last = blockOf(fba + lengthFbas - 1);
    for (const [entry, blocks] of this.entries) {
      for (let index = 0; index < blocks.length; index++) {
        if (blocks[index] >= first && blocks[index] <= last) entry.witnesses[index] = 0;
      }
    }
  }

  /** Reads the fingerprint afresh, and keeps the result only if no change began meanwhile. */
  private async refresh(): Promise<void> {
    if (this.underWay > 0) return;
    const begun = this.begun;
    const stillTrue = (): boolean => !this.closed && begun === this.begun;
    if (this.byTime) {
      const now = await this.disk.storage.describe().catch(() => undefined);
      if (now?.modifiedMs === undefined || now.identity !== this.info.identity || !stillTrue()) return;
      this.settledMs = now.modifiedMs;
      this.busySinceMs = undefined;
      for (const entry of this.entries.keys()) entry.settle(now.modifiedMs);
    } else if (this.disk.stats.dirtyBytes === 0) {
      // With nothing dirty nothing is unsynced, so what is read now is what the disk will keep.
      const renew = async (entry: Entry, block: number, index: number): Promise<void> => {
        const witness = entry.witnesses[index] || (await readWitness(this.device, block));
        if (stillTrue() && this.entries.has(entry)) entry.witnesses[index] = witness;
      };
      await Promise.all([...this.entries].flatMap(([entry, blocks]) => blocks.map((at, i) => renew(entry, at, i))));
    }
  }
}
