// The write path. A write buffer is pages of its own, so nothing done to it touches committed data. Writing it makes
// those pages, or copies of them, the blocks' pages.
import { blockOf, maskOf, type DirtyBlock } from '../sd/blocks.js';
import { PINNABLE } from '../sd/flags.js';
import type { Handle } from '../sd/handle.js';
import { copyMasked } from '../sd/page-memory.js';
import { addressOf } from '../os/memory.js';
import type { Arena } from './arena.js';
import type { DirtySet } from './dirty-set.js';
import { NO_PAGE } from './page-pool.js';
import type { Access } from './replacement.js';
import type { Account } from './space.js';

export class Writer {
  constructor(
    private readonly arena: Arena,
    private readonly dirty: DirtySet,
    private readonly account: Account,
  ) {}

  /** There must be room. */
  takePages(handle: Handle): void {
    for (let index = 0; index < handle.blockCount; index++) handle.pages[index] = this.arena.takePage();
    this.arena.space.chargeBuffer(this.account, chargeFor(handle), handle.brief);
  }

  freePages(handle: Handle): void {
    for (let index = handle.blockCount - 1; index >= 0; index--) {
      if (handle.pages[index] !== NO_PAGE) this.arena.pool.free(handle.pages[index]);
    }
    this.arena.space.chargeBuffer(this.account, -chargeFor(handle), handle.brief);
    this.arena.space.wake();
  }

  /** Copies in all that a read buffer covers. */
  load(handle: Handle, source: Handle): void {
    const { memory } = this.arena;
    for (let index = 0; index < source.blockCount; index++) {
      const block = source.firstBlock + index;
      const to = memory.addressOf(handle.pages[block - handle.firstBlock]);
      copyMasked(to, memory.addressOf(source.pages[index]), maskOf(block, source.fba, source.lengthFbas));
    }
  }

  /** Unless the buffer is brief, there must be room for a copy of each page. */
  commit(handle: Handle, fba: number, lengthFbas: number, flags: number, access: Access, seenBlocks: number): void {
    const pinnable = (flags & PINNABLE) !== 0;
    const first = blockOf(fba);
    // Backwards, so that the old pages come off the free stack in ascending order, and runs stay contiguous.
    for (let block = blockOf(fba + lengthFbas - 1); block >= first; block--) {
      const index = block - handle.firstBlock;
      const mask = maskOf(block, fba, lengthFbas);
      let page = handle.pages[index];
      if (handle.brief) handle.pages[index] = NO_PAGE;
      else page = this.copyOf(this.arena.memory.addressOf(page), mask);
      this.dirty.commit(block, page, mask, pinnable, access, block - first < seenBlocks);
    }
  }

  /** There must be room. */
  restore({ block, mask, data }: DirtyBlock): void {
    this.dirty.commit(block, this.copyOf(addressOf(data), mask), mask, true, 'random', false);
  }

  private copyOf(address: number, mask: number): number {
    const page = this.arena.takePage();
    copyMasked(this.arena.memory.addressOf(page), address, mask);
    return page;
  }
}

/** A buffer that is not brief has as many pages again in reserve, so that it can always be read and written. */
export function chargeFor(handle: Handle): number {
  return handle.brief ? handle.blockCount : 2 * handle.blockCount;
}
