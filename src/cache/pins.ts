import { SdbcError } from '../os/errors.js';
import { FULL_MASK, type FbaRange } from '../sd/blocks.js';
import type { Disk } from '../sd/disk.js';
import { unionOf, without } from '../sd/ranges.js';
import type { Arena } from './arena.js';
import type { Slot } from './block-table.js';
import type { DirtySet } from './dirty-set.js';
import type { Account } from './space.js';
import type { Zero } from './zero-set.js';

/** Dirty data that its disk has refused. The disk is failed for as long as there is any. */
export class Pins {
  failure: SdbcError | undefined;
  /** What the disk last said. */
  refusal: SdbcError | undefined;

  constructor(
    private readonly arena: Arena,
    private readonly disk: Disk,
    private readonly dirty: DirtySet,
    private readonly account: Account,
  ) {}

  /** Pins whatever is now in the place of the blocks, given in order, and of the ranges that the disk has refused. */
  pin(blocks: readonly number[], ranges: readonly FbaRange[], error: SdbcError): void {
    const { table } = this.arena;
    const { zeros } = this.dirty;
    const refused = blocks.map((block) => table.find(this.disk.cd, block)).filter((slot) => table.dirty[slot] !== 0);
    if (zeros.isEmpty) return this.mark(refused, [], error);
    const failed = new Set([
      ...ranges.flatMap((range) => zeros.overlapping(range)),
      ...blocks.flatMap((block) => zeros.beneath(block, FULL_MASK)),
    ]);
    // What lies over a range cannot become durable before it.
    const isHeldUp = (slot: Slot): boolean =>
      zeros.beneath(table.block[slot], table.dirty[slot]).some((zero) => failed.has(zero));
    const slots = new Set([...refused, ...(failed.size > 0 ? this.dirty.slots().filter(isHeldUp) : [])]);
    this.mark(table.inBlockOrder([...slots]), [...failed], error);
  }

  pinAll(error: SdbcError): void {
    this.mark(this.dirty.slots(), this.dirty.zeros.all(), error);
  }

  /** The slots' dirty data is durable, and so are the ranges. */
  clean(slots: readonly Slot[], zeros: readonly Zero[]): void {
    const { table } = this.arena;
    const unpinned = this.failure ? this.announcedRanges(slots, zeros) : [];
    for (const zero of zeros) this.dirty.zeros.clear(zero);
    for (const slot of slots) this.clear(slot, table.dirty[slot]);
    this.shrunk('unpinned', unpinned);
  }

  ranges(): FbaRange[] {
    if (!this.failure) return [];
    const written = this.dirty.ranges(this.dirty.slots(), (slot) => this.arena.table.pinned[slot]);
    return unionOf([...written, ...this.dirty.zeros.all().filter(({ isPinned }) => isPinned)]);
  }

  notify(): void {
    this.announce('pinned', this.announcedRanges(this.dirty.slots(), this.dirty.zeros.all()));
  }

  /** No pass may be under way: that is what keeps a discard from racing with a retry. */
  discard(fba: number, lengthFbas: number): void {
    const { table } = this.arena;
    const range = { fba, lengthFbas };
    const slots = table.inBlockOrder(this.dirty.slotsIn(range));
    const wanted = (slot: Slot): number => table.dirty[slot] & this.dirty.maskIn(slot, range);
    const allowed = (slot: Slot): boolean => (wanted(slot) & ~(table.pinned[slot] & table.pinnable[slot])) === 0;
    const pinned = this.announcedRanges(slots, this.dirty.zeros.overlapping(range));
    if (without(range, pinned).length > 0 || !slots.every(allowed)) {
      throw new SdbcError('EINVAL', `FBA ${fba} length ${lengthFbas} of ${this.disk.label} is not all pinned`);
    }
    if (this.disk.attachedDevice().mayStillWrite(fba, lengthFbas)) {
      throw new SdbcError('EBUSY', `${this.disk.label} hangs on a write of that data, which may still land`);
    }
    this.dirty.zeros.cut(range);
    for (const slot of slots) {
      table.valid[slot] &= ~this.dirty.maskIn(slot, range);
      if (wanted(slot) !== 0) this.clear(slot, wanted(slot));
    }
    this.shrunk('discarded', [range]);
  }

  /** `slots` are in block order, here and below. */
  private mark(slots: readonly Slot[], zeros: readonly Zero[], error: SdbcError): void {
    if (slots.length + zeros.length === 0) return;
    const { table } = this.arena;
    const fresh = unionOf([
      ...this.dirty.ranges(slots, (slot) => table.pinnable[slot] & ~table.pinned[slot]),
      ...zeros.filter(({ isPinned }) => !isPinned),
    ]);
    for (const slot of slots) this.dirty.setPinned(slot, table.dirty[slot]);
    for (const zero of zeros) this.dirty.zeros.pin(zero);
    this.refusal = error;
    const wasSound = !this.failure;
    this.failure = new SdbcError(error.code, `writing to ${this.disk.label} failed: ${error.message}`, {
      cause: error,
    });
    this.arena.space.refuseWrites(this.account, this.failure);
    if (wasSound) this.disk.node.events.emit({ event: 'failed', cd: this.disk.cd, error: this.failure });
    this.announce('pinned', fresh);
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

  private announcedRanges(slots: readonly Slot[], zeros: readonly Zero[]): FbaRange[] {
    const { table } = this.arena;
    const written = this.dirty.ranges(slots, (slot) => table.pinned[slot] & table.pinnable[slot]);
    return unionOf([...written, ...zeros.filter(({ isPinned }) => isPinned)]);
  }

  private announce(event: 'pinned' | 'unpinned' | 'discarded', ranges: readonly FbaRange[]): void {
    for (const range of ranges) this.disk.node.events.emit({ event, cd: this.disk.cd, ...range });
  }
}
