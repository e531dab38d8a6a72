// A disk's dirty blocks, and every change to them. The store learns of each change in an order that is valid at
// every instant: a new page is sealed before the old one is unsealed, and a page is unsealed before it is reused.
// A zeroed range is sealed before the pages that it replaces are unsealed, and unsealed before those that lie over it.
import { blockOf, maskBytes, maskOf, rangesOf, type DirtyBlock, type FbaRange } from '../sd/blocks.js';
import type { Disk } from '../sd/disk.js';
import { copyMasked } from '../sd/page-memory.js';
import { endOf } from '../sd/ranges.js';
import type { Arena } from './arena.js';
import { NO_SLOT, type Slot } from './block-table.js';
import type { Sealed } from './page-store.js';
import type { Access } from './replacement.js';
import { SlotList } from './slot-list.js';
import type { Account } from './space.js';
import { ZeroSet } from './zero-set.js';

export class DirtySet {
  /** The slots that wait to be written, oldest first. */
  readonly queue: SlotList;
  readonly zeros: ZeroSet;
  /** Each slot that joins the queue gets the next ticket. */
  lastTicket = 0;
  count = 0;
  commits = 0;

  constructor(
    private readonly arena: Arena,
    private readonly disk: Disk,
    private readonly account: Account,
  ) {
    this.queue = new SlotList(arena.links);
    this.zeros = new ZeroSet(arena, disk);
  }

  get isEmpty(): boolean {
    return this.count === 0 && this.zeros.isEmpty;
  }

  /** Everything up to this ticket has left the queue. */
  get takenTicket(): number {
    const oldest = this.queue.length > 0 ? this.arena.tickets[this.queue.first] : this.lastTicket + 1;
    return Math.min(oldest, this.zeros.ticket) - 1;
  }

  /** Makes `page`, which has new data in the FBAs of `mask`, the block's page. The old page is never changed. */
  commit(block: number, page: number, mask: number, pinnable: boolean, access: Access, repeated: boolean): void {
    const { table, store, memory, replacement } = this.arena;
    let slot = table.find(this.disk.cd, block);
    if (slot === NO_SLOT) {
      store.seal(page, this.disk.cd, block, mask);
      slot = table.insert(this.disk.cd, block, page);
      replacement.admit(slot, access);
    } else {
      const oldPage = table.page[slot];
      copyMasked(memory.addressOf(page), memory.addressOf(oldPage), table.valid[slot] & ~mask);
      store.seal(page, this.disk.cd, block, table.dirty[slot] | mask);
      if (table.dirty[slot] !== 0) store.unseal(oldPage);
      this.arena.pool.free(oldPage);
      table.setPage(slot, page);
      if (!repeated) replacement.touch(slot, access);
    }
    this.soil(slot, mask, pinnable);
    this.commits++;
    this.disk.reflector?.put(block, mask, memory.page(page));
  }

  /** Zeroes a range. There must be a free record, and room for a page for each of its `edgesOf`. */
  zero(range: FbaRange): void {
    const { table, memory } = this.arena;
    this.zeros.add(range, this.ticketFor(range));
    for (const slot of this.edgesOf(range)) {
      const page = this.arena.takePage();
      memory.page(page).fill(0);
      this.commit(table.block[slot], page, table.dirty[slot] & this.maskIn(slot, range), true, 'random', true);
    }
    for (const slot of this.slotsIn(range)) {
      if (this.isCovered(slot, range)) this.clear(slot, table.dirty[slot]);
    }
    this.forgetClean(range);
    this.commits++;
  }

  /** The slots with dirty FBAs both within a range and outside it. Their pages may not change, so they get new ones. */
  edgesOf(range: FbaRange): Slot[] {
    const { table } = this.arena;
    return [...new Set([blockOf(range.fba), blockOf(endOf(range) - 1)])]
      .map((block) => table.find(this.disk.cd, block))
      .filter(
        (slot) => slot !== NO_SLOT && table.dirty[slot] & this.maskIn(slot, range) && !this.isCovered(slot, range),
      );
  }

  /** Forgets what has been read of a range. */
  forgetClean(range: FbaRange): void {
    const { table } = this.arena;
    for (const slot of this.slotsIn(range)) {
      if (table.dirty[slot] === 0) this.arena.drop(slot);
      else table.valid[slot] &= table.dirty[slot] | ~this.maskIn(slot, range);
    }
  }

  /** Clean ones too, in no particular order. */
  slotsIn(range: FbaRange): Slot[] {
    return this.arena.table.slotsIn(this.disk.cd, blockOf(range.fba), blockOf(endOf(range) - 1));
  }

  maskIn(slot: Slot, { fba, lengthFbas }: FbaRange): number {
    return maskOf(this.arena.table.block[slot], fba, lengthFbas);
  }

