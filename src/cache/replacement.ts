// S3-FIFO. A new block waits in a small queue, and moves to the main one only if it is used again there, or if it
// comes back while its ghost is remembered. A scan therefore passes through the small queue and leaves the rest alone.
import { MAX_DISKS } from '../sd/limits.js';
import { hashBlock, NO_SLOT, type BlockTable, type Slot } from './block-table.js';
import { SlotList, type SlotLinks } from './slot-list.js';

/** Why a block is touched: with NOCACHE, by a sequential stream, ahead of one, near a miss, by a prefetch, or otherwise. */
export type Access = 'once' | 'stream' | 'ahead' | 'guessed' | 'wanted' | 'random';

const SPENT = 0;
const GUESSED = 1;
const SMALL = 2;
const MAIN = 3;

const LISTED = 1;
const HELD = 2;
const STREAMED = 4;
/** Read ahead, so that its first use is not yet a second. */
const UNUSED = 8;

const MAX_USES = 3;
const SMALL_SHARE = 0.1;
/** Guesses that have not been used push other blocks out only to get this much. */
export const GUESSED_SHARE = 0.1;

/** Chooses the clean block to evict. Dirty blocks are out of the queues, and return to theirs when clean. */
export class Replacement {
  private readonly queues: readonly SlotList[];
  private readonly home: Uint8Array;
  private readonly state: Uint8Array;
  private readonly uses: Uint8Array;
  /** Hashes of blocks lately evicted from the small queue. A newer one overwrites an older one. */
  private readonly ghosts: Int32Array;
  private readonly smallLength: number;
  /** The slots that belong to the small queue, in it or not. */
  private smallCount = 0;
  private sparedGuesses = 0;
  /** Rises at the first use of a guessed block. It wraps. */
  guessesUsed = 0;
  /** For each disk, how many of the blocks that were read ahead have been used. */
  readonly aheadUsed = new Float64Array(MAX_DISKS);

  constructor(
    private readonly table: BlockTable,
    links: SlotLinks,
    pageCount: number,
  ) {
    this.queues = [SPENT, GUESSED, SMALL, MAIN].map(() => new SlotList(links));
    this.home = new Uint8Array(pageCount + 1);
    this.state = new Uint8Array(pageCount + 1);
    this.uses = new Uint8Array(pageCount + 1);
    this.ghosts = new Int32Array(pageCount);
    this.smallLength = pageCount * SMALL_SHARE;
  }

  /** Clean blocks that have proved their worth. */
  get hotCount(): number {
    return this.queues[MAIN].length;
  }

  /** A new slot. It joins its queue at `offer`. */
  admit(slot: Slot, access: Access): void {
    this.uses[slot] = 0;
    this.state[slot] = access === 'ahead' ? STREAMED | UNUSED : access === 'stream' ? STREAMED : 0;
    this.setHome(slot, this.firstHome(slot, access));
  }

  /** The slot is leaving the table. */
  forget(slot: Slot): void {
    this.withdraw(slot);
    this.setHome(slot, SPENT);
  }

  touch(slot: Slot, access: Access): void {
    if (access === 'once' || access === 'wanted') {
      this.rehome(slot, access === 'once' ? SPENT : MAIN);
    } else if (this.home[slot] === SPENT) {
      this.rehome(slot, SMALL);
    } else if (this.home[slot] === GUESSED) {
      this.guessesUsed = (this.guessesUsed + 1) & 0xfffffff;
      if (access === 'stream') this.state[slot] |= STREAMED;
      this.rehome(slot, this.firstHome(slot, access));
    } else if (this.state[slot] & UNUSED) {
      this.state[slot] &= ~UNUSED;
      this.aheadUsed[this.table.cd[slot]]++;
    } else if (this.uses[slot] < MAX_USES) {
      this.uses[slot]++;
    }
  }

  /** A buffer is looking at the slot's page. */
  hold(slot: Slot): void {
    this.state[slot] |= HELD;
  }

  isHeld(slot: Slot): boolean {
    return (this.state[slot] & HELD) !== 0;
  }

  letGo(slot: Slot): void {
    this.state[slot] &= ~HELD;
    if (this.table.dirty[slot] === 0) this.offer(slot);
  }

  /** The slot is clean, and may be evicted in its turn. */
  offer(slot: Slot): void {
    if (this.state[slot] & (LISTED | HELD)) return;
    this.state[slot] |= LISTED;
    this.queues[this.home[slot]].push(slot);
  }

  withdraw(slot: Slot): void {
    if (!(this.state[slot] & LISTED)) return;
    this.state[slot] &= ~LISTED;
    this.queues[this.home[slot]].remove(slot);
  }

  /** While `takePages` runs, guesses do not go first: else in a full cache each would evict the one before it. */
  sparingGuesses(takePages: () => void): void {
    this.sparedGuesses = this.ghosts.length * GUESSED_SHARE;
    try {
      takePages();
    } finally {
      this.sparedGuesses = 0;
    }
  }

  /** Withdraws the slot that is least worth keeping. */
  victim(): Slot {
    for (;;) {
      const queue = this.queueToShorten();
      const slot = this.queues[queue].first;
      if (slot === NO_SLOT) return NO_SLOT;
      this.withdraw(slot);
      if (this.state[slot] & HELD) continue;
      if (queue === SPENT || this.uses[slot] === 0) {
        if (queue === SMALL && !(this.state[slot] & STREAMED)) this.leaveGhost(slot);
        return slot;
      }
      this.uses[slot] = queue === SMALL ? 0 : this.uses[slot] - 1;
      this.setHome(slot, MAIN);
      this.offer(slot);
    }
  }

  private firstHome(slot: Slot, access: Access): number {
    if (access === 'once') return SPENT;
    if (access === 'guessed') return GUESSED;
    return access === 'wanted' || (access === 'random' && this.hasGhost(slot)) ? MAIN : SMALL;
  }

  private queueToShorten(): number {
    const { queues } = this;
    if (queues[SPENT].length > 0) return SPENT;
    if (queues[GUESSED].length > this.sparedGuesses) return GUESSED;
    if (queues[SMALL].length > 0 && (this.smallCount > this.smallLength || queues[MAIN].length === 0)) return SMALL;
    return queues[MAIN].length > 0 ? MAIN : GUESSED;
  }

  private setHome(slot: Slot, home: number): void {
    this.smallCount += Number(home === SMALL) - Number(this.home[slot] === SMALL);
    this.home[slot] = home;
  }

  private rehome(slot: Slot, home: number): void {
    if (this.home[slot] === home) return;
    const listed = (this.state[slot] & LISTED) !== 0;
    this.withdraw(slot);
    this.setHome(slot, home);
    this.uses[slot] = 0;
    if (listed) this.offer(slot);
  }

  private leaveGhost(slot: Slot): void {
    const hash = this.hashOf(slot);
    this.ghosts[(hash >>> 0) % this.ghosts.length] = ~hash;
  }

  private hasGhost(slot: Slot): boolean {
    const hash = this.hashOf(slot);
    return this.ghosts[(hash >>> 0) % this.ghosts.length] === ~hash;
  }

  private hashOf(slot: Slot): number {
    return hashBlock(this.table.cd[slot], this.table.block[slot]);
  }
}
