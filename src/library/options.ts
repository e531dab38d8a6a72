// The options of `createSd` and `mount`, and what `mount` gives.
import type { SdPairOptions } from '../mirror/options.js';
import type { UrlLike } from '../os/portable-types.js';
import type { CustomDisk, ModuleName, OpenOptions } from '../sd/interface.js';

export interface SdOptions {
  /** From 256 KiB to 16 GiB. The default is 256 MiB, or less in a small machine or cgroup. */
  readonly cacheBytes?: number;
  /** A directory on a local disk that keeps what is read and written, for later runs. */
  readonly cacheDir?: string;
  /** The most that it holds: 16 MiB or more. The default is 10 GiB, or half of the free space if that is less. */
  readonly cacheDirBytes?: number;
  /** Whether data counts as synced once it is durable in a log in `cacheDir`. Not with `pair`. */
  readonly writeLog?: boolean;
  /** Promises that only users of this `cacheDir` write the disks, so that those without a version stay warm too. */
  readonly exclusive?: boolean;
  /** The default is `cache`. */
  readonly module?: ModuleName;
  /** Whether dirty data outlives this process, to be written at the disk's next attach. The default is true. */
  readonly safeStore?: boolean;
  /** Where pinned data is saved at `shutdown`. The default is that of the `sdbc` command. */
  readonly stateDir?: string;
  /** What becomes of a dead owner's data if its disk has changed since. The default is `refuse`, with ESTALE. */
  readonly staleData?: 'refuse' | 'apply' | 'discard';
  /** Makes this cache one node of a mirrored pair. */
  readonly pair?: SdPairOptions;
  /** Hears of recovered data, and of anything that makes the cache smaller or slower. */
  readonly onNotice?: (message: string) => void;
}

/** An image, with what holds for it alone. */
export interface MountImage extends OpenOptions {
  readonly path: string | UrlLike;
  /** Of its file on the mount. The default is the last part of the path. */
  readonly name?: string;
  /** As the mount's option, for this image alone. */
  readonly exclusive?: boolean;
}

export type MountDisk = string | UrlLike | MountImage | CustomDisk;

export interface MountOptions extends SdOptions {
  /** For every disk. */
  readonly readOnly?: boolean;
  /** For every disk. */
  readonly offline?: boolean;
  /** For every disk. */
  readonly snapshot?: boolean;
  /** Whether each disk's partitions are files too. */
  readonly partitions?: boolean;
  /** Lets other users in, as far as each file's mode allows. */
  readonly allowOther?: boolean;
}

export interface Mount {
  /** Absolute, and without links. */
  readonly mountpoint: string;
  /** Resolves when the mount has ended, whoever ended it, with every byte on its disk. Rejects if data had to be saved. */
  readonly closed: Promise<void>;
  /**
   * Resolves only when every byte is on its disk. The mount stays up after EBUSY, while a file is open, and after EIO,
   * when a disk does not take its data. With `force` that data is saved for the next mount, and the mount ends with EIO.
   */
  unmount(options?: { readonly force?: boolean }): Promise<void>;
}
