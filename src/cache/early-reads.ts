// Reads of blocks that nobody has asked for yet. They go into pages of their own and lock nothing, so no writer waits
// for one. A block enters the table on arrival, unless it has changed or been cached meanwhile.
import { waitAtMost } from '../os/clock.js';
import { BLOCK_FBAS, blockOf, maskOf } from '../sd/blocks.js';
import type { Disk } from '../sd/disk.js';
import { TransferBuilder } from '../sd/transfers.js';
import type { Arena } from './arena.js';
import { NO_SLOT } from './block-table.js';
import type { Holes } from './holes.js';
import type { LinkMeter } from '../storage/link-meter.js';
import type { Reader } from './reader.js';
import type { Account } from './space.js';

/** Storage takes only so many commands at once (a file 16), and guesses must leave room for the next miss. */
const MAX_FLIGHTS = { ahead: 64, guessed: 14 };
const MAX_CACHE_SHARE = 1 / 8;
/** Whoever needs a block waits this many times as long as it should take, and then reads it anew. */
const PATIENCE = 3;
const MIN_PATIENCE_MS = 50;

/** For a stream, or around a miss. */
type Reason = 'ahead' | 'guessed';

/** One read of neighbouring blocks. */
class Flight {
  readonly pages: number[] = [];
  /** For each block, whether what arrives will be out of date. */
  readonly stale: Uint8Array;
  /** Never rejects. */
  ended = Promise.resolve();
  overdue = false;

  constructor(
    readonly first: number,
    readonly end: number,
    readonly reason: Reason,
  ) {
    this.stale = new Uint8Array(end - first);
  }

  overlaps(first: number, end: number): boolean {
    return this.first < end && first < this.end;
  }
}

/** Ranges are of blocks, and `end` is past the last. */
export class EarlyReads {
  private flights: Flight[] = [];
  private pageCount = 0;
  /** All that were ever started for streams. */
  aheadBlocks = 0;

  constructor(
    private readonly arena: Arena,
    private readonly disk: Disk,
    private readonly reader: Reader,
    private readonly meter: LinkMeter,
    private readonly account: Account,
    private readonly holes: Holes,
  ) {}

  /** Whether some of a range is on its way. */
  brings(first: number, end: number): boolean {
    for (const flight of this.flights) if (!flight.overdue && flight.overlaps(first, end)) return true;
    return false;
  }

  /** Whether a block is neither cached nor on its way. */
  lacks(block: number): boolean {
    return this.arena.table.find(this.disk.cd, block) === NO_SLOT && !this.brings(block, block + 1);
  }

  /** Starts for what a range lacks, as far as there is room. Returns whether it lacked anything. */
  start(first: number, end: number, reason: Reason, chunkBlocks: number): boolean {
    const { locks } = this.disk;
    // The holder of a lock may be in the middle of a change.
    const free = locks.isFree(first, end - 1);
    const wanted = (block: number): boolean =>
      !this.holes.spares(block) && this.lacks(block) && (free || locks.isFree(block, block));
    return this.startWhere(wanted, first, end, reason, chunkBlocks) || !free;
  }

  /** For the holder of a range's lock, when some of it is on its way: starts for the rest. Returns whether there was any. */
  complete(first: number, end: number): boolean {
    return this.startWhere((block) => this.lacks(block), first, end, 'ahead', Infinity);
  }

  /** Resolves when what is on its way to a range has arrived, has failed or is overdue. */
  async arrival(first: number, end: number): Promise<void> {
    const awaited = this.flights.filter((flight) => !flight.overdue && flight.overlaps(first, end));
    const patienceMs = Math.max(MIN_PATIENCE_MS, PATIENCE * this.meter.backlogMs);
    if (await waitAtMost(this.disk.node.clock, patienceMs, Promise.all(awaited.map(({ ended }) => ended)))) return;
    for (const flight of awaited) flight.overdue = true;
  }

  noteChange(fba: number, lengthFbas: number): void {
    for (const { first, stale } of this.flights) {
      stale.fill(1, Math.max(blockOf(fba) - first, 0), Math.max(blockOf(fba + lengthFbas - 1) + 1 - first, 0));
    }
  }

  /** Each page is free once its read has ended. */
  stop(): void {
    for (const flight of this.flights) this.finish(flight, 0);
  }

  private startWhere(
    wanted: (block: number) => boolean,
    first: number,
    end: number,
    reason: Reason,
    chunkBlocks: number,
  ): boolean {
    const limit = Math.min(end, blockOf(this.disk.sizeFbas - 1) + 1);
    let lacked = false;
    for (let block = Math.max(first, 0); block < limit;) {
      const from = block;
      while (block < limit && block - from < chunkBlocks && wanted(block)) block++;
      if (block === from) {
        block++;
        continue;
      }
      lacked = true;
      if (!this.hasRoomFor(block - from, reason)) break;
      this.launch(new Flight(from, block, reason));
    }
    return lacked;
  }

  private hasRoomFor(pages: number, reason: Reason): boolean {
    const { space } = this.arena;
    if (this.reader.stopped || this.flights.length >= MAX_FLIGHTS[reason]) return false;
    // A disk that leaves reads unanswered needs its queue for those that somebody waits for.
    if (this.flights.some(({ overdue }) => overdue)) return false;
    return this.pageCount + pages <= space.capacity * MAX_CACHE_SHARE && space.admitsNow(this.account, pages, 'read');
  }

  private launch(flight: Flight): void {
    const { arena } = this;
    arena.replacement.sparingGuesses(() => {
      for (let block = flight.first; block < flight.end; block++) flight.pages.push(arena.takePage());
    });
    this.charge(flight.pages.length);
    if (flight.reason === 'ahead') this.aheadBlocks += flight.pages.length;
    this.flights.push(flight);
    flight.ended = this.fly(flight);
  }

  private async fly(flight: Flight): Promise<void> {
    const { pool, memory, space } = this.arena;
    const { first, pages } = flight;
    const { sizeFbas } = this.disk;
    const builder = new TransferBuilder(memory);
    for (const [index, page] of pages.entries()) {
      builder.add(first + index, maskOf(first + index, 0, sizeFbas), page);
      pool.lend(page);
    }
    let arrivedFbas = 0;
    // A near disk may do the work within the call, so the request that set this off is answered first.
    if (this.meter.tripBlocks === 0) await Promise.resolve();
    try {
      await this.reader.transfer(builder.finish()[0], pages);
      arrivedFbas = sizeFbas;
    } catch {
      // Whoever needs the data meets the error again.
    }
    for (const page of pages) pool.endLoan(page);
    if (!this.reader.stopped) this.finish(flight, arrivedFbas);
    space.wake();
  }

  /** Keeps what is still good of the FBAs before `endFba`, and frees the other pages. */
  private finish(flight: Flight, endFba: number): void {
    const { table, pool, replacement } = this.arena;
    const { cd } = this.disk;
    for (const [index, page] of flight.pages.entries()) {
      const block = flight.first + index;
      if (block * BLOCK_FBAS >= endFba || flight.stale[index] || table.find(cd, block) !== NO_SLOT) {
        pool.free(page);
        continue;
      }
      const slot = table.insert(cd, block, page);
      table.valid[slot] = maskOf(block, 0, endFba);
      replacement.admit(slot, flight.reason);
      replacement.offer(slot);
    }
    this.flights = this.flights.filter((other) => other !== flight);
    this.charge(-flight.pages.length);
  }

  private charge(pages: number): void {
    this.pageCount += pages;
    this.arena.space.chargeBuffer(this.account, pages, true);
  }
}
