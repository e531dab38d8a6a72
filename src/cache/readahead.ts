import { BLOCK_FBAS, blockOf } from '../sd/blocks.js';
import type { Disk } from '../sd/disk.js';
import { RDBUF } from '../sd/flags.js';
import { Handle } from '../sd/handle.js';
import { forEachConcurrently } from '../sd/transfers.js';
import type { Arena } from './arena.js';
import type { Reader } from './reader.js';
import type { Access } from './replacement.js';
import type { Account } from './space.js';
import type { Stream } from './streams.js';

/** How many requests in a row make a stream worth reading ahead of. */
const MIN_REQUESTS = 3;
const MAX_WINDOW_BLOCKS = 2048;
/** The windows of all of a disk's streams fit into the replacement policy's small queue. */
const WINDOW_SHARE = 1 / 80;
const MAX_CHUNK_BLOCKS = 256;
const CONCURRENT_PREFETCHES = 8;

/** Reads before anyone asks. Each read locks its range, so whoever asks meanwhile waits for it and then hits. */
export class Readahead {
  constructor(
    private readonly arena: Arena,
    private readonly disk: Disk,
    private readonly reader: Reader,
    private readonly account: Account,
  ) {}

  /** Keeps a window ahead of a stream that misses. The window grows with the stream, and is refilled when half used. */
  follow(stream: Stream): void {
    if (!stream.misses || stream.requests < MIN_REQUESTS) return;
    const next = blockOf(stream.nextFba + BLOCK_FBAS - 1);
    const most = Math.min(MAX_WINDOW_BLOCKS, this.arena.space.capacity * WINDOW_SHARE);
    const window = Math.floor(Math.min(most, (4 * stream.lengthFbas) / BLOCK_FBAS));
    if (window < 2 || stream.aheadBlock - next > window / 2) return;

    const end = Math.min(next + window, blockOf(this.disk.sizeFbas - 1) + 1);
    const chunk = Math.min(MAX_CHUNK_BLOCKS, Math.ceil(window / 2));
    // Once it runs through cached data there is nothing to do until it misses again.
    stream.misses = false;
    for (let block = Math.max(next, stream.aheadBlock); block < end; block += chunk) {
      const handle = this.handleFor(block, Math.min(chunk, end - block));
      if (!this.disk.locks.isFree(block, block + handle.blockCount - 1)) stream.misses = true;
      else if (this.start(handle)) stream.misses = true;
    }
    stream.aheadBlock = end;
  }

  /** Loads a range, or as much of its start as the cache holds, to stay. */
  async prefetch(fba: number, lengthFbas: number): Promise<void> {
    const { space } = this.arena;
    const chunk = Math.min(MAX_CHUNK_BLOCKS, space.capacity >> 6);
    const first = blockOf(fba);
    const end = Math.min(blockOf(fba + lengthFbas - 1) + 1, first + space.capacity);
    const starts = Array.from({ length: Math.ceil((end - first) / chunk) }, (_, index) => first + index * chunk);
    await forEachConcurrently(starts, CONCURRENT_PREFETCHES, (block) => {
      const handle = this.handleFor(block, Math.min(chunk, end - block));
      return this.disk.locks.holding(block, block + handle.blockCount - 1, async () => {
        if (this.reader.stopped) throw this.disk.notAttached();
        await space.whenRoom(this.account, handle.blockCount, 'read', () => this.hold(handle, 'wanted'));
        await this.fill(handle);
      });
    });
  }

  /** The range is free. Returns whether any of it was missing. */
  private start(handle: Handle): boolean {
    if (this.reader.has(handle, handle.fba, handle.lengthFbas)) return false;
    if (!this.arena.space.admitsNow(this.account, handle.blockCount, 'read')) return true;
    const last = handle.firstBlock + handle.blockCount - 1;
    const load = async (): Promise<void> => {
      this.hold(handle, 'ahead');
      // The request that set this off is answered first.
      await Promise.resolve();
      await this.fill(handle);
    };
    // Whoever needs the data meets the error again.
    this.disk.locks.holding(handle.firstBlock, last, load).catch(() => {});
    return true;
  }

  private hold(handle: Handle, access: Access): void {
    this.reader.hold(handle, access, access === 'wanted' ? 0 : handle.blockCount);
  }

  private fill(handle: Handle): Promise<void> {
    return this.reader.fill(handle, handle.fba, handle.lengthFbas).finally(() => this.reader.letGo(handle));
  }

  private handleFor(block: number, blockCount: number): Handle {
    const handle = Handle.brief();
    const fba = block * BLOCK_FBAS;
    handle.aim(this.disk, fba, Math.min(blockCount * BLOCK_FBAS, this.disk.sizeFbas - fba), RDBUF);
    return handle;
  }
}
