// A far disk's link is idle while a miss waits for its reply, so the blocks around the miss come almost free. They are
// fetched for as long as reads keep landing near one another.
import type { EarlyReads } from './early-reads.js';
import type { LinkMeter } from '../storage/link-meter.js';
import { GUESSED_SHARE } from './replacement.js';
import type { Space } from './space.js';

const REMEMBERED_MISSES = 16;
/** The weight of the latest read in `locality`. */
const WEIGHT = 1 / 16;
const FIRST_LOCALITY = 0.7;
/** Up to here nothing is fetched, and from here more and more. */
const MIN_LOCALITY = 0.25;
/** From here the next miss is not waited for: using a guess fetches more. */
const EAGER_LOCALITY = 0.7;
/** How many round trips' worth are covered when every guess pays. */
const MAX_TRIPS = 6;
/** The next miss waits behind what is under way, so that is at most this many round trips' worth. */
const MAX_QUEUED_TRIPS = 3;
const BEHIND_SHARE = 1 / 3;
const MIN_CHUNK_BLOCKS = 32;
const MAX_CHUNK_BLOCKS = 256;

export class ReadAround {
  /** The share of the latest trips to the disk that a guess saved, or would have. */
  private locality = FIRST_LOCALITY;
  private readonly misses: number[] = [];
  private lastCentre = -Infinity;

  constructor(
    private readonly space: Space,
    private readonly meter: LinkMeter,
    private readonly early: EarlyReads,
  ) {}

  /** A read that `continues` the one before it is near that one, but says nothing for guessing. */
  noteMiss(first: number, end: number, continues: boolean): void {
    if (this.meter.tripBlocks === 0) return;
    if (!continues) this.learn(this.remember(first));
    this.fetch(first, end);
  }

  /** A guess has been used for the first time. */
  noteUse(first: number, end: number, continues: boolean): void {
    if (!continues) this.learn(true);
    if (this.locality < EAGER_LOCALITY || this.meter.pendingBlocks > this.meter.tripBlocks) return;
    if (Math.abs(first - this.lastCentre) > this.widthBlocks / 8) this.fetch(first, end);
  }

  private get mostBlocks(): number {
    return (this.space.capacity * GUESSED_SHARE) / 4;
  }

  private get widthBlocks(): number {
    const confidence = Math.max(this.locality - MIN_LOCALITY, 0) / (1 - MIN_LOCALITY);
    return Math.min(this.mostBlocks, this.meter.tripBlocks * MAX_TRIPS * confidence);
  }

  /** Returns whether a guess around an earlier miss would have covered this one. */
  private remember(block: number): boolean {
    const reach = Math.min(this.meter.tripBlocks, this.mostBlocks);
    const covered = this.misses.some((earlier) => Math.abs(earlier - block) <= reach);
    // Guesses around older misses than these would have been evicted.
    const kept = Math.min(REMEMBERED_MISSES, Math.ceil((this.space.capacity * GUESSED_SHARE) / (2 * reach)));
    this.misses.push(block);
    this.misses.splice(0, this.misses.length - kept);
    return covered;
  }

  private learn(paid: boolean): void {
    this.locality += WEIGHT * (Number(paid) - this.locality);
  }

  /** Nearest first. */
  private fetch(first: number, end: number): void {
    const { meter, early } = this;
    const width = this.widthBlocks;
    if (width < end - first) return;
    this.lastCentre = first;
    const chunk = Math.min(MAX_CHUNK_BLOCKS, Math.max(MIN_CHUNK_BLOCKS, meter.tripBlocks >> 1));
    const ahead = Math.ceil(width * (1 - BEHIND_SHARE));
    const behind = Math.floor(width * BEHIND_SHARE);
    for (let done = 0; done < ahead && meter.pendingBlocks < meter.tripBlocks * MAX_QUEUED_TRIPS; done += chunk) {
      early.start(end + done, end + Math.min(done + chunk, ahead), 'guessed', chunk);
      if (done < behind) early.start(first - Math.min(done + chunk, behind), first - done, 'guessed', chunk);
    }
  }
}
