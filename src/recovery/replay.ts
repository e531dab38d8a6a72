import { FBA_BYTES, type BlockDevice } from '../scsi/block-device.js';
import { afterRun, BLOCK_FBAS, maskBytes, maskOf, runLength, runStart, type DirtyBlock } from '../sd/blocks.js';
import { fbasFor } from '../sd/handle.js';
import { forEachConcurrently, type Transfer } from '../sd/transfers.js';

const MAX_TRANSFER_FBAS = 2048;
const CONCURRENT_WRITES = 32;

export function bytesOf(blocks: readonly DirtyBlock[]): number {
  return blocks.reduce((sum, { mask }) => sum + maskBytes(mask), 0);
}

/** The size of the smallest image that has a place for all of them. Its last FBA may be partial. */
export function leastSizeFor(blocks: readonly Pick<DirtyBlock, 'block' | 'mask'>[]): number {
  const lastFbaOf = (block: number, mask: number): number => block * BLOCK_FBAS + 31 - Math.clz32(mask);
  return blocks.reduce((least, { block, mask }) => Math.max(least, lastFbaOf(block, mask) * FBA_BYTES + 1), 0);
}

/** Leaves out what lies past the end of the device. */
export function clipped(blocks: readonly DirtyBlock[], device: BlockDevice): DirtyBlock[] {
  const sizeFbas = fbasFor(device.sizeBytes);
  return blocks
    .filter(({ block }) => block * BLOCK_FBAS < sizeFbas)
    .map((dirty) => ({ ...dirty, mask: dirty.mask & maskOf(dirty.block, 0, sizeFbas) }))
    .filter(({ mask }) => mask !== 0);
}

/** Writes blocks, given in order, durably. Doing it twice does no harm. */
export async function replay(
  blocks: readonly DirtyBlock[],
  device: BlockDevice,
  onWritten: (bytes: number) => void,
): Promise<void> {
  const transfers: Transfer[] = [];
  for (const { block, mask, data } of blocks) {
    for (let rest = mask; rest !== 0; rest = afterRun(rest)) {
      const fba = block * BLOCK_FBAS + runStart(rest);
      let last = transfers.at(-1);
      if (!last || last.fba + last.lengthFbas !== fba || last.lengthFbas >= MAX_TRANSFER_FBAS) {
        transfers.push((last = { fba, lengthFbas: 0, segments: [] }));
      }
      last.segments.push(data.subarray(runStart(rest) * FBA_BYTES, (runStart(rest) + runLength(rest)) * FBA_BYTES));
      last.lengthFbas += runLength(rest);
    }
  }
  await forEachConcurrently(transfers, CONCURRENT_WRITES, async ({ fba, lengthFbas, segments }) => {
    await device.write(fba, segments, false);
    onWritten(lengthFbas * FBA_BYTES);
  });
  await device.sync();
}
