// A block is 4 KiB: the unit of locking and of memory. A mask has one bit for each of its eight FBAs.
import { FBA_BYTES } from '../scsi/block-device.js';

export const BLOCK_FBAS = 8;
export const BLOCK_BYTES = BLOCK_FBAS * FBA_BYTES;
export const FULL_MASK = 0xff;

export interface FbaRange {
  readonly fba: number;
  readonly lengthFbas: number;
}

/** A block's data that is not yet on its disk. Only the FBAs in `mask` mean anything. */
export interface DirtyBlock {
  readonly block: number;
  readonly mask: number;
  readonly data: Uint8Array;
}

/** All that a disk lacks. Wherever a block overlaps a zeroed range, the block is the newer. Both lists are in order. */
export interface DirtyData {
  readonly blocks: readonly DirtyBlock[];
  readonly zeros: readonly FbaRange[];
}

/** A zeroed range, with a number that no other has until it is durable. */
export interface RecordedZero extends FbaRange {
  readonly record: number;
}

export function blockOf(fba: number): number {
  return Math.floor(fba / BLOCK_FBAS);
}

/** The FBAs of `block` that lie in a range which touches it. */
export function maskOf(block: number, fba: number, lengthFbas: number): number {
  const from = Math.max(fba - block * BLOCK_FBAS, 0);
  const to = Math.min(fba + lengthFbas - block * BLOCK_FBAS, BLOCK_FBAS);
  return (1 << to) - (1 << from);
}

export function maskBytes(mask: number): number {
  if (mask === FULL_MASK) return BLOCK_BYTES;
  let bytes = 0;
  for (let rest = mask; rest !== 0; rest &= rest - 1) bytes += FBA_BYTES;
  return bytes;
}

// A mask's runs are walked with: for (let rest = mask; rest !== 0; rest = afterRun(rest))

export function runStart(mask: number): number {
  return 31 - Math.clz32(mask & -mask);
}

export function runLength(mask: number): number {
  return runStart(~(mask >> runStart(mask)));
}

export function afterRun(mask: number): number {
  return mask & (mask + (mask & -mask));
}

/** Joins the FBAs of blocks, given in order, into ranges. */
export function rangesOf(blocks: Iterable<{ block: number; mask: number }>): FbaRange[] {
  const ranges: { fba: number; lengthFbas: number }[] = [];
  for (const { block, mask } of blocks) {
    for (let rest = mask; rest !== 0; rest = afterRun(rest)) {
      const fba = block * BLOCK_FBAS + runStart(rest);
      const last = ranges.at(-1);
      if (last && last.fba + last.lengthFbas === fba) last.lengthFbas += runLength(rest);
      else ranges.push({ fba, lengthFbas: runLength(rest) });
    }
  }
  return ranges;
}

const RANGES_NAMED = 8;

export function describeRanges(ranges: readonly FbaRange[]): string {
  const named = ranges.slice(0, RANGES_NAMED).map(({ fba, lengthFbas }) => `FBA ${fba} length ${lengthFbas}`);
  return named.join(', ') + (ranges.length > RANGES_NAMED ? ` and ${ranges.length - RANGES_NAMED} more ranges` : '');
}
