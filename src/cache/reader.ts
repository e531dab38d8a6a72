// The read path. A read buffer is the cache's own pages, held against eviction. A miss fills only the FBAs that are
// not valid, so it never touches dirty data.
import { FBA_BYTES, type BlockDevice } from '../scsi/block-device.js';
import { blockOf, maskOf } from '../sd/blocks.js';
import type { Disk } from '../sd/disk.js';
import { READ_PAST_CACHE } from '../sd/flags.js';
import type { Handle } from '../sd/handle.js';
import { forEachConcurrently, TransferBuilder, type Transfer } from '../sd/transfers.js';
import type { Arena } from './arena.js';
import { NO_SLOT, type Slot } from './block-table.js';
import { showsZeros } from './holes.js';
import type { LinkMeter } from '../storage/link-meter.js';
import { NO_PAGE } from './page-pool.js';
import type { Access } from './replacement.js';
import type { Account } from './space.js';

const CONCURRENT_READS = 16;

/** What a buffer lacks: the reads that bring it, and the FBAs that each page gains. */
interface Gaps {
  readonly transfers: Transfer[];
  readonly pages: number[];
  readonly masks: number[];
}

export class Reader {
  /** Set once the disk's blocks are forgotten: reads still under way must leave the table alone. */
  stopped = false;

  constructor(
    private readonly arena: Arena,
    private readonly disk: Disk,
    private readonly device: BlockDevice,
    private readonly meter: LinkMeter,
    private readonly account: Account,
  ) {}

  /** Whether every FBA of a range is cached. */
  has(handle: Handle, fba: number, lengthFbas: number): boolean {
    if ((handle.flags & READ_PAST_CACHE) === READ_PAST_CACHE) return false;
    const { table } = this.arena;
    for (let block = blockOf(fba), last = blockOf(fba + lengthFbas - 1); block <= last; block++) {
      const index = block - handle.firstBlock;
      const slot = table.find(this.disk.cd, block);
      // NO_SLOT has no valid FBAs.
      if (maskOf(block, fba, lengthFbas) & ~table.valid[slot]) return false;
      handle.pages[index] = table.page[slot];
    }
    return true;
  }

  /** Holds the pages that `has` has just found for the whole buffer. The first `seenBlocks` get no credit for it. */
  holdFound(handle: Handle, access: Access, seenBlocks: number): void {
    const { table, replacement } = this.arena;
    for (let index = 0; index < handle.blockCount; index++) {
      const slot = table.slotOf(handle.pages[index]);
      if (index >= seenBlocks) replacement.touch(slot, access);
      replacement.hold(slot);
    }
    this.charge(handle, 1);
  }

  /** Holds a page for every block, valid or not. There must be room. */
  hold(handle: Handle, access: Access, seenBlocks: number): void {
    const { table, replacement } = this.arena;
    // What is cached is held first, so that making room for the rest cannot evict it.
    for (let index = 0; index < handle.blockCount; index++) {
      const slot = table.find(this.disk.cd, handle.firstBlock + index);
      handle.pages[index] = slot === NO_SLOT ? NO_PAGE : table.page[slot];
      if (slot === NO_SLOT) continue;
      if (index >= seenBlocks) replacement.touch(slot, access);
      replacement.hold(slot);
    }
    for (let index = 0; index < handle.blockCount; index++) {
      if (handle.pages[index] !== NO_PAGE) continue;
      const page = (handle.pages[index] = this.arena.takePage());
      const slot = table.insert(this.disk.cd, handle.firstBlock + index, page);
      replacement.admit(slot, access);
      replacement.hold(slot);
    }
    this.charge(handle, 1);
  }

