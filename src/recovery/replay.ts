import type { Clock } from '../os/clock.js';
import { FBA_BYTES, type BlockDevice } from '../scsi/block-device.js';
import {
  afterRun,
  BLOCK_FBAS,
  maskBytes,
  maskOf,
  runLength,
  runStart,
  type DirtyBlock,
  type DirtyData,
  type FbaRange,
} from '../sd/blocks.js';
import { fbasFor } from '../sd/handle.js';
import { endOf, fbasIn, unionOf, without } from '../sd/ranges.js';
import { forEachConcurrently, type Transfer } from '../sd/transfers.js';
import { zeroInSteps } from '../sd/zeroing.js';

const MAX_TRANSFER_FBAS = 2048;
const CONCURRENT_WRITES = 32;

export const NO_DATA: DirtyData = { blocks: [], zeros: [] };

export function bytesOf({ blocks, zeros }: DirtyData): number {
  return blocks.reduce((sum, { mask }) => sum + maskBytes(mask), fbasIn(zeros) * FBA_BYTES);
}

/** The size of the smallest image that has a place for all of them. Its last FBA may be partial. */
export function leastSizeFor(
  blocks: readonly Pick<DirtyBlock, 'block' | 'mask'>[],
  zeros: readonly FbaRange[],
): number {
  const ends = [...blocks.map(({ block, mask }) => block * BLOCK_FBAS + 32 - Math.clz32(mask)), ...zeros.map(endOf)];
  return ends.reduce((least, endFba) => Math.max(least, (endFba - 1) * FBA_BYTES + 1), 0);
}

/** Of data that agrees where it overlaps. */
export function merged(parts: readonly DirtyData[]): DirtyData {
  const blocks = new Map(parts.flatMap((part) => part.blocks.map((dirty) => [dirty.block, dirty] as const)));
  return {
    blocks: [...blocks.values()].sort((a, b) => a.block - b.block),
    zeros: unionOf(parts.flatMap(({ zeros }) => zeros)),
  };
}

/** Leaves out what lies past the end of the device. */
export function clipped({ blocks, zeros }: DirtyData, device: BlockDevice): DirtyData {
  const sizeFbas = fbasFor(device.sizeBytes);
  return {
    blocks: blocks
      .filter(({ block }) => block * BLOCK_FBAS < sizeFbas)
      .map((dirty) => ({ ...dirty, mask: dirty.mask & maskOf(dirty.block, 0, sizeFbas) }))
      .filter(({ mask }) => mask !== 0),
    zeros: zeros.flatMap((range) => without(range, [{ fba: sizeFbas, lengthFbas: Infinity }])),
  };
}

/** Zeroes the ranges and then writes the blocks, durably. Doing it twice does no harm. */
export async function replay(
  { blocks, zeros }: DirtyData,
  device: BlockDevice,
  clock: Clock,
  onWritten: (bytes: number) => void,
): Promise<void> {
  await forEachConcurrently(zeros, CONCURRENT_WRITES, (range) =>
    zeroInSteps(device, range, clock, (lengthFbas) => onWritten(lengthFbas * FBA_BYTES)),
  );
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
