// The `sd` interface as the library presents it. Every failure is an SdbcError with an errno as its `code`.
import type { ImageFormat } from '../storage/qemu/formats.js';
import type { SdbcError } from '../os/errors.js';
import type { UrlLike } from '../os/portable-types.js';
import type { CustomDisk } from '../storage/custom.js';
import type { FbaRange } from './blocks.js';
import type { Status } from './flags.js';
import type { Stats } from './stats.js';

export type { CustomDisk };

/** A value at once on a hit, and a promise of it otherwise. `await` takes both. */
export type Awaitable<Value> = Value | Promise<Value>;

export type ModuleName = 'cache' | 'direct';
export type DiskState = 'attached' | 'detached' | 'failed' | 'peer';

/** A buffer: a locked range of a disk, and memory for it. Only the cache changes these fields. */
export interface BufHandle {
  readonly cd: number;
  readonly fba: number;
  readonly lengthFbas: number;
  readonly flags: number;
  /** How the latest call on this handle ended, or PENDING while it goes on. */
  readonly status: Status;
  /** Why the latest call failed. A callback looks here. */
  readonly error: SdbcError | undefined;
  /** The buffer's memory, in order, until `freeBuf`. Without WRBUF it is the cache's own: never change it. */
  readonly vec: readonly Uint8Array[];
}

export interface HandleCallbacks {
  /** Just before a call waits for the disk; never on a hit. */
  readonly disconnect?: (handle: BufHandle) => void;
  /** When an `allocBuf` or `read` that gave PENDING ends, well or badly. */
  readonly read?: (handle: BufHandle) => void;
  /** When a `write` or `zero` that gave PENDING ends, well or badly. */
  readonly write?: (handle: BufHandle) => void;
}

export type PinCallback = (cd: number, fba: number, lengthFbas: number) => void;

export interface DiskInfo {
  readonly path: string;
  readonly state: DiskState;
  /** Exact; known from the first attach for a custom disk. */
  readonly sizeBytes: number;
  readonly readOnly: boolean;
}

export interface OpenOptions {
  readonly readOnly?: boolean;
  /** Of an image file. Without it, that is what its extension and its header both say, or raw. */
  readonly format?: ImageFormat;
  /** Holds the passphrase of an encrypted image. */
  readonly keyFile?: string;
  /** Holds headers for each request to the image's web server, one `Name: value` to a line. */
  readonly headerFile?: string;
  /** Lets an image on a web server or in an object store name a backing or data file. */
  readonly allowBacking?: boolean;
  /** Reads such an image from `cacheDir` alone. What is missing there is an error. */
  readonly offline?: boolean;
  /** A qcow2 file that takes the writes, while the image is only read. It is made if it is missing. */
  readonly overlay?: string;
  /** As `overlay`, but the writes are dropped in the end. */
  readonly snapshot?: boolean;
}

export interface Sd {
  /** Gives a descriptor, detached. An image that is already open gives the same one, and nothing counts references. */
  open(disk: string | UrlLike | CustomDisk, options?: OpenOptions): Promise<number>;
  /** Detaches, and frees the descriptor for everyone who has it. */
  close(cd: number): Promise<void>;
  /** Takes the disk's lock, writes out what a dead owner left, and pins what cannot be written. */
  attach(cd: number): Promise<void>;
  /**
   * Flushes, forgets the disk's blocks and gives up its lock. EAGAIN while buffers are held or the flush makes no
   * progress; EIO when data is pinned and no peer can take it.
   */
  detach(cd: number): Promise<void>;
  info(cd: number): DiskInfo;

  allocHandle(callbacks?: HandleCallbacks): BufHandle;
  /** Only for a handle from `allocHandle` that holds no buffer. */
  freeHandle(handle: BufHandle): void;

  /**
   * Locks a range and gives it memory, after every earlier buffer that shares a 4 KiB block with it is freed.
   * Without `handle`, one is made, and `freeBuf` frees it. The result is in the handle's `status`.
   * EINVAL for bad arguments, ENXIO for a disk that is not attached, E2BIG when the cache cannot hold it now.
   */
  allocBuf(cd: number, fba: number, lengthFbas: number, flags: number, handle?: BufHandle): Awaitable<BufHandle>;
  /** Fills a part of the buffer with the disk's committed data. Flags: NOBLOCK. */
  read(handle: BufHandle, fba: number, lengthFbas: number, flags?: number): Awaitable<Status>;
  /** Commits a part of a WRBUF buffer: HIT when it is in the cache, DONE when on the disk. Flags: NOBLOCK, WRTHRU. */
  write(handle: BufHandle, fba: number, lengthFbas: number, flags?: number): Awaitable<Status>;
  /** Zeroes a part of a WRBUF buffer and writes it. Flags: NOBLOCK, WRTHRU. */
  zero(handle: BufHandle, fba: number, lengthFbas: number, flags?: number): Awaitable<Status>;
  /** Copies between two buffers, and commits nothing. */
  copy(from: BufHandle, to: BufHandle, fromFba: number, toFba: number, lengthFbas: number): Status;
  /** Takes back the changes made in a part of the buffer since its last `write`. */
  uncommit(handle: BufHandle, fba: number, lengthFbas: number): Awaitable<Status>;
  /** Unlocks the range. Changes that were not written are dropped. */
  freeBuf(handle: BufHandle): Status;

  /** Resolves when all that was written to this disk, or to every disk, is durable on the disk. It retries pinned data. */
  flush(cd?: number): Promise<void>;
  /** As `flush`, but a write log is enough: what `fsync` does on a mount. */
  sync(cd: number): Promise<void>;

  setHint(cd: number, hints: number): void;
  clearHint(cd: number, hints: number): void;
  getCdHint(cd: number): number;
  setNodeHint(hints: number): void;
  clearNodeHint(hints: number): void;
  getNodeHint(): number;

  /** Each `register` call returns the function that undoes it. */
  registerPinned(callback: PinCallback): () => void;
  registerUnpinned(callback: PinCallback): () => void;
  registerDown(callback: () => void): () => void;
  /** Calls the pinned callbacks again for all of the disk's pinned data. */
  notifyAllPin(cd: number): void;
  pinned(cd: number): FbaRange[];
  /** Gives up pinned data for good. EINVAL unless all of the range is pinned, and was PINNABLE. */
  discardPinned(cd: number, fba: number, lengthFbas: number): Promise<void>;

  readonly module: ModuleName;
  /** Switches every disk, waiting for held buffers. If a disk cannot be flushed, nothing changes. */
  setModule(module: ModuleName): Promise<void>;

  /** For one disk, or for the node. */
  stats(cd?: number): Stats;

  /**
   * Flushes and closes every disk, and frees the cache. Data that a disk will not take is saved in the state
   * directory for its next attach, and the call then rejects with EIO. EAGAIN while buffers are held.
   */
  shutdown(): Promise<void>;
}
