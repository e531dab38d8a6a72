// What an attached disk's calls go to. The `sd` layer has checked the arguments and holds the range lock.
import type { SdbcError } from '../os/errors.js';
import type { DirtyBlock, DirtyData, FbaRange, RecordedZero } from './blocks.js';
import type { Status } from './flags.js';
import type { Handle } from './handle.js';
import type { Awaitable } from './interface.js';

/** One module's hold on one attached disk. */
export interface DiskIo {
  /** Set while the disk has lost or refused data. New writes fail with it. */
  readonly failure: SdbcError | undefined;
  /** Rises whenever the disk finishes a write or a sync. */
  readonly progress: number;
  /** The part of the disk's `dirtyBytes` that is not zeroed ranges. */
  readonly dirtyDataBytes: number;
  /** Whether a brief buffer's write completes at once. */
  readonly absorbsWrites: boolean;

  /** Gives the handle its memory if that takes no waiting; otherwise changes nothing. */
  allocNow(handle: Handle): boolean;
  /** As `allocNow`, for a read buffer that is not cached but that the disk can fill without waiting. */
  loadNow?(handle: Handle): boolean;
  alloc(handle: Handle): Promise<void>;
  read(handle: Handle, fba: number, lengthFbas: number): Awaitable<Status>;
  /** `flags` include the hints in force. */
  write(handle: Handle, fba: number, lengthFbas: number, flags: number): Awaitable<Status>;
  free(handle: Handle): void;

  flush(): Promise<void>;
  /** Zeroes a range, which becomes a hole. As with a write, only a flush makes that durable for certain. */
  punch(fba: number, lengthFbas: number): Promise<void>;
  grow(sizeBytes: number): Promise<void>;
  /** Loads a range into the cache. It takes its own locks. */
  prefetch(fba: number, lengthFbas: number): Promise<void>;

  pinned(): FbaRange[];
  notifyPinned(): void;
  discardPinned(range: FbaRange | 'all'): Promise<void>;
  /** Takes in data that the disk has refused with `failure`. Throws if there is no room for it. */
  pin(data: DirtyData, failure: SdbcError): void;
  /** In ascending order. The memory is valid until the next write or wait. */
  dirtyBlocks(): DirtyBlock[];
  /** The zeroed ranges beneath those blocks. They are in no order, and may overlap. */
  dirtyZeros(): RecordedZero[];

  /** Forgets every block, dirty ones too. */
  release(): void;
}

/** Keeps a copy of a disk's dirty data on another node. It hears of every change, in order. */
export interface Reflector {
  /** The FBAs of `mask` have become dirty. `data` is the whole block. */
  put(block: number, mask: number, data: Uint8Array): void;
  /** They are dirty no more. */
  drop(block: number, mask: number): void;
  /** Whether a range may be zeroed in the cache just now. If not, it must be zeroed on the disk. */
  readonly takesZeros: boolean;
  /** A range has been zeroed, beneath whatever is dirty there. */
  putZero(zero: RecordedZero): void;
  dropZero(record: number): void;
  /** Resolves when all that has been done to the disk so far would outlive this node. */
  confirm(): Promise<void>;
}
