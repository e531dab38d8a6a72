import type { Segments } from '../scsi/block-device.js';

export interface MediumLimits {
  /** The least that it can move: a power of two from 512 up. */
  readonly sectorBytes: number;
  readonly maxTransferBytes: number;
  readonly maxSegments: number;
  /** The most that one `zero` is given: little enough to end well within the command timeout. */
  readonly maxZeroBytes: number;
  /** How many calls may be under way. The rest wait in the adapter, where they can be aborted. */
  readonly maxConcurrent: number;
}

/**
 * Byte-addressed storage, which MediumAdapter presents as a SCSI disk. Ranges are never empty, lie within
 * `sizeBytes`, and are whole sectors except at its end. A failure carries its errno as `code`.
 *
 * A call settles only when it has finished with its memory, and can no longer change the storage.
 */
export interface Medium {
  readonly sizeBytes: number;
  readonly readOnly: boolean;
  readonly limits: MediumLimits;

  read(offsetBytes: number, data: Segments): Promise<void>;
  /** A read that needs no waiting. After false, `read` is called. */
  tryRead?(offsetBytes: number, data: Segments): boolean;
  /** With `fua`, durable when it resolves. */
  write(offsetBytes: number, data: Segments, fua: boolean): Promise<void>;
  /** If finished writes may have been lost, this or a `fua` write rejects, at least once. */
  sync(): Promise<void>;
  /** Without it, or when it rejects with ENOTSUP, the driver writes zeros. */
  zero?(offsetBytes: number, lengthBytes: number): Promise<void>;
  /** The run of data, or of hole that reads as zeros, that starts here. Used only beside `zero`. */
  extent?(offsetBytes: number): Promise<{ mapped: boolean; lengthBytes: number }>;
  /** To a larger size, durably. The new part reads as zeros, and `sizeBytes` follows. */
  grow?(sizeBytes: number): Promise<void>;
  /** Asks the calls under way to stop. Each that does rejects with ECANCELED, and may be made again. */
  cancel?(): void;
  /** Starts afresh, as by reconnecting. Calls that it stops reject with ECANCELED. */
  reset?(): Promise<void>;
  /** Called once, with no call under way. */
  close(): Promise<void>;
}
