// What lies between a module and its image, on a local disk: the write log, and beneath it the cache directory.
//
// A layer is above the image's fingerprint, so witnesses are always read from the image itself, and the layer's own writes
// are known for ours. It is above the SCSI driver too, so a command that times out concerns the image alone.
import type { LocalFiles } from '../../os/local-files.js';
import type { BlockDevice } from '../../scsi/block-device.js';
import type { Disk } from '../../sd/disk.js';
import type { FingerprintKeeper } from '../fingerprint.js';
import type { Judge } from '../judge.js';
import type { RecoveryOptions } from '../options.js';

export interface LayerContext {
  readonly disk: Disk;
  /** For checks alone: what is written here is not known for ours. */
  readonly image: BlockDevice;
  /** Where the layer reads and writes. */
  readonly beneath: BlockDevice;
  readonly keeper: FingerprintKeeper;
  readonly judge: Judge;
  readonly options: RecoveryOptions;
  readonly files: LocalFiles;
  /** Whether a pair shares the disk, so that another node may have written it. */
  readonly isShared: boolean;
}

/** Opening one, with the image's lock held, writes nothing to the image. The calls then come in this order. */
export interface Layer {
  readonly device: BlockDevice;
  /** All that was left for the disk has been judged, so the image may be written. It is left out if the attach fails. */
  start?(): Promise<void>;
  /** The module has let go, and the image is about to be closed. It must not wait for an image that hangs. */
  stop(): Promise<void>;
  /** The image is closed and its fingerprint final, unless a write that hangs may still land. It never rejects. */
  close(isAtRest: boolean): Promise<void>;
}

/** Gives nothing if the disk has no use for the layer. */
export type OpenLayer = (context: LayerContext) => Promise<Layer | undefined>;
