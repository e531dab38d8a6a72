// S3-FIFO. A new block waits in a small queue, and moves to the main one only if it is used again there, or if it
// comes back while its ghost is remembered. A scan therefore passes through the small queue and leaves the rest alone.
import { hashBlock, NO_SLOT, type BlockTable, type Slot } from './block-table.js';
import { SlotList, type SlotLinks } from './slot-list.js';

/** Why a block is touched: with NOCACHE, by a sequential stream, ahead of one, by a prefetch, or otherwise. */
export type Access = 'once' | 'stream' | 'ahead' | 'wanted' | 'random';

const SPENT = 0;
const SMALL = 1;
const MAIN = 2;

const LISTED = 1;
const HELD = 2;
const STREAMED = 4;
/** Read ahead, so that its first use is not yet a second. */
const UNUSED = 8;

const MAX_USES = 3;
const SMALL_SHARE = 0.1;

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

  constructor(
    private readonly table: BlockTable,
    links: SlotLinks,
    pageCount: number,
  ) {
    this.queues = [new SlotList(links), new SlotList(links), new SlotList(links)];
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
    const proven = access === 'wanted' || (access === 'random' && this.hasGhost(slot));
    this.setHome(slot, access === 'once' ? SPENT : proven ? MAIN : SMALL);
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
    } else if (this.state[slot] & UNUSED) {
      this.state[slot] &= ~UNUSED;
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

  private queueToShorten(): number {
    if (this.queues[SPENT].length > 0) return SPENT;
    const smallIsLong = this.smallCount > this.smallLength && this.queues[SMALL].length > 0;
    return smallIsLong || this.queues[MAIN].length === 0 ? SMALL : MAIN;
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
