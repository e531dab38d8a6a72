// How much of a disk is data, for `st_blocks`. A stat never waits for the image, so this is an estimate: the last
// measurement, and the changes since. Programs use it only to decide whether to look for holes, and so any error is
// harmless but one: tar takes 0 to mean that there is nothing to read.
import { FBA_BYTES } from '../scsi/block-device.js';
import { BLOCK_BYTES, type FbaRange } from '../sd/blocks.js';
import type { Disk } from '../sd/disk.js';
import { endOf, fbasIn, unionOf } from '../sd/ranges.js';
import { isRemote } from '../storage/kinds.js';
import { imagePathOf } from '../storage/overlay/overlay.js';

/** Whatever follows this many runs of data and holes counts as data. */
const MAX_RUNS = 1024;
/** And what follows this much data on a server, since a format's tables for it are fetched just for this. */
const MAX_REMOTE_DATA_FBAS = 2 ** 33 / FBA_BYTES;

export class Allocation {
  private measuredBytes = Infinity;
  private addedBytes = 0;
  /** As last measured: the holes that the image has or is about to get, and the data that had yet to reach it. */
  private holes: [start: number, end: number][] = [];
  private dirtyBytes = 0;
  private isOutdated = false;
  private measuring: Promise<void> | undefined;

  constructor(private readonly disk: Disk) {}

  noteData(lengthBytes: number): void {
    this.addedBytes += lengthBytes;
    this.isOutdated = true;
  }

  noteHole(lengthBytes: number): void {
    this.addedBytes = Math.max(this.bytes - lengthBytes, 0) - Math.min(this.measuredBytes, this.disk.sizeBytes);
    this.isOutdated = true;
  }

  /** After changes, it starts a measurement for the next caller. */
  estimate(): number {
    if (this.isOutdated) void this.measure();
    // Until the first measurement has ended, programs had better look for holes.
    const isUnknown = this.measuring !== undefined && this.measuredBytes === Infinity;
    return Math.min(Math.max(this.bytes - (isUnknown ? BLOCK_BYTES : 0), BLOCK_BYTES), this.disk.sizeBytes);
  }

  /** For a part of the disk. Where the data has gone that was written since the measurement is not known. */
  estimateWithin(start: number, lengthBytes: number): number {
    let bytes = lengthBytes + this.dirtyBytes + Math.max(this.addedBytes, 0);
    for (const [from, to] of this.holes)
      bytes -= Math.max(Math.min(to, start + lengthBytes) - Math.max(from, start), 0);
    return Math.min(Math.max(bytes, BLOCK_BYTES), lengthBytes);
  }

  /** Never rejects: after a failure the estimate stays what it was. */
  measure(): Promise<void> {
    return (this.measuring ??= this.measureNow()
      .catch(() => {})
      .finally(() => (this.measuring = undefined)));
  }

  private get bytes(): number {
    return Math.min(this.measuredBytes + this.addedBytes, this.disk.sizeBytes);
  }

  private async measureNow(): Promise<void> {
    const { addedBytes, disk } = this;
    const zeros = disk.io?.dirtyZeros() ?? [];
    const dirtyBytes = disk.io?.dirtyDataBytes ?? 0;
    // Dirty data counts twice where it replaces data, until it has been written.
    this.isOutdated = disk.stats.dirtyBytes > 0;
    const imageBytes = disk.sizeFbas * FBA_BYTES;
    const holes = unionOf([...(await this.holesOfImage()), ...zeros]);
    this.holes = holes.map((hole) => [hole.fba * FBA_BYTES, endOf(hole) * FBA_BYTES]);
    this.dirtyBytes = dirtyBytes;
    this.measuredBytes = imageBytes + dirtyBytes - fbasIn(holes) * FBA_BYTES;
    this.addedBytes -= addedBytes;
  }

  private async holesOfImage(): Promise<FbaRange[]> {
    const { disk } = this;
    const holes: FbaRange[] = [];
    let dataFbasLeft = isRemote(imagePathOf(disk.storage)) ? MAX_REMOTE_DATA_FBAS : Infinity;
    for (let fba = 0, runs = 0; fba < disk.sizeFbas && runs < MAX_RUNS && dataFbasLeft > 0; runs++) {
      const { mapped, lengthFbas } = await disk.attachedDevice().extentAt(fba);
      if (mapped) dataFbasLeft -= lengthFbas;
      else holes.push({ fba, lengthFbas });
      fba += lengthFbas;
    }
    return holes;
  }
}