  /** Whether a replay would put zeros in place of some of a slot's dirty data, were it unsealed. */
  liesOverZeros(slot: Slot): boolean {
    const { table } = this.arena;
    return !this.zeros.isEmpty && this.zeros.beneath(table.block[slot], table.dirty[slot]).length > 0;
  }

  /** Takes over what an earlier server sealed. */
  adopt({ pages, zeros }: Sealed): void {
    for (const zero of zeros) this.zeros.adopt(zero, ++this.lastTicket);
    for (const { page, block, mask } of pages) {
      const slot = this.arena.table.insert(this.disk.cd, block, page);
      this.arena.replacement.admit(slot, 'random');
      this.soil(slot, mask, true);
    }
  }

  /** Moves a slot from the queue to a pass. A later write puts it back. */
  take(slot: Slot, pass: number): void {
    this.queue.remove(slot);
    this.arena.tickets[slot] = -pass;
  }

  isQueued(slot: Slot): boolean {
    return this.arena.tickets[slot] > 0;
  }

  isStillIn(slot: Slot, pass: number): boolean {
    return this.arena.tickets[slot] === -pass;
  }

  enqueue(slot: Slot): void {
    if (this.isQueued(slot)) return;
    this.arena.tickets[slot] = ++this.lastTicket;
    this.queue.push(slot);
  }

  /** The FBAs of `mask` are durable, or given up. */
  clear(slot: Slot, mask: number): void {
    const { table, store } = this.arena;
    const rest = table.dirty[slot] & ~mask;
    if (rest !== 0) store.seal(table.page[slot], this.disk.cd, table.block[slot], rest);
    else store.unseal(table.page[slot]);
    this.shrink(slot, rest);
    this.disk.reflector?.drop(table.block[slot], mask);
  }

  setPinned(slot: Slot, mask: number): void {
    const before = this.arena.table.pinned[slot];
    if (mask === before) return;
    this.arena.table.pinned[slot] = mask;
    this.disk.stats.pinnedBytes += maskBytes(mask) - maskBytes(before);
    this.arena.space.chargePinned(this.account, Number(mask !== 0) - Number(before !== 0));
  }

  /** In block order. */
  slots(): Slot[] {
    const { table } = this.arena;
    if (this.count === 0) return [];
    return table.inBlockOrder(table.slotsIn(this.disk.cd).filter((slot) => table.dirty[slot] !== 0));
  }

  blocks(): DirtyBlock[] {
    const { table, memory } = this.arena;
    return this.slots().map((slot) => ({
      block: table.block[slot],
      mask: table.dirty[slot],
      data: memory.page(table.page[slot]),
    }));
  }

  ranges(slots: readonly Slot[], maskOf: (slot: Slot) => number): FbaRange[] {
    return rangesOf(slots.map((slot) => ({ block: this.arena.table.block[slot], mask: maskOf(slot) })));
  }

  /** A range takes the place of the oldest write that it replaces, since a flush may be waiting for that. */
  private ticketFor(range: FbaRange): number {
    const replaced = this.slotsIn(range).filter((slot) => this.isQueued(slot));
    return replaced.reduce((ticket, slot) => Math.min(ticket, this.arena.tickets[slot]), ++this.lastTicket);
  }

  /** Whether a slot is dirty, and only within a range. */
  private isCovered(slot: Slot, range: FbaRange): boolean {
    const dirty = this.arena.table.dirty[slot];
    return dirty !== 0 && (dirty & ~this.maskIn(slot, range)) === 0;
  }

  private soil(slot: Slot, mask: number, pinnable: boolean): void {
    const { table, space } = this.arena;
    const before = table.dirty[slot];
    if (before === 0) {
      this.arena.replacement.withdraw(slot);
      this.count++;
      space.dirtyPages++;
      space.charge(this.account, 1, 0);
    }
    table.valid[slot] |= mask;
    table.dirty[slot] |= mask;
    table.pinnable[slot] = pinnable ? table.pinnable[slot] | mask : table.pinnable[slot] & ~mask;
    this.disk.stats.dirtyBytes += maskBytes(mask & ~before);
    this.enqueue(slot);
  }

  private shrink(slot: Slot, rest: number): void {
    const { table, space } = this.arena;
    this.disk.stats.dirtyBytes -= maskBytes(table.dirty[slot] & ~rest);
    this.setPinned(slot, table.pinned[slot] & rest);
    table.pinnable[slot] &= rest;
    table.dirty[slot] = rest;
    if (rest !== 0) return;
    if (this.isQueued(slot)) this.queue.remove(slot);
    this.arena.tickets[slot] = 0;
    this.count--;
    space.dirtyPages--;
    space.charge(this.account, -1, 0);
    this.arena.replacement.offer(slot);
  }
}
