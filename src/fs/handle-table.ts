// What is known of open handles, in memory that a restarted server gets back. Numbers, in order: the last handle
// given out, then for each truncated handle its number (0 for a free place), its node, and where it believes the
// file to end.
import { SdbcError } from '../os/errors.js';
import type { FileHandle, NodeId } from './filesystem.js';

const MAX_TRUNCATED = 4096;
const FIELDS = 3;

export const HANDLE_TABLE_BYTES = (1 + MAX_TRUNCATED * FIELDS) * Float64Array.BYTES_PER_ELEMENT;

/** A handle that has truncated its disk. The disk keeps its size, so only the handle has the shorter one. */
export class Truncation {
  constructor(private readonly fields: Float64Array) {}

  get endOffset(): number {
    return this.fields[2];
  }

  set endOffset(offset: number) {
    this.fields[2] = offset;
  }

  free(): void {
    this.fields[0] = 0;
  }
}

export class HandleTable {
  private readonly numbers: Float64Array;

  constructor(memory = new ArrayBuffer(HANDLE_TABLE_BYTES)) {
    this.numbers = new Float64Array(memory);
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
      this.numbers[at + 2] = endOffset;
      this.numbers[at] = handle;
      return this.at(at);
    }
    throw new SdbcError('ENFILE', `at most ${MAX_TRUNCATED} open files can have truncated a disk`);
  }

  private at(at: number): Truncation {
    return new Truncation(this.numbers.subarray(at, at + FIELDS));
  }
}
