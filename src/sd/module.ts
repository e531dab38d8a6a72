// What the `sd` layer asks of the parts that plug into it.
import type { BlockDevice } from '../scsi/block-device.js';
import type { DiskIo } from './disk-io.js';
import type { Disk } from './disk.js';

export interface SdModule {
  /** The longest buffer that leaves room for others. */
  readonly comfortableFbas: number;
  attach(disk: Disk, device: BlockDevice): DiskIo;
  /** Does now what writes have left to a microtask. */
  catchUp?(): void;
}

/** Answers for a disk's dirty data from before its attach until after its detach. */
export interface DirtyDataKeeper {
  /** Connects the storage, brings it up to date with what earlier owners left, and calls `begin`. */
  take(disk: Disk, begin: (device: BlockDevice) => DiskIo): Promise<void>;
  /** Finds another keeper for the dirty data of a disk that is being detached, or returns false. */
  handOver(disk: Disk): Promise<boolean>;
  /** Saves the disk's dirty data for its next attach, and says where. */
  save(disk: Disk): string;
  /** Closes the storage. Its module has let go. */
  release(disk: Disk): Promise<void>;
  /** Others who want the disks may wait for them from now on. */
  beginShutdown(): void;
  /** No disk is attached any more, but those whose data could not be saved. */
  shutdown(): Promise<void>;
}

/** A pair's part in the library's opening, closing and shutting down. */
export interface Partner {
  opened(disk: Disk): Promise<void>;
  closed(disk: Disk): void;
  /** Leaves the pair, with `retireDisks` as the middle step. */
  leave(retireDisks: () => Promise<void>): Promise<void>;
}
