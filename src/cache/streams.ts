import type { Access } from './replacement.js';

const STREAM_COUNT = 12;
/** A run shorter than this may be chance. */
const STREAM_FBAS = 64;
const STREAM_GRACE_USES = 256;

export class Stream {
  nextFba = -1;
  /** How far it has run. */
  lengthFbas = 0;
  /** Readahead has been started for everything before this block. */
  aheadBlock = 0;
  requests = 0;
  /** Whether it has lately wanted what was not cached. */
  misses = false;
  lastUse = 0;
}

/** Tells sequential access from random, for several streams at once. */
export class Streams {
  private readonly streams = Array.from({ length: STREAM_COUNT }, () => new Stream());
  private uses = 0;

  /** The stream that an access at `fba` continues. */
  find(fba: number): Stream | undefined {
    for (const stream of this.streams) if (stream.nextFba === fba) return stream;
    return undefined;
  }

  accessAt(fba: number): Access {
    return (this.find(fba)?.lengthFbas ?? 0) >= STREAM_FBAS ? 'stream' : 'random';
  }

  note(fba: number, lengthFbas: number): Stream {
    const stream = this.find(fba) ?? this.restartOne();
    stream.nextFba = fba + lengthFbas;
    stream.lengthFbas += lengthFbas;
    stream.requests++;
    stream.lastUse = ++this.uses;
    return stream;
  }

  private restartOne(): Stream {
    let oldest = this.streams[0];
    for (const stream of this.streams) if (worth(stream) < worth(oldest)) oldest = stream;
    oldest.lengthFbas = oldest.aheadBlock = oldest.requests = 0;
    oldest.misses = false;
    return oldest;
  }
}

/** Random accesses replace one another first, so that a stream outlives many of them between two of its own. */
function worth({ lastUse, requests }: Stream): number {
  return requests > 1 ? lastUse + STREAM_GRACE_USES : lastUse;
}
