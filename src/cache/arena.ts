import { AbandonedTransfer } from '../scsi/block-device.js';
import type { PageMemory } from '../sd/page-memory.js';
import { BlockTable, NO_SLOT, type Slot } from './block-table.js';
import { NO_PAGE, PagePool } from './page-pool.js';
import type { PageStore, Sealed } from './page-store.js';
import { Replacement } from './replacement.js';
import { SlotLinks } from './slot-list.js';
import { Account, Space } from './space.js';

/** The memory and the tables that all disks share. Everything is allocated here, at the start. */
export class Arena {
  readonly memory: PageMemory;
  readonly pool: PagePool;
  readonly table: BlockTable;
  readonly links: SlotLinks;
  readonly replacement: Replacement;
  readonly space: Space;
  /** For each dirty slot: its place in its disk's queue, or minus the number of the pass that has taken it. */
  readonly tickets: Float64Array;
  readonly freeZeroRecords: number[] = [];
  /** Passes are numbered across the disks, since a slot may go to another disk while its pass is under way. */
  passCount = 0;
  /** Pages that belong to no attached disk. */
  private readonly strays = new Account(() => {});

  constructor(
    readonly store: PageStore,
    inherited: readonly Sealed[] = [],
  ) {
    const inheritedPages = inherited.flatMap(({ pages }) => pages.map(({ page }) => page));
    const inheritedRecords = new Set(inherited.flatMap(({ zeros }) => zeros.map(({ record }) => record)));
    for (let record = store.zeroCount - 1; record >= 0; record--) {
      if (!inheritedRecords.has(record)) this.freeZeroRecords.push(record);
    }
    this.memory = store.memory;
    this.pool = new PagePool(store, inheritedPages);
    this.table = new BlockTable(store.pageCount);
    this.links = new SlotLinks(store.pageCount);
    this.replacement = new Replacement(this.table, this.links, store.pageCount);
    this.space = new Space(store, this.pool, this.replacement);
    this.tickets = new Float64Array(store.pageCount + 1);
    this.chargeStrays(inheritedPages.length);
  }

  /** `space` must have admitted the caller. */
  takePage(): number {
    for (;;) {
      const page = this.pool.take();
      if (page !== NO_PAGE) return page;
      const victim = this.replacement.victim();
      if (victim === NO_SLOT) throw new Error('the cache admitted more than it can hold');
      this.drop(victim);
    }
  }

  /** Forgets a clean slot. */
  drop(slot: Slot): void {
    this.replacement.forget(slot);
    this.pool.free(this.table.page[slot]);
    this.table.remove(slot);
  }

  chargeStrays(pages: number): void {
    this.space.charge(this.strays, pages, pages);
  }

  /** Evicting such a slot would free no page, so it must not stay in the cache. */
  isCleanButLent(slot: Slot): boolean {
    return this.table.dirty[slot] === 0 && this.pool.isLent(this.table.page[slot]);
  }

  /** Keeps pages from reuse for as long as a transfer that failed with `error` may still touch them. */
  protectFrom(error: unknown, pages: readonly number[], reader?: Account): void {
    if (!(error instanceof AbandonedTransfer)) return;
    for (const page of pages) this.pool.lend(page);
    if (reader) reader.abandoned += pages.length;
    void error.released.then(() => {
      for (const page of pages) this.pool.endLoan(page);
      if (reader) reader.abandoned -= pages.length;
      this.space.wake();
    });
  }
}
