import { FBA_BYTES, type BlockDevice, type Segments } from '../scsi/block-device.js';
import { ForwardingDevice } from '../scsi/forwarding-device.js';
import { lengthOf } from '../scsi/segments.js';
import type { FingerprintKeeper } from './fingerprint.js';

/** The image as all who write get it: every change goes through the keeper. */
export class FingerprintedDevice extends ForwardingDevice {
  constructor(
    image: BlockDevice,
    private readonly keeper: FingerprintKeeper,
  ) {
    super(image);
  }

  override write(fba: number, data: Segments, durable: boolean): Promise<void> {
    const write = (): Promise<void> => this.beneath.write(fba, data, durable);
    return this.keeper.aroundWrite(fba, lengthOf(data) / FBA_BYTES, durable, write, data);
  }

  override sync(): Promise<void> {
    return this.keeper.aroundSync(() => this.beneath.sync());
  }

  override zero(fba: number, lengthFbas: number): Promise<void> {
    return this.keeper.aroundWrite(fba, lengthFbas, false, () => this.beneath.zero(fba, lengthFbas));
  }

  override grow(sizeBytes: number): Promise<void> {
    return this.keeper.aroundGrow(sizeBytes, () => this.beneath.grow(sizeBytes));
  }
}
