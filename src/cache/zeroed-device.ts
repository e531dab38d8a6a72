import { FBA_BYTES, type BlockDevice, type Segments } from '../scsi/block-device.js';
import { ForwardingDevice } from '../scsi/forwarding-device.js';
import { lengthOf } from '../scsi/segments.js';
import type { FbaRange } from '../sd/blocks.js';
import { endOf, unionOf, without } from '../sd/ranges.js';
import type { ZeroSet } from './zero-set.js';

/** The disk as it reads once the zeroed ranges have reached it. A read that lies within them makes no trip. */
export class ZeroedDevice extends ForwardingDevice {
  constructor(
    device: BlockDevice,
    private readonly zeros: ZeroSet,
  ) {
    super(device);
  }

  override read(fba: number, data: Segments): Promise<void> {
    if (this.zeros.isEmpty) return this.beneath.read(fba, data);
    // Looked up first: a range may become durable, and be forgotten, after the disk has read what was there.
    const { zeroed, isWhole } = this.zeroedIn(fba, data);
    return (isWhole ? Promise.resolve() : this.beneath.read(fba, data)).then(() => blank(fba, data, zeroed));
  }

  override readNow(fba: number, data: Segments): boolean {
    if (this.zeros.isEmpty) return super.readNow(fba, data);
    const { zeroed, isWhole } = this.zeroedIn(fba, data);
    if (!isWhole && !super.readNow(fba, data)) return false;
    blank(fba, data, zeroed);
    return true;
  }

  private zeroedIn(fba: number, data: Segments): { zeroed: FbaRange[]; isWhole: boolean } {
    const range = { fba, lengthFbas: lengthOf(data) / FBA_BYTES };
    const zeroed = unionOf(this.zeros.overlapping(range));
    return { zeroed, isWhole: without(range, zeroed).length === 0 };
  }
}

function blank(fba: number, data: Segments, ranges: readonly FbaRange[]): void {
  for (const segment of data) {
    const offsetOf = (at: number): number => Math.max(at - fba, 0) * FBA_BYTES;
    for (const range of ranges) segment.fill(0, offsetOf(range.fba), offsetOf(endOf(range)));
    fba += segment.length / FBA_BYTES;
  }
}
