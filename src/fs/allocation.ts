// How much of a disk is data, for `st_blocks`. A stat never waits for the image, so this is an estimate: the last
// measurement, and the changes since. Programs use it only to decide whether to look for holes, and so any error is
// harmless but one: tar takes 0 to mean that there is nothing to read.
import { FBA_BYTES } from '../scsi/block-device.js';
import { BLOCK_BYTES } from '../sd/blocks.js';
import type { Disk } from '../sd/disk.js';

/** Whatever follows this many runs of data and holes counts as data. */
const MAX_RUNS = 1024;

export class Allocation {
  private measuredBytes = Infinity;
  private addedBytes = 0;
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
    return Math.min(Math.max(this.bytes, BLOCK_BYTES), this.disk.sizeBytes);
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
    const { dirtyBytes } = disk.stats;
    // Dirty data counts twice where it replaces data, until it has been written.
    this.isOutdated = dirtyBytes > 0;
    this.measuredBytes = (await this.dataBytesOnImage()) + dirtyBytes;
    this.addedBytes -= addedBytes;
  }

  private async dataBytesOnImage(): Promise<number> {
    const { disk } = this;
    let dataFbas = disk.sizeFbas;
    for (let fba = 0, runs = 0; fba < disk.sizeFbas && runs < MAX_RUNS; runs++) {
      const { mapped, lengthFbas } = await disk.attachedDevice().extentAt(fba);
      if (!mapped) dataFbas -= lengthFbas;
      fba += lengthFbas;
    }
    return dataFbas * FBA_BYTES;
  }
}
