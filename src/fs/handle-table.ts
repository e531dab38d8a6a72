// What is known of open handles, in memory that a restarted server gets back. Numbers, in order: the last handle
// given out, then for each truncated handle its number (0 for a free place), its node, where it believes the
// file to end, and the span past that which other handles have written. Then come the transports' rows.
// A supervisor of an older release makes only the first parts, so new ones go at the end, within 1 MiB: the rest
// is for fuse/kernel/request-memory.ts.
import { SdbcError } from '../os/errors.js';
import { mapMemory, viewMemory } from '../os/memory.js';
import { reserveSync } from '../os/reserve.js';
import { Extents } from './extents.js';
import type { FileHandle, NodeId } from './filesystem.js';
import { SharedRows } from './shared-rows.js';

const MAX_TRUNCATED = 4096;
const FIELDS = 5;
const MAX_ROWS = 4096;
const OPEN_FIELDS = 3;
const POLLER_FIELDS = 1;
const OPENS_AT = 1 + MAX_TRUNCATED * FIELDS;
const POLLERS_AT = OPENS_AT + MAX_ROWS * (1 + OPEN_FIELDS);
const END = POLLERS_AT + MAX_ROWS * (1 + POLLER_FIELDS);

export const HANDLE_TABLE_BYTES = END * Float64Array.BYTES_PER_ELEMENT;

/** Maps the supervisor's memory for the table, and grows it if it is too small. */
export function mapHandleTable(fd: number): ArrayBuffer {
  reserveSync(fd, 0, HANDLE_TABLE_BYTES);
  return viewMemory(mapMemory(HANDLE_TABLE_BYTES, fd), HANDLE_TABLE_BYTES);
}

/** A handle that has truncated its disk. The disk keeps its size, so only the handle has the shorter one. */
export class Truncation {
  /** What other handles have written. A restarted server knows only the span of it, and spares all of that. */
  private readonly spared = new Extents();

  constructor(private readonly fields: Float64Array) {
    this.spared.add(fields[3], fields[4]);
  }

  get endOffset(): number {
    return this.fields[2];
  }

  /** What others wrote before this is cut off with the rest. */
  truncate(offset: number): void {
    this.fields[2] = offset;
    this.fields[3] = Infinity;
    this.fields[4] = 0;
    this.spared.clear();
  }

  extend(offset: number): void {
    this.fields[2] = Math.max(this.endOffset, offset);
  }

  /** Another handle has written here, and this one's zeroing must never wipe that. */
  spare(from: number, to: number): void {
    if (to <= this.endOffset) return;
    this.fields[3] = Math.min(this.fields[3], from);
    this.fields[4] = Math.max(this.fields[4], to);
    this.spared.add(from, to);
  }

  /** The ranges to zero when the handle skips to `offset`. */
  gapsUpTo(offset: number): [from: number, to: number][] {
    return this.spared.gapsIn(this.endOffset, offset);
  }

  free(): void {
    this.fields[0] = 0;
  }
}

export class HandleTable {
  private readonly numbers: Float64Array;
  /** Handles whose open may yet turn out to be a truncating one. */
  readonly recentOpens: SharedRows;
  /** For each handle on which a program polls: the number by which the kernel is told to wake it. */
  readonly pollers: SharedRows;

  constructor(memory = new ArrayBuffer(HANDLE_TABLE_BYTES)) {
    const all = new Float64Array(memory);
    this.numbers = all.subarray(0, OPENS_AT);
    this.recentOpens = new SharedRows(all.subarray(OPENS_AT, POLLERS_AT), OPEN_FIELDS);
    this.pollers = new SharedRows(all.subarray(POLLERS_AT, END), POLLER_FIELDS);
  }

  newHandle(): FileHandle {
    return (this.numbers[0] = (this.numbers[0] % (2 ** 31 - 1)) + 1);
  }

  truncationsOf(node: NodeId): Map<FileHandle, Truncation> {
    const found = new Map<FileHandle, Truncation>();
    for (let at = 1; at < this.numbers.length; at += FIELDS) {
      if (this.numbers[at] !== 0 && this.numbers[at + 1] === node) found.set(this.numbers[at], this.at(at));
    }
    return found;
  }

  addTruncation(handle: FileHandle, node: NodeId, endOffset: number): Truncation {
    for (let at = 1; at < this.numbers.length; at += FIELDS) {
      if (this.numbers[at] !== 0) continue;
      this.numbers[at + 1] = node;
      const truncation = this.at(at);
      truncation.truncate(endOffset);
      this.numbers[at] = handle;
      return truncation;
    }
    throw new SdbcError('ENFILE', `at most ${MAX_TRUNCATED} open files can have truncated a disk`);
  }

  private at(at: number): Truncation {
    return new Truncation(this.numbers.subarray(at, at + FIELDS));
  }
}
