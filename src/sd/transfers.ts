import { FBA_BYTES } from '../scsi/block-device.js';
import { afterRun, BLOCK_BYTES, BLOCK_FBAS, runLength, runStart } from './blocks.js';
import type { PageMemory } from './page-memory.js';

/** Neighbouring FBAs that go to or from the disk in one call. */
export interface Transfer {
  readonly fba: number;
  lengthFbas: number;
  readonly segments: Uint8Array[];
}

/** Merges blocks, added in ascending order, into as few transfers and memory segments as it can. */
export class TransferBuilder {
  private readonly transfers: Transfer[] = [];
  private current: Transfer | undefined;
  private segmentStart = 0;
  private segmentEnd = 0;

  constructor(
    private readonly memory: PageMemory,
    private readonly maxFbas = Infinity,
  ) {}

  add(block: number, mask: number, page: number): void {
    for (let rest = mask; rest !== 0; rest = afterRun(rest)) {
      const start = runStart(rest);
      this.addRun(block * BLOCK_FBAS + start, runLength(rest), page * BLOCK_BYTES + start * FBA_BYTES);
    }
  }

  finish(): Transfer[] {
    this.endSegment();
    return this.transfers;
  }

  private addRun(fba: number, lengthFbas: number, offset: number): void {
    let transfer = this.current;
    if (!transfer || transfer.fba + transfer.lengthFbas !== fba || transfer.lengthFbas + lengthFbas > this.maxFbas) {
      this.endSegment();
      this.transfers.push((this.current = transfer = { fba, lengthFbas: 0, segments: [] }));
    } else if (offset !== this.segmentEnd || !this.memory.continuesAt(offset)) {
      this.endSegment();
    }
    if (this.segmentStart === this.segmentEnd) this.segmentStart = offset;
    this.segmentEnd = offset + lengthFbas * FBA_BYTES;
    transfer.lengthFbas += lengthFbas;
  }

  private endSegment(): void {
    if (this.segmentStart === this.segmentEnd) return;
    this.current?.segments.push(this.memory.slice(this.segmentStart, this.segmentEnd - this.segmentStart));
    this.segmentStart = this.segmentEnd;
  }
}

/** Runs `action` on every item, at most `width` at a time. After a failure it starts no more, and waits for the rest. */
export async function forEachConcurrently<Item>(
  items: readonly Item[],
  width: number,
  action: (item: Item) => Promise<void>,
): Promise<void> {
  let next = 0;
  const failures: unknown[] = [];
  const work = async (): Promise<void> => {
    try {
      while (next < items.length && failures.length === 0) await action(items[next++]);
    } catch (error) {
      failures.push(error);
    }
  };
  await Promise.all(Array.from({ length: Math.min(width, items.length) }, work));
  if (failures.length > 0) throw failures[0];
}
