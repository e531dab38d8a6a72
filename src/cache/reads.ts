import type { BlockDevice } from '../scsi/block-device.js';
import type { Disk } from '../sd/disk.js';
import { DONE, HIT, NOCACHE, RDBUF, READ_PAST_CACHE, type Status } from '../sd/flags.js';
import type { Handle } from '../sd/handle.js';
import type { Awaitable } from '../sd/interface.js';
import type { Arena } from './arena.js';
import { EarlyReads } from './early-reads.js';
import { Holes, showsZeros } from './holes.js';
import { LinkMeter } from '../storage/link-meter.js';
import { Prefetcher } from './prefetch.js';
import { ReadAround } from './read-around.js';
import { Readahead } from './readahead.js';
import { Reader } from './reader.js';
import type { Access } from './replacement.js';
import { tooBig, type Account } from './space.js';
import { Streams, type Stream } from './streams.js';

/** For a longer read, promises cost little beside the copy. */
const MAX_LOAD_NOW_BLOCKS = 32;

/** One disk's calls on buffers that are only read: it chooses the path for each, and what else to fetch. */
export class Reads {
  readonly reader: Reader;
  private readonly early: EarlyReads;
  private readonly holes: Holes;
  private readonly readahead: Readahead;
  private readonly around: ReadAround;
  private readonly prefetcher: Prefetcher;
  private readonly streams = new Streams();

  constructor(
    private readonly arena: Arena,
    private readonly disk: Disk,
    device: BlockDevice,
    private readonly account: Account,
  ) {
    const meter = new LinkMeter(disk.node.clock);
    this.reader = new Reader(arena, disk, device, meter, account);
    this.holes = new Holes(disk, device);
    this.early = new EarlyReads(arena, disk, this.reader, meter, account, this.holes);
    this.readahead = new Readahead(arena, disk.cd, this.streams, meter, this.early);
    this.around = new ReadAround(arena.space, meter, this.early);
    this.prefetcher = new Prefetcher(arena.space, disk, this.reader, account);
  }

  allocNow(handle: Handle): boolean {
    if (handle.flags & RDBUF) {
      if (this.readsHole(handle)) return true;
      if (!this.reader.has(handle, handle.fba, handle.lengthFbas)) return false;
      const { replacement } = this.arena;
      const { guessesUsed } = replacement;
      this.reader.holdFound(handle, this.accessOf(handle), this.streams.seenBlocks(handle.fba));
      const stream = this.streams.note(handle.fba, handle.lengthFbas);
      if (replacement.guessesUsed === guessesUsed) this.readahead.follow(stream);
      else this.followGuess(handle, stream);
      return true;
    }
    if (!this.arena.space.admitsNow(this.account, handle.blockCount, 'read')) return false;
    this.reader.hold(handle, this.accessOf(handle), 0);
    return true;
  }

  loadNow(handle: Handle): boolean {
    if (handle.blockCount > MAX_LOAD_NOW_BLOCKS || this.early.brings(handle.firstBlock, endOf(handle))) return false;
    if (!this.arena.space.admitsNow(this.account, handle.blockCount, 'read')) return false;
    const access = this.accessOf(handle);
    if (!this.reader.loadNow(handle, access, this.streams.seenBlocks(handle.fba))) return false;
    this.followMiss(this.streams.note(handle.fba, handle.lengthFbas), access);
    return true;
  }

  async alloc(handle: Handle): Promise<void> {
    const access = this.accessOf(handle);
    const seen = this.streams.seenBlocks(handle.fba);
    const stream = this.streams.note(handle.fba, handle.lengthFbas);
    const continues = stream.requests > 1;
    const awaited = handle.flags & RDBUF && access !== 'once' && this.early.brings(handle.firstBlock, endOf(handle));
    if (awaited) await this.awaitEarlyReads(handle, stream);
    const { replacement } = this.arena;
    const { guessesUsed } = replacement;
    const waiting = this.withRoom(handle, () => this.reader.hold(handle, access, seen));
    const guessed = replacement.guessesUsed !== guessesUsed;
    if (waiting) await waiting;
    if (!(handle.flags & RDBUF)) return;
    // What was asked for is on its way before anything else.
    const filled = this.reader.fill(handle, handle.fba, handle.lengthFbas);
    if (awaited) {
      if (guessed) this.followGuess(handle, stream);
    } else if (!this.followMiss(stream, access) && access !== 'once') {
      this.around.noteMiss(handle.firstBlock, endOf(handle), continues);
    }
    try {
      await filled;
    } catch (error) {
      this.reader.letGo(handle);
      throw error;
    }
  }

  read(handle: Handle, fba: number, lengthFbas: number): Awaitable<Status> {
    if (showsZeros(handle)) return HIT;
    return this.reader.has(handle, fba, lengthFbas) ? HIT : this.reader.fill(handle, fba, lengthFbas).then(() => DONE);
  }

  prefetch(fba: number, lengthFbas: number): Promise<void> {
    return this.prefetcher.prefetch(fba, lengthFbas);
  }

  /**
   * Whatever changes what a range reads as (a write, a zero, pinned data put back or discarded) must say so here, in
   * the tick of the change or earlier under the range's lock. Reads that nobody asked for hold no lock.
   */
  noteChange(fba: number, lengthFbas: number): void {
    this.early.noteChange(fba, lengthFbas);
    this.holes.noteChange(fba, lengthFbas);
  }

  stop(): void {
    this.reader.stopped = true;
    this.early.stop();
  }

  accessOf(handle: Handle): Access {
    return (handle.flags | this.disk.hintsInForce) & NOCACHE ? 'once' : this.streams.accessAt(handle.fba);
  }

  /** The library's callers get a buffer's memory itself, and could write to it. */
  private readsHole(handle: Handle): boolean {
    if (!this.holes.areSought || !handle.brief || (handle.flags & READ_PAST_CACHE) === READ_PAST_CACHE) return false;
    if (this.streams.accessAt(handle.fba) === 'stream') this.holes.lookAhead(handle.firstBlock);
    if (!this.holes.show(handle)) return false;
    this.followMiss(this.streams.note(handle.fba, handle.lengthFbas), this.accessOf(handle));
    return true;
  }

  /** Whatever they fail to bring is read in the usual way afterwards. */
  private async awaitEarlyReads(handle: Handle, stream: Stream): Promise<void> {
    if (this.early.complete(handle.firstBlock, endOf(handle))) handle.disconnect();
    stream.misses = true;
    this.readahead.follow(stream);
    await this.early.arrival(handle.firstBlock, endOf(handle));
    if (this.reader.stopped) throw this.disk.notAttached();
  }

  private followMiss(stream: Stream, access: Access): boolean {
    stream.misses = access !== 'once';
    return this.readahead.follow(stream);
  }

  /** Without the guess this would have been a miss. */
  private followGuess(handle: Handle, stream: Stream): void {
    if (!this.followMiss(stream, 'guessed')) this.around.noteUse(handle.firstBlock, endOf(handle), stream.requests > 1);
  }

  private withRoom(handle: Handle, take: () => void): Promise<void> | undefined {
    const { space } = this.arena;
    if (space.admitsNow(this.account, handle.blockCount, 'read')) return void take();
    if (space.isHopeless(this.account, handle.blockCount, 'read')) throw tooBig();
    handle.disconnect();
    return space.whenRoom(this.account, handle.blockCount, 'read', take);
  }
}

function endOf(handle: Handle): number {
  return handle.firstBlock + handle.blockCount;
}
