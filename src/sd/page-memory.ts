import { addressOf, copyMemory, viewMemory } from '../os/memory.js';
import { FBA_BYTES } from '../scsi/block-device.js';
import { afterRun, BLOCK_BYTES, runLength, runStart } from './blocks.js';

// Node 20 caps one array at 4 GiB, so a large arena is seen through several.
const VIEW_BYTES = 2 ** 30;

/** Contiguous memory, cut into numbered pages of one block each. */
export class PageMemory {
  private constructor(
    readonly address: number,
    private readonly views: readonly ArrayBuffer[],
  ) {}

  static at(address: number, pageCount: number): PageMemory {
    const views: ArrayBuffer[] = [];
    for (let at = 0, bytes = pageCount * BLOCK_BYTES; at < bytes; at += VIEW_BYTES) {
      views.push(viewMemory(address + at, Math.min(VIEW_BYTES, bytes - at)));
    }
    return new PageMemory(address, views);
  }

  /** Memory that the garbage collector frees. */
  static allocate(pageCount: number): PageMemory {
    const bytes = new Uint8Array(pageCount * BLOCK_BYTES);
    return new PageMemory(addressOf(bytes), [bytes.buffer]);
  }

  addressOf(page: number): number {
    return this.address + page * BLOCK_BYTES;
  }

  /** Whether a slice that ends at this offset may be lengthened. */
  continuesAt(offset: number): boolean {
    return offset % VIEW_BYTES !== 0;
  }

  slice(offset: number, lengthBytes: number): Uint8Array {
    return new Uint8Array(this.views[Math.floor(offset / VIEW_BYTES)], offset % VIEW_BYTES, lengthBytes);
  }

  page(page: number): Uint8Array {
    return this.slice(page * BLOCK_BYTES, BLOCK_BYTES);
  }
}

/** Copies the FBAs in `mask` from one block's memory to another's. */
export function copyMasked(toAddress: number, fromAddress: number, mask: number): void {
  for (let rest = mask; rest !== 0; rest = afterRun(rest)) {
    const at = runStart(rest) * FBA_BYTES;
    copyMemory(toAddress + at, fromAddress + at, runLength(rest) * FBA_BYTES);
  }
}
