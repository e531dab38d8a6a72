import { BLOCK_FBAS, blockOf } from '../sd/blocks.js';
import type { Arena } from './arena.js';
import type { EarlyReads } from './early-reads.js';
import type { LinkMeter } from '../storage/link-meter.js';
import type { Stream, Streams } from './streams.js';

/**
 * A stream is read ahead of after `minRequests` in a row, by at most `growth` times its length. Its window is topped
 * up in `refills` parts.
 */
const NEAR = { minRequests: 3, growth: 4, refills: 2 };
const FAR = { minRequests: 2, growth: 8, refills: 4 };
const MAX_CHUNK_BLOCKS = 256;

const MAX_NEAR_BLOCKS = 2048;
/** The windows of all of a disk's streams fit into the replacement policy's small queue. */
const NEAR_CACHE_SHARE = 1 / 80;
/** For each block that is read ahead and used, this much may be read ahead in vain. */
const WASTE_SHARE = 1 / 8;
const FIRST_CREDIT_BLOCKS = 1024;
const MAX_CREDIT_BLOCKS = 2048;

/** Enough to fill the link while a part of the window is being used, and to find out that it is wider than it seemed. */
const FAR_TRIPS = 4;
/** For all of a far disk's streams together. */
const FAR_CACHE_SHARE = 1 / 12;

/** Keeps a window ahead of each stream that misses. */
export class Readahead {
  /** What may yet be read ahead beyond each stream's least window. Reading takes from it, and use gives back. */
  private creditBlocks = FIRST_CREDIT_BLOCKS;
  private usedBlocks: number;
  private startedBlocks = 0;

  constructor(
    private readonly arena: Arena,
    private readonly cd: number,
    private readonly streams: Streams,
    private readonly meter: LinkMeter,
    private readonly early: EarlyReads,
  ) {
    this.usedBlocks = arena.replacement.aheadUsed[cd];
  }

  /** Returns whether the stream is being read ahead of. */
  follow(stream: Stream): boolean {
    if (!stream.misses || stream.requests < this.pace.minRequests) return false;
    const next = blockOf(stream.nextFba + BLOCK_FBAS - 1);
    if (next < stream.refillBlock) return true;
    const from = Math.max(next, stream.aheadBlock);
    const window = this.windowFor(stream, from - next);
    if (window < 2) return false;

    const step = Math.ceil(window / this.pace.refills);
    const end = next + window;
    stream.refillBlock = next + step;
    if (from >= end) return true;
    stream.aheadBlock = end;
    const { early } = this;
    const lacked = early.start(from, end, 'ahead', Math.min(MAX_CHUNK_BLOCKS, Math.max(step, requestBlocks(stream))));
    this.settleCredit();
    // Once it runs through cached data there is nothing to do until it misses again.
    stream.misses = lacked || early.brings(from, end);
    return true;
  }

  private get pace(): typeof NEAR {
    return this.meter.tripBlocks > 0 ? FAR : NEAR;
  }

  private windowFor(stream: Stream, outstandingBlocks: number): number {
    const { capacity } = this.arena.space;
    const { tripBlocks } = this.meter;
    const request = requestBlocks(stream);
    // What a link carries while it would be idle is no waste of time.
    const least = Math.max(request + tripBlocks, 2);
    const most =
      tripBlocks === 0
        ? Math.min(MAX_NEAR_BLOCKS, capacity * NEAR_CACHE_SHARE)
        : Math.min(
            request + FAR_TRIPS * tripBlocks,
            (capacity * FAR_CACHE_SHARE) / Math.max(this.streams.followedCount, 1),
          );
    this.settleCredit();
    const afforded = Math.max(least, outstandingBlocks + this.creditBlocks);
    return Math.floor(Math.min(afforded, most, (this.pace.growth * stream.lengthFbas) / BLOCK_FBAS));
  }

  private settleCredit(): void {
    const usedBlocks = this.arena.replacement.aheadUsed[this.cd];
    const change = (usedBlocks - this.usedBlocks) * (1 + WASTE_SHARE) - (this.early.aheadBlocks - this.startedBlocks);
    this.creditBlocks = Math.min(Math.max(this.creditBlocks + change, 0), MAX_CREDIT_BLOCKS);
    this.usedBlocks = usedBlocks;
    this.startedBlocks = this.early.aheadBlocks;
  }
}

function requestBlocks({ lengthFbas, requests }: Stream): number {
  return Math.ceil(lengthFbas / requests / BLOCK_FBAS);
}
