import type { BlockDevice, Extent, Geometry, ResetScope, Segments } from './block-device.js';

/** Passes every call to another device. A layer overrides those that concern it. */
export class ForwardingDevice implements BlockDevice {
  readonly readOnly: boolean;

  constructor(protected readonly beneath: BlockDevice) {
    this.readOnly = beneath.readOnly;
  }

  get sizeBytes(): number {
    return this.beneath.sizeBytes;
  }

  get sectorBytes(): number {
    return this.beneath.sectorBytes;
  }

  get geometry(): Geometry | undefined {
    return this.beneath.geometry;
  }

  read(fba: number, data: Segments): Promise<void> {
    return this.beneath.read(fba, data);
  }

  readNow(fba: number, data: Segments): boolean {
    return this.beneath.readNow?.(fba, data) ?? false;
  }

  write(fba: number, data: Segments, durable: boolean): Promise<void> {
    return this.beneath.write(fba, data, durable);
  }

  sync(): Promise<void> {
    return this.beneath.sync();
  }

  zero(fba: number, lengthFbas: number): Promise<void> {
    return this.beneath.zero(fba, lengthFbas);
  }

  grow(sizeBytes: number): Promise<void> {
    return this.beneath.grow(sizeBytes);
  }

  extentAt(fba: number): Promise<Extent> {
    return this.beneath.extentAt(fba);
  }

  mayStillWrite(fba: number, lengthFbas: number): boolean {
    return this.beneath.mayStillWrite(fba, lengthFbas);
  }

  getCapability(name: string): number {
    return this.beneath.getCapability(name);
  }

  setCapability(name: string, value: number): void {
    this.beneath.setCapability(name, value);
  }

  reset(scope: ResetScope): Promise<void> {
    return this.beneath.reset(scope);
  }

  close(): Promise<void> {
    return this.beneath.close();
  }
}