  /** `hold` and `fill` in one, if the disk needs no waiting. If it does, no block has had credit for a use. */
  loadNow(handle: Handle, access: Access, seenBlocks: number): boolean {
    const { table, replacement } = this.arena;
    this.hold(handle, access, handle.blockCount);
    const gaps = this.gapsIn(handle, handle.fba, handle.lengthFbas);
    for (const { fba, lengthFbas, segments } of gaps.transfers) {
      if (!this.device.readNow?.(fba, segments)) {
        this.letGo(handle);
        return false;
      }
      this.disk.stats.diskReadBytes += lengthFbas * FBA_BYTES;
    }
    for (let index = seenBlocks; index < handle.blockCount; index++) {
      const slot = this.slotAt(handle, index);
      if (table.valid[slot] !== 0) replacement.touch(slot, access);
    }
    this.meter.noteInstant();
    this.markValid(gaps);
    handle.disconnect();
    return true;
  }

  /** Makes a part of a held buffer valid. */
  async fill(handle: Handle, fba: number, lengthFbas: number): Promise<void> {
    if (this.stopped) throw this.disk.notAttached();
    const { pool } = this.arena;
    const gaps = this.gapsIn(handle, fba, lengthFbas);
    const { transfers, pages } = gaps;
    if (pages.length === 0) return;

    handle.disconnect();
    for (const page of pages) pool.lend(page);
    try {
      if (transfers.length === 1) await this.transfer(transfers[0], pages);
      else await forEachConcurrently(transfers, CONCURRENT_READS, (transfer) => this.transfer(transfer, pages));
    } finally {
      for (const page of pages) pool.endLoan(page);
    }
    if (this.stopped) throw this.disk.notAttached();
    this.markValid(gaps);
  }

  letGo(handle: Handle): void {
    if (this.stopped || showsZeros(handle)) return;
    const { table, replacement } = this.arena;
    for (let index = 0; index < handle.blockCount; index++) {
      const slot = this.slotAt(handle, index);
      if (table.valid[slot] === 0 || this.arena.isCleanButLent(slot)) this.arena.drop(slot);
      else replacement.letGo(slot);
    }
    this.charge(handle, -1);
    this.arena.space.wake();
  }

  /** The caller has lent the pages. */
  async transfer({ fba, lengthFbas, segments }: Transfer, pages: readonly number[]): Promise<void> {
    try {
      await this.meter.measure(lengthFbas * FBA_BYTES, () => this.device.read(fba, segments));
    } catch (error) {
      this.arena.protectFrom(error, pages, this.account);
      throw error;
    }
    this.disk.stats.diskReadBytes += lengthFbas * FBA_BYTES;
  }

  private gapsIn(handle: Handle, fba: number, lengthFbas: number): Gaps {
    const { table } = this.arena;
    const pastCache = (handle.flags & READ_PAST_CACHE) === READ_PAST_CACHE;
    const builder = new TransferBuilder(this.arena.memory);
    const pages: number[] = [];
    const masks: number[] = [];
    for (let block = blockOf(fba), last = blockOf(fba + lengthFbas - 1); block <= last; block++) {
      const index = block - handle.firstBlock;
      const slot = this.slotAt(handle, index);
      const wanted = maskOf(block, fba, lengthFbas);
      if (pastCache) table.valid[slot] &= table.dirty[slot] | ~wanted;
      const missing = wanted & ~table.valid[slot];
      if (missing === 0) continue;
      builder.add(block, missing, handle.pages[index]);
      pages.push(handle.pages[index]);
      masks.push(missing);
    }
    return { transfers: builder.finish(), pages, masks };
  }

  private markValid({ pages, masks }: Gaps): void {
    const { table } = this.arena;
    for (let index = 0; index < pages.length; index++) table.valid[table.slotOf(pages[index])] |= masks[index];
  }

  private slotAt(handle: Handle, index: number): Slot {
    return this.arena.table.slotOf(handle.pages[index]);
  }

  private charge(handle: Handle, sign: 1 | -1): void {
    this.arena.space.chargeBuffer(this.account, handle.blockCount * sign, handle.brief);
  }
}
