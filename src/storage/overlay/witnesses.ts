import { crc32 } from 'node:zlib';
import { PAGE_BYTES } from '../loss.js';
import type { BlockReader } from '../storage.js';

const HALF = 16;

/** The CRC-32 of a base's first 16 blocks and of 16 spread up to its last whole one. Overlays store it, so it never changes. */
export async function sumOfWitnesses(read: BlockReader, sizeBytes: number): Promise<number> {
  const blockCount = Math.floor(sizeBytes / PAGE_BYTES);
  const count = Math.min(2 * HALF, blockCount);
  const data = Buffer.alloc(count * PAGE_BYTES);
  const readOne = (_: unknown, at: number): Promise<void> => {
    const block = at < HALF || count === blockCount ? at : Math.floor(((blockCount - 1) * (at - HALF + 1)) / HALF);
    return read(block, data.subarray(at * PAGE_BYTES, (at + 1) * PAGE_BYTES));
  };
  await Promise.all(Array.from({ length: count }, readOne));
  return crc32(data);
}
