import { SdbcError } from '../os/errors.js';
import { blockOf, maskOf, type FbaRange } from '../sd/blocks.js';
import type { Disk } from '../sd/disk.js';
import type { Arena } from './arena.js';
import type { Slot } from './block-table.js';
import type { DirtySet } from './dirty-set.js';
import type { Account } from './space.js';

/** Dirty data that its disk has refused. The disk is failed for as long as there is any. */
export class Pins {
  failure: SdbcError | undefined;

  constructor(
    private readonly arena: Arena,
    private readonly disk: Disk,
    private readonly dirty: DirtySet,
    private readonly account: Account,
  ) {}

  /** `slots` are in block order, here and below. */
  pin(slots: readonly Slot[], error: SdbcError): void {
    if (slots.length === 0) return;
    const { table } = this.arena;
    const fresh = this.dirty.ranges(slots, (slot) => table.pinnable[slot] & ~table.pinned[slot]);
    for (const slot of slots) this.dirty.setPinned(slot, table.dirty[slot]);
    const wasSound = !this.failure;
    this.failure = new SdbcError(error.code, `writing to ${this.disk.label} failed: ${error.message}`, {
      cause: error,
    });
    this.arena.space.refuseWrites(this.account, this.failure);
    if (wasSound) this.disk.node.events.emit({ event: 'failed', cd: this.disk.cd, error: this.failure });
    this.announce('pinned', fresh);
  }

  /** The slots' dirty data is durable. */
  clean(slots: readonly Slot[]): void {
    const { table } = this.arena;
    const unpinned = this.failure ? this.announcedRanges(slots) : [];
    for (const slot of slots) this.clear(slot, table.dirty[slot]);
    this.shrunk('unpinned', unpinned);
  }

  ranges(): FbaRange[] {
    return this.failure ? this.dirty.ranges(this.dirty.slots(), (slot) => this.arena.table.pinned[slot]) : [];
  }

  notify(): void {
    this.announce('pinned', this.announcedRanges(this.dirty.slots()));
  }

  /** No pass may be under way: that is what keeps a discard from racing with a retry. */
  discard(fba: number, lengthFbas: number): void {
    const { table } = this.arena;
    const first = blockOf(fba);
    const last = blockOf(fba + lengthFbas - 1);
    const slots = table.slotsIn(this.disk.cd, first, last);
    const wanted = (slot: Slot): number => maskOf(table.block[slot], fba, lengthFbas);
    const allowed = (slot: Slot): boolean => (wanted(slot) & ~(table.pinned[slot] & table.pinnable[slot])) === 0;
    if (slots.length !== last - first + 1 || !slots.every(allowed)) {
      throw new SdbcError('EINVAL', `FBA ${fba} length ${lengthFbas} of ${this.disk.label} is not all pinned`);
    }
    if (this.disk.attachedDevice().mayStillWrite(fba, lengthFbas)) {
      throw new SdbcError('EBUSY', `${this.disk.label} hangs on a write of that data, which may still land`);
    }
    for (const slot of slots) {
      table.valid[slot] &= ~wanted(slot);
      this.clear(slot, wanted(slot));
    }
    this.shrunk('discarded', [{ fba, lengthFbas }]);
  }

  private clear(slot: Slot, mask: number): void {
    this.dirty.clear(slot, mask);
    if (this.arena.isCleanButLent(slot) && !this.arena.replacement.isHeld(slot)) this.arena.drop(slot);
  }

  private shrunk(event: 'unpinned' | 'discarded', ranges: readonly FbaRange[]): void {
    const recovered = this.failure !== undefined && this.disk.stats.pinnedBytes === 0;
    if (recovered) this.failure = undefined;
    this.announce(event, ranges);
    if (recovered) this.disk.node.events.emit({ event: 'recovered', cd: this.disk.cd });
  }

  private announcedRanges(slots: readonly Slot[]): FbaRange[] {
    const { table } = this.arena;
    return this.dirty.ranges(slots, (slot) => table.pinned[slot] & table.pinnable[slot]);
  }

  private announce(event: 'pinned' | 'unpinned' | 'discarded', ranges: readonly FbaRange[]): void {
    for (const range of ranges) this.disk.node.events.emit({ event, cd: this.disk.cd, ...range });
  }
}
