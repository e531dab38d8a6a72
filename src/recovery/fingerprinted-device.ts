import {
  FBA_BYTES,
  type BlockDevice,
  type Extent,
  type Geometry,
  type ResetScope,
  type Segments,
} from '../scsi/block-device.js';
import { lengthOf } from '../scsi/segments.js';
import type { FingerprintKeeper } from './fingerprint.js';

/** The device as the modules get it: every change goes through the keeper. */
export class FingerprintedDevice implements BlockDevice {
  readonly readOnly: boolean;

  constructor(
    private readonly device: BlockDevice,
    private readonly keeper: FingerprintKeeper,
  ) {
    this.readOnly = device.readOnly;
  }

  get sizeBytes(): number {
    return this.device.sizeBytes;
  }

  get sectorBytes(): number {
    return this.device.sectorBytes;
  }

  get geometry(): Geometry | undefined {
    return this.device.geometry;
  }

  read(fba: number, data: Segments): Promise<void> {
    return this.device.read(fba, data);
  }

  readNow(fba: number, data: Segments): boolean {
    return this.device.readNow?.(fba, data) ?? false;
  }

  write(fba: number, data: Segments, durable: boolean): Promise<void> {
    return this.keeper.aroundWrite(
      fba,
      lengthOf(data) / FBA_BYTES,
      durable,
      () => this.device.write(fba, data, durable),
      data,
    );
  }

  sync(): Promise<void> {
    return this.keeper.aroundSync(() => this.device.sync());
  }

  zero(fba: number, lengthFbas: number): Promise<void> {
    return this.keeper.aroundWrite(fba, lengthFbas, false, () => this.device.zero(fba, lengthFbas));
  }

  grow(sizeBytes: number): Promise<void> {
    return this.keeper.aroundGrow(sizeBytes, () => this.device.grow(sizeBytes));
  }

  extentAt(fba: number): Promise<Extent> {
    return this.device.extentAt(fba);
  }

  mayStillWrite(fba: number, lengthFbas: number): boolean {
    return this.device.mayStillWrite(fba, lengthFbas);
  }

  getCapability(name: string): number {
    return this.device.getCapability(name);
  }

  setCapability(name: string, value: number): void {
    this.device.setCapability(name, value);
  }

  reset(scope: ResetScope): Promise<void> {
    return this.device.reset(scope);
  }

  close(): Promise<void> {
    return this.device.close();
  }
}
