import { blankMemory, mapMemory } from '../os/memory.js';
import { BLOCK_BYTES } from '../sd/blocks.js';
import { PageMemory } from '../sd/page-memory.js';

/** A dirty page as the store records it. */
export interface SealedPage {
  readonly page: number;
  readonly block: number;
  readonly mask: number;
}

/** The cache's memory, and its record of which pages are dirty. */
export interface PageStore {
  readonly memory: PageMemory;
  readonly pageCount: number;
  /** Pages below this number may be touched. It only rises. */
  readonly usablePages: number;
  /** Records, atomically, that a page holds dirty FBAs. Those must not change until it is unsealed. */
  seal(page: number, cd: number, block: number, mask: number): void;
  /** Adds the data's checksums to the latest seals. It follows by itself in a microtask. */
  completeSeals(): void;
  unseal(page: number): void;
  /** Frees the memory. A buffer that a caller has kept reads as zeros. */
  blank(): void;
}

/** Memory that dies with the process, so that there is nothing to record. */
export class VolatileStore implements PageStore {
  readonly memory: PageMemory;
  readonly usablePages: number;

  constructor(readonly pageCount: number) {
    this.memory = PageMemory.at(mapMemory(pageCount * BLOCK_BYTES), pageCount);
    this.usablePages = pageCount;
  }

  seal(): void {}

  completeSeals(): void {}

  unseal(): void {}

  blank(): void {
    blankMemory(this.memory.address, this.pageCount * BLOCK_BYTES);
  }
}
