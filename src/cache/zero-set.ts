// A disk's ranges that have been zeroed, and are not durable yet. They lie beneath its dirty pages: wherever the two
// overlap, the page is the newer. Each call has a record in the store, and ranges that touch are sent as one.
import { SdbcError } from '../os/errors.js';
import { FBA_BYTES } from '../scsi/block-device.js';
import { afterRun, BLOCK_FBAS, runLength, runStart, type FbaRange, type RecordedZero } from '../sd/blocks.js';
import type { Disk } from '../sd/disk.js';
import { endOf, rangeBetween, spanIn, without } from '../sd/ranges.js';
import type { Arena } from './arena.js';

/** Of the records that the other disks leave, so that one which hangs never takes them all. */
const SHARE = 7 / 8;

export interface Zero extends FbaRange {
  /** Together they cover it exactly. */
  readonly records: RecordedZero[];
  isPinned: boolean;
}

export class ZeroSet {
  /** In order. */
  private queued: Zero[] = [];
  /** Those of each pass under way. Nothing joins them: sending one again would undo what its pass wrote over it. */
  private readonly taken = new Set<readonly Zero[]>();
  private recordCount = 0;
  /** The place in the disk's queue of all that wait. */
  ticket = Infinity;

  constructor(
    private readonly arena: Arena,
    private readonly disk: Disk,
  ) {}

  get isEmpty(): boolean {
    return this.recordCount === 0;
  }

  get hasRoom(): boolean {
    const free = this.arena.freeZeroRecords.length;
    return free > 0 && (this.isEmpty || this.recordCount + 1 <= (this.recordCount + free) * SHARE);
  }

  /** Whether they should be sent without waiting for them to age. */
  get isPressed(): boolean {
    return this.recordCount > this.arena.freeZeroRecords.length;
  }

  /** There must be a free record. */
  add(range: FbaRange, ticket: number): void {
    this.adopt(this.seal(range), ticket);
  }

  /** Takes over a range that is sealed already. */
  adopt(recorded: RecordedZero, ticket: number): void {
    this.recordCount++;
    this.enqueue({ ...rangeBetween(recorded.fba, endOf(recorded)), records: [recorded], isPinned: false }, ticket);
  }

  /** A pass takes all that wait, so that no page is ever in an earlier pass than a range beneath it. */
  take(): readonly Zero[] {
    const zeros = this.queued;
    if (zeros.length === 0) return [];
    this.taken.add(zeros);
    this.queued = [];
    this.ticket = Infinity;
    return zeros;
  }

  /** Ends a pass's hold on what it took. Those that have not failed are to be cleared in this tick. */
  giveBack(taken: readonly Zero[], failed: readonly Zero[], ticket: number): void {
    this.taken.delete(taken);
    for (const zero of failed) {
      this.count(zero, -1);
      this.enqueue(zero, ticket);
    }
  }

  /** It is durable, or given up, and in no list. */
  clear(zero: Zero): void {
    this.count(zero, -1);
    for (const { record } of zero.records) {
      this.arena.store.unsealZero(record);
      this.arena.freeZeroRecords.push(record);
      this.recordCount--;
      this.disk.reflector?.dropZero(record);
    }
  }

  clearAll(): void {
    for (const zero of this.all()) this.clear(zero);
    this.queued = [];
    this.taken.clear();
    this.ticket = Infinity;
  }

  /** Gives up what lies within a range. No pass may be under way. */
  cut(range: FbaRange): void {
    const [from, to] = spanIn(this.queued, range.fba, endOf(range));
    const old = this.queued.slice(from, to);
    const parts = old.flatMap((zero) => without(zero, [range]).map((part) => ({ ...part, isPinned: zero.isPinned })));
    if (parts.length > this.arena.freeZeroRecords.length) {
      throw new SdbcError('E2BIG', 'the cache has no room to split a zeroed range; discard all of it');
    }
    const kept = parts.map((part) => ({ ...part, records: [this.seal(part)] }));
    this.recordCount += kept.length;
    for (const zero of kept) this.count(zero, 1);
    this.queued.splice(from, to - from, ...kept);
    for (const zero of old) this.clear(zero);
    if (this.queued.length === 0) this.ticket = Infinity;
  }

  pin(zero: Zero): void {
    if (!zero.isPinned) this.disk.stats.pinnedBytes += zero.lengthFbas * FBA_BYTES;
    zero.isPinned = true;
  }

  /** In no order, and they may overlap, here and below. */
  all(): Zero[] {
    return [this.queued, ...this.taken].flat();
  }

  overlapping(range: FbaRange): Zero[] {
    if (this.isEmpty) return [];
    return [this.queued, ...this.taken].flatMap((zeros) => zeros.slice(...spanIn(zeros, range.fba, endOf(range))));
  }

  /** Those that overlap some FBAs of a block. */
  beneath(block: number, mask: number): Zero[] {
    const zeros: Zero[] = [];
    for (let rest = mask; rest !== 0; rest = afterRun(rest)) {
      zeros.push(...this.overlapping({ fba: block * BLOCK_FBAS + runStart(rest), lengthFbas: runLength(rest) }));
    }
    return zeros;
  }

  private seal({ fba, lengthFbas }: FbaRange): RecordedZero {
    const recorded = { record: this.arena.freeZeroRecords.pop() as number, fba, lengthFbas };
    this.arena.store.sealZero(this.disk.cd, recorded);
    this.disk.reflector?.putZero(recorded);
    return recorded;
  }

  private enqueue(zero: Zero, ticket: number): void {
    const [from, to] = spanIn(this.queued, zero.fba - 1, endOf(zero) + 1);
    let joined = zero;
    for (const other of this.queued.slice(from, to)) {
      this.count(other, -1);
      joined = {
        ...rangeBetween(Math.min(joined.fba, other.fba), Math.max(endOf(joined), endOf(other))),
        records: other.records.concat(joined.records),
        isPinned: joined.isPinned && other.isPinned,
      };
    }
    this.count(joined, 1);
    this.queued.splice(from, to - from, joined);
    this.ticket = Math.min(this.ticket, ticket);
  }

  private count({ lengthFbas, isPinned }: Zero, sign: 1 | -1): void {
    const { stats } = this.disk;
    stats.dirtyBytes += sign * lengthFbas * FBA_BYTES;
    if (isPinned) stats.pinnedBytes += sign * lengthFbas * FBA_BYTES;
  }
}
