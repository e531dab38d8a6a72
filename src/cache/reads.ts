import type { BlockDevice } from '../scsi/block-device.js';
import type { Disk } from '../sd/disk.js';
import { DONE, HIT, NOCACHE, RDBUF, type Status } from '../sd/flags.js';
import type { Handle } from '../sd/handle.js';
import type { Awaitable } from '../sd/interface.js';
import type { Arena } from './arena.js';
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
  private readonly readahead: Readahead;
  private readonly streams = new Streams();

  constructor(
    private readonly arena: Arena,
    private readonly disk: Disk,
    device: BlockDevice,
    private readonly account: Account,
  ) {
    this.reader = new Reader(arena, disk, device, account);
    this.readahead = new Readahead(arena, disk, this.reader, account);
  }

  allocNow(handle: Handle): boolean {
    if (handle.flags & RDBUF) {
      if (!this.reader.has(handle, handle.fba, handle.lengthFbas)) return false;
      this.reader.holdFound(handle, this.accessOf(handle), this.streams.seenBlocks(handle.fba));
      this.readahead.follow(this.streams.note(handle.fba, handle.lengthFbas));
      return true;
    }
    if (!this.arena.space.admitsNow(this.account, handle.blockCount, 'read')) return false;
    this.reader.hold(handle, this.accessOf(handle), 0);
    return true;
  }

  loadNow(handle: Handle): boolean {
    if (handle.blockCount > MAX_LOAD_NOW_BLOCKS) return false;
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
    const waiting = this.withRoom(handle, () => this.reader.hold(handle, access, seen));
    if (waiting) await waiting;
    if (!(handle.flags & RDBUF)) return;
    this.followMiss(stream, access);
    try {
      await this.reader.fill(handle, handle.fba, handle.lengthFbas);
    } catch (error) {
      this.reader.letGo(handle);
      throw error;
    }
  }

  read(handle: Handle, fba: number, lengthFbas: number): Awaitable<Status> {
    return this.reader.has(handle, fba, lengthFbas) ? HIT : this.reader.fill(handle, fba, lengthFbas).then(() => DONE);
  }

  prefetch(fba: number, lengthFbas: number): Promise<void> {
    return this.readahead.prefetch(fba, lengthFbas);
  }

  /**
   * Whatever changes what a range reads as (a write, a zero, pinned data put back or discarded) must say so here, in
   * the tick of the change or earlier under the range's lock. Reads that nobody asked for hold no lock.
   */
  noteChange(fba: number, lengthFbas: number): void {
    void fba;
    void lengthFbas;
  }

  stop(): void {
    this.reader.stopped = true;
  }

  accessOf(handle: Handle): Access {
    return (handle.flags | this.disk.hintsInForce) & NOCACHE ? 'once' : this.streams.accessAt(handle.fba);
  }

  private followMiss(stream: Stream, access: Access): void {
    stream.misses = access !== 'once';
    this.readahead.follow(stream);
  }

  private withRoom(handle: Handle, take: () => void): Promise<void> | undefined {
    const { space } = this.arena;
    if (space.admitsNow(this.account, handle.blockCount, 'read')) return void take();
    if (space.isHopeless(this.account, handle.blockCount, 'read')) throw tooBig();
    handle.disconnect();
    return space.whenRoom(this.account, handle.blockCount, 'read', take);
  }
}
