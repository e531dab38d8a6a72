// The holes that lie ahead of a disk's streams. A read within one is shown zeros, and takes no trip and no page.
import type { BlockDevice } from '../scsi/block-device.js';
import { BLOCK_FBAS, blockOf } from '../sd/blocks.js';
import type { Disk } from '../sd/disk.js';
import type { Handle } from '../sd/handle.js';
import { PageMemory } from '../sd/page-memory.js';
import { formatOfIdentity } from '../storage/qemu/formats.js';

const MAX_RUNS = 32;
/** A read that crosses a hole's edge needs pages for all of its blocks. So this much within the edge is still read ahead. */
const EDGE_BLOCKS = 256;
const LOOK_AHEAD_BLOCKS = 8192;
const ZERO_PAGES = 256;

/** Never written, so the host gives it no memory. */
const ZEROS = PageMemory.allocate(ZERO_PAGES);

/** Whole blocks, and `end` is past the last. */
interface Run {
  readonly first: number;
  readonly end: number;
  readonly isHole: boolean;
}

export function showsZeros(handle: Handle): boolean {
  return handle.memory === ZEROS;
}

export class Holes {
  /** Oldest first. */
  private runs: Run[] = [];
  private isAsking = false;
  private hasChanged = false;
  /** Only a format's tables are asked. qemu keeps them in memory, so nobody else can be writing such an image. */
  readonly areSought: boolean;

  constructor(
    private readonly disk: Disk,
    private readonly device: BlockDevice,
  ) {
    this.areSought = formatOfIdentity(disk.info.identity) !== 'raw';
  }

  /** Gives a read buffer its memory, if it lies within a hole. Its holder must be one that never writes to it. */
  show(handle: Handle): boolean {
    if (!this.covers(handle.firstBlock, handle.firstBlock + handle.blockCount)) return false;
    handle.memory = ZEROS;
    for (let index = 0; index < handle.blockCount; index++) handle.pages[index] = index % ZERO_PAGES;
    return true;
  }

  /** Whether no read of this block will need a page for it. */
  spares(block: number): boolean {
    return this.covers(block - EDGE_BLOCKS, block + EDGE_BLOCKS);
  }

  /** Starts to learn what lies ahead of a stream that has got to this block. */
  lookAhead(from: number): void {
    // The image calls a range a hole until the data for it has arrived.
    if (this.isAsking || this.disk.stats.dirtyBytes > 0) return;
    const end = Math.min(from + LOOK_AHEAD_BLOCKS, blockOf(this.disk.sizeFbas));
    let block = from;
    for (let run; block < end && (run = this.runAt(block));) block = run.end;
    if (block < end) void this.ask(block);
  }

  noteChange(fba: number, lengthFbas: number): void {
    this.hasChanged = true;
    if (this.runs.length === 0) return;
    const [first, last] = [blockOf(fba), blockOf(fba + lengthFbas - 1)];
    const isTouched = (run: Run): boolean => run.isHole && run.first <= last && first < run.end;
    if (this.runs.some(isTouched)) this.runs = this.runs.filter((run) => !isTouched(run));
  }

  private covers(first: number, end: number): boolean {
    for (const run of this.runs) if (run.isHole && run.first <= first && end <= run.end) return true;
    return false;
  }

  private runAt(block: number): Run | undefined {
    return this.runs.find(({ first, end }) => first <= block && block < end);
  }

  private async ask(first: number): Promise<void> {
    this.isAsking = true;
    this.hasChanged = false;
    const { mapped, lengthFbas } = await this.device
      .extentAt(first * BLOCK_FBAS)
      .catch(() => ({ mapped: true, lengthFbas: LOOK_AHEAD_BLOCKS * BLOCK_FBAS }));
    this.isAsking = false;
    const blocks = blockOf(lengthFbas);
    // Short runs count as data, so that an image of many is asked about seldom.
    const isHole = !mapped && !this.hasChanged && blocks >= EDGE_BLOCKS;
    this.runs.push({ first, end: first + Math.max(blocks, EDGE_BLOCKS), isHole });
    if (this.runs.length > MAX_RUNS) this.runs.shift();
  }
}
