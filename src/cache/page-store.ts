import { blankMemory, mapMemory } from '../os/memory.js';
import { BLOCK_BYTES, type RecordedZero } from '../sd/blocks.js';
import { PageMemory } from '../sd/page-memory.js';

/** A dirty page as the store records it. */
export interface SealedPage {
  readonly page: number;
  readonly block: number;
  readonly mask: number;
}

/** One disk's dirty data as the store records it. */
export interface Sealed {
  readonly pages: readonly SealedPage[];
  readonly zeros: readonly RecordedZero[];
}

export const NOTHING_SEALED: Sealed = { pages: [], zeros: [] };

const MAX_ZERO_RECORDS = 4096;

/** How many zeroed ranges a cache of this size keeps. */
export function zeroCountFor(pageCount: number): number {
  return Math.min(pageCount >> 3, MAX_ZERO_RECORDS);
}

/** The cache's memory, and its record of which pages are dirty and which ranges are zeroed. */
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
  /** The number of records for zeroed ranges. A store of version 1 has none. */
  readonly zeroCount: number;
  /** Fills a free record, atomically. */
  sealZero(cd: number, zero: RecordedZero): void;
  unsealZero(record: number): void;
  /** Frees the memory. A buffer that a caller has kept reads as zeros. */
  blank(): void;
}

/** Memory that dies with the process, so that there is nothing to record. */
export class VolatileStore implements PageStore {
  readonly memory: PageMemory;
  readonly usablePages: number;
  readonly zeroCount: number;

  constructor(readonly pageCount: number) {
    this.memory = PageMemory.at(mapMemory(pageCount * BLOCK_BYTES), pageCount);
    this.usablePages = pageCount;
    this.zeroCount = zeroCountFor(pageCount);
  }

  seal(): void {}

  completeSeals(): void {}

  unseal(): void {}

  sealZero(): void {}

  unsealZero(): void {}

  blank(): void {
    blankMemory(this.memory.address, this.pageCount * BLOCK_BYTES);
  }
}
