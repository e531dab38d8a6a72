import { SdbcError, type ErrnoCode } from '../os/errors.js';

/** An FBA is a 512-byte block address, whatever the sector size of the device. */
export const FBA_BYTES = 512;

/** Scatter-gather memory. Each segment is a whole number of FBAs. */
export type Segments = readonly Uint8Array[];

export interface Geometry {
  readonly cylinders: number;
  readonly heads: number;
  readonly sectors: number;
}

export interface Extent {
  /** False for a hole, which reads as zeros. */
  readonly mapped: boolean;
  readonly lengthFbas: number;
}

export type ResetScope = 'lun' | 'target' | 'bus';

/** A transfer that timed out while its adapter may still touch the memory that it was given. */
export class AbandonedTransfer extends SdbcError {
  constructor(
    code: ErrnoCode,
    message: string,
    /** Until this resolves the memory must be neither changed nor reused. It never rejects. */
    readonly released: Promise<void>,
  ) {
    super(code, message);
  }
}

/**
 * A disk as the target driver presents it: any FBA range of any length works, and any number of calls may be
 * under way. Failures are SdbcErrors with the errno of the storage. When a call settles, the device has finished
 * with its memory, unless it rejects with AbandonedTransfer.
 */
export interface BlockDevice {
  /** Exact: the last FBA may be partial. Past this, reads give zeros and writes are dropped. */
  readonly sizeBytes: number;
  readonly sectorBytes: number;
  readonly readOnly: boolean;
  readonly geometry: Geometry | undefined;

  read(fba: number, data: Segments): Promise<void>;
  /** @internal A read that needs no waiting. After false, `data` may hold anything, and `read` tells why. */
  readNow?(fba: number, data: Segments): boolean;
  /** With `durable` (force unit access), resolves only when this write would survive a power cut. */
  write(fba: number, data: Segments, durable: boolean): Promise<void>;
  /**
   * Makes every finished write and zero durable. If any since the last sync may have been lost (the storage's
   * own flush failed, its server went away), then a sync or a durable write rejects, and the caller writes them again.
   */
  sync(): Promise<void>;
  /** Afterwards the range reads as zeros. It becomes a hole where the storage has holes. */
  zero(fba: number, lengthFbas: number): Promise<void>;
  /** The run of data or of hole that starts at `fba`: at least one FBA, and data when in doubt. */
  extentAt(fba: number): Promise<Extent>;
  /** Durable when it resolves. The new part reads as zeros. */
  grow(sizeBytes: number): Promise<void>;

  /** Whether a write to this range that timed out may yet land. */
  mayStillWrite(fba: number, lengthFbas: number): boolean;

  /** -1 for a capability that is not defined. */
  getCapability(name: string): number;
  /** Takes effect for later calls. Throws EPERM if it is not variable, EINVAL if the value is refused. */
  setCapability(name: string, value: number): void;
  reset(scope: ResetScope): Promise<void>;

  /** Detaches the driver and the adapter, and closes the storage. It does not wait for hung commands. */
  close(): Promise<void>;
}
