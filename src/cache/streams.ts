import { BLOCK_FBAS } from '../sd/blocks.js';
import type { Access } from './replacement.js';

const STREAM_COUNT = 12;
/** A run shorter than this may be chance. */
const STREAM_FBAS = 64;
/** A stream outlives this many random accesses between two of its own. */
const STREAM_GRACE_USES = 256;

/** A stream is busy if it has had one of this many last requests. */
const BUSY_USES = 4 * STREAM_COUNT;

export class Stream {
  nextFba = -1;
  /** How far it has run. */
  lengthFbas = 0;
  /** Readahead has been started for everything before this block. */
  aheadBlock = 0;
  /** The window is looked at again when the stream gets here. */
  refillBlock = 0;
  requests = 0;
  /** Whether it has lately wanted what was not cached. */
  misses = false;
}

/** Tells sequential access from random, for several streams at once. Every hit comes through here. */
export class Streams {
  private readonly streams = Array.from({ length: STREAM_COUNT }, () => new Stream());
  /** For each stream, its `nextFba` and then until which use it is worth keeping: all that a search touches. */
  private readonly keys = new Float64Array(2 * STREAM_COUNT).fill(-1);
  private uses = 0;

  /** The busy streams that are being read ahead of. */
  get followedCount(): number {
    const busyKey = this.uses + STREAM_GRACE_USES - BUSY_USES;
    return this.streams.filter((stream, index) => stream.aheadBlock > 0 && this.keys[2 * index + 1] > busyKey).length;
  }

  /** A stream that goes on within a block has not used that block again. */
  seenBlocks(fba: number): number {
    return fba % BLOCK_FBAS !== 0 && this.indexOf(fba) >= 0 ? 1 : 0;
  }

  accessAt(fba: number): Access {
    const index = this.indexOf(fba);
    return index >= 0 && this.streams[index].lengthFbas >= STREAM_FBAS ? 'stream' : 'random';
  }

  note(fba: number, lengthFbas: number): Stream {
    const found = this.indexOf(fba);
    const index = found >= 0 ? found : this.leastWorthKeeping();
    const stream = this.streams[index];
    if (found < 0) {
      stream.lengthFbas = stream.aheadBlock = stream.refillBlock = stream.requests = 0;
      stream.misses = false;
    }
    this.keys[2 * index] = stream.nextFba = fba + lengthFbas;
    this.keys[2 * index + 1] = ++this.uses + (found >= 0 ? STREAM_GRACE_USES : 0);
    stream.lengthFbas += lengthFbas;
    stream.requests++;
    return stream;
  }

  private indexOf(fba: number): number {
    for (let index = 0; index < STREAM_COUNT; index++) if (this.keys[2 * index] === fba) return index;
    return -1;
  }

  private leastWorthKeeping(): number {
    let least = 0;
    for (let index = 1; index < STREAM_COUNT; index++) {
      if (this.keys[2 * index + 1] < this.keys[2 * least + 1]) least = index;
    }
    return least;
  }
}
