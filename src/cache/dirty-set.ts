// A disk's dirty blocks, and every change to them. The store learns of each change in an order that is valid at
// every instant: a new page is sealed before the old one is unsealed, and a page is unsealed before it is reused.
import { maskBytes, rangesOf, type DirtyBlock, type FbaRange } from '../sd/blocks.js';
import type { Disk } from '../sd/disk.js';
import { copyMasked } from '../sd/page-memory.js';
import type { Arena } from './arena.js';
import { NO_SLOT, type Slot } from './block-table.js';
import type { SealedPage } from './page-store.js';
import type { Access } from './replacement.js';
import { SlotList } from './slot-list.js';
import type { Account } from './space.js';

export class DirtySet {
  /** The slots that wait to be written, oldest first. */
  readonly queue: SlotList;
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
  }

  /** Everything up to this ticket has left the queue. */
  get takenTicket(): number {
    return this.queue.length > 0 ? this.arena.tickets[this.queue.first] - 1 : this.lastTicket;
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

  /** Takes over a page that an earlier server sealed. */
  adopt({ page, block, mask }: SealedPage): void {
    const slot = this.arena.table.insert(this.disk.cd, block, page);
    this.arena.replacement.admit(slot, 'random');
    this.soil(slot, mask, true);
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
