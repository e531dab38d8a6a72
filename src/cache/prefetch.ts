import { BLOCK_FBAS, blockOf } from '../sd/blocks.js';
import type { Disk } from '../sd/disk.js';
import { RDBUF } from '../sd/flags.js';
import { Handle } from '../sd/handle.js';
import { forEachConcurrently } from '../sd/transfers.js';
import type { Reader } from './reader.js';
import type { Account, Space } from './space.js';

const MAX_CHUNK_BLOCKS = 256;
const CONCURRENT_PREFETCHES = 8;

export class Prefetcher {
  constructor(
    private readonly space: Space,
    private readonly disk: Disk,
    private readonly reader: Reader,
    private readonly account: Account,
  ) {}

  /** Loads a range, or as much of its start as the cache holds, to stay. */
  async prefetch(fba: number, lengthFbas: number): Promise<void> {
    const { capacity } = this.space;
    const chunk = Math.min(MAX_CHUNK_BLOCKS, capacity >> 6);
    const first = blockOf(fba);
    const end = Math.min(blockOf(fba + lengthFbas - 1) + 1, first + capacity);
    const starts = Array.from({ length: Math.ceil((end - first) / chunk) }, (_, index) => first + index * chunk);
    await forEachConcurrently(starts, CONCURRENT_PREFETCHES, (block) => {
      const blockCount = Math.min(chunk, end - block);
      return this.disk.locks.holding(block, block + blockCount - 1, () => this.load(block * BLOCK_FBAS, blockCount));
    });
  }

  private async load(fba: number, blockCount: number): Promise<void> {
    const { disk, reader } = this;
    if (reader.stopped) throw disk.notAttached();
    const handle = Handle.brief();
    handle.aim(disk, fba, Math.min(blockCount * BLOCK_FBAS, disk.sizeFbas - fba), RDBUF);
    await this.space.whenRoom(this.account, handle.blockCount, 'read', () => reader.hold(handle, 'wanted', 0));
    await reader.fill(handle, fba, handle.lengthFbas).finally(() => reader.letGo(handle));
  }
}
