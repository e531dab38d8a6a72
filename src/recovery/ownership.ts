// The seam for whoever decides which node may attach a disk, and which of the data left over is still current.
import type { SdbcError } from '../os/errors.js';
import type { DirtyData } from '../sd/blocks.js';
import type { Disk } from '../sd/disk.js';
import type { Entry } from '../cache/store/entry.js';

export interface LockPolicy {
  /** The lock's holder is known to be dead. */
  readonly despiteLock?: boolean;
  /** Makes the error for a lock that is taken, if there is no point in waiting for it. */
  readonly whenLocked?: () => SdbcError;
}

export interface Ownership {
  /** Before each try at the disk's lock. It may refuse. */
  lockPolicy(disk: Disk): Promise<LockPolicy>;
  /** With the lock held. `entries` are those of every store on this machine with data of the disk. It may refuse. */
  acquire(disk: Disk, entries: readonly Entry[], discardCommand: string): Promise<OwnedDisk | undefined>;
}

/** One attach of a disk that a pair shares. The calls come in this order; any but `release` may be left out. */
export interface OwnedDisk {
  /** The peer's dirty data. */
  readonly replica: DirtyData | undefined;
  /** Throws if the image, which has this size, is not as the peer had it. `choices` are the commands that override that. */
  expectPeersImage?(sizeBytes: number, choices: string): void;
  /** Whether newer data has taken the place of this entry's. */
  supersedes(entry: Entry): boolean;
  /** All that earlier owners left is on the disk. */
  caughtUp(): Promise<void>;
  /** The module has the disk, and `entry` is its own. */
  begin(entry: Entry): void;
  /** At any time: rejects if another node has taken the disk. */
  expectStillOurs?(): Promise<void>;
  /** Whether the peer holds all of the disk's dirty data. */
  isMirrored(): Promise<boolean>;
  /** The dirty data is about to leave this cache without having reached the disk. */
  leaveDirty(): void;
  /** The module has let go, and the disk's own entry is about to be cleared. */
  end(): Promise<void>;
  /** The device is closed. */
  release(): Promise<void>;
}
