// What all kinds of storage have in common. kinds.ts lists them.
import type { AdapterOptions } from '../hba/attach-medium.js';
import type { Medium } from '../hba/medium.js';
import type { SdbcError } from '../os/errors.js';
import type { BlockDevice } from '../scsi/block-device.js';
import type { Counters } from './cache-dir/chunk-store.js';
import type { ImageFormat } from './qemu/formats.js';

export interface StorageInfo {
  /** It lasts across boots. Compare two through identity.ts, which knows how much each kind proves. */
  readonly identity: string;
  /** The path without links, or the name of storage that has no path. */
  readonly location: string;
  readonly sizeBytes: number;
  readonly uid: number;
  readonly gid: number;
  readonly mode: number;
  /** Whether its lock shows to every machine that can reach it. */
  readonly hasLocks: boolean;
  /** Whether a machine that is only cut off loses its lock after a while. */
  readonly hasLeasedLocks?: boolean;
  /** Absent where the storage keeps no time of its last change. */
  readonly modifiedMs?: number;
  /** Whether that time may be coarse, late, or from another machine's clock. */
  readonly hasLooseTimes?: boolean;
  /** A file's device and inode numbers. They tell two files apart only while both are there. */
  readonly fileKey?: string;
  /** Whether its bytes already come through the cache directory. */
  readonly isCachedBeneath?: boolean;
  /** Whether its identity names its version, so that it needs no witnesses. */
  readonly isImmutable?: boolean;
  readonly isEncrypted?: boolean;
  /** Whether even zeros take room in it, so that a discard would make it grow. */
  readonly hasNoHoles?: boolean;
  /** Of an overlay: the image beneath it. */
  readonly base?: StorageInfo;
  /** Whether it ends with its mount, so that nothing need be kept for it on any disk. */
  readonly isThrowaway?: boolean;
}

/** Reads whole 4 KiB blocks, past every cache of ours. */
export type BlockReader = (block: number, into: Uint8Array) => Promise<void>;

/** What connected storage asks of, and tells, the one who knows what the image should hold. */
export interface ImageGuard {
  /** After the image has been opened anew: what shows that it is another or has been written, in words, or nothing. */
  changeSeenBy(read: BlockReader): Promise<string | undefined>;
  /** After a lock that may have lapsed has been taken anew: rejects if another node has had the disk meanwhile. */
  expectStillOurs?(): Promise<void>;
  /** After a sign of a write that was not ours: whether the content as a whole is another now. */
  isOverwritten(read: BlockReader): Promise<boolean>;
  /** The image has shrunk or been replaced. The disk stays failed until it is detached. */
  lost(error: SdbcError): void;
}

export interface ConnectOptions {
  readonly despiteLock?: boolean;
  readonly guard?: ImageGuard;
  readonly stats?: Counters;
}

/** What a descriptor stands for, attached or not. */
export interface Storage {
  /** Of what takes the writes: the image, or else its overlay. */
  readonly path: string;
  readonly overlay?: { readonly base: string; readonly isSnapshot: boolean };
  readonly readOnly: boolean;
  /** The user's promise that only mounts with this cache directory write it. */
  readonly isExclusive?: boolean;
  /** Takes no lock. */
  describe(): Promise<StorageInfo>;
  /** Takes the lock, which lasts until the device is closed. */
  connect(options?: ConnectOptions): Promise<BlockDevice>;
  /** Whether `connect` will use a lock that was kept over a restart, and so will not look for other holders. */
  hasKeptLock?(): boolean;
  /** Takes the same image's address with another signature or password. */
  renew?(url: string): void;
  /** The device has been closed. */
  disconnected?(): Promise<void>;
  /** Lets go of what `describe` has kept for a `connect` that is not coming. Both still work afterwards. */
  close?(): Promise<void>;
  /** Its disk has been closed for good. */
  dispose?(): Promise<void>;
}

/** Another process that holds the image's lock beside this one, so that the lock outlives it. */
export interface LockShare {
  /** Whether it has kept the lock of this very file from before, so that finding that taken is no conflict. */
  isKeptOn(path: string): Promise<boolean>;
  hold(path: string): Promise<void>;
  release(): Promise<void>;
}

/** What a user may set for each image. It crosses process boundaries as JSON, and its paths are absolute. */
export interface ImageChoices {
  readonly readOnly?: boolean;
  /** Without it, a file's format is found when the file is first seen. */
  readonly format?: ImageFormat;
  /** Holds the passphrase of an encrypted image. */
  readonly keyFile?: string;
  /** Promises that only mounts with this cache directory write it. */
  readonly exclusive?: boolean;
  /** The whole address, with the secrets that its location leaves out. It is never shown, logged or stored. */
  readonly url?: string;
  /** Holds headers for each request to a web server. */
  readonly headerFile?: string;
  /** Whether a remote image may name a backing or data file. */
  readonly allowBacking?: boolean;
  /** Whether a remote image is read from the cache directory alone. */
  readonly offline?: boolean;
  /** The qcow2 file that takes the writes, in place of the image. */
  readonly overlay?: string;
  /** Whether writes go to an overlay that ends with the mount. */
  readonly snapshot?: boolean;
}

export interface StorageOptions extends AdapterOptions, Omit<ImageChoices, 'readOnly' | 'exclusive'> {
  readonly cacheDir?: { readonly path: string; readonly sizeBytes?: number };
  readonly stateDir: string | undefined;
  /** What has taken the place of `url`, if anything. */
  readonly renewedUrl?: () => string | undefined;
  /** Hears what the user would want to know of the image, such as why it is read-only. */
  readonly notice?: (line: string) => void;
  /** What the disk was before. If that file is still there it keeps its format, whatever its guest has written. */
  readonly earlierIdentity?: string;
  /** Where a file that may have been renamed is now. */
  readonly locate?: () => string;
  readonly lockShare?: LockShare;
  /** With an overlay the three above are the overlay's, and these two are the image's. */
  readonly earlierBaseIdentity?: string;
  readonly baseShare?: Pick<StorageOptions, 'locate' | 'lockShare'>;
  /** Where a snapshot's overlay is, or is to be; and the share of its directory's lock. */
  readonly snapshotFile?: string;
  readonly snapshotShare?: LockShare;
  /** The user's word that the image has the bytes that its overlay was written over. */
  readonly vouchesForBase?: boolean;
  /** Throws if the image cannot be made to depend on this file. It is asked of a backing file before that is opened. */
  readonly checkDependency?: (path: string) => Promise<void>;
}

/** One image as bytes. A kind makes one, and a layer wraps one in another. */
export interface Source {
  readonly readOnly: boolean;
  /** Takes no lock. */
  describe(): Promise<StorageInfo>;
  /** Takes the lock, which lasts until the medium is closed. */
  open(options: ConnectOptions): Promise<Medium>;
  /** As a Storage's. */
  close?(): Promise<void>;
}

export interface Address {
  /** Means the same in any directory, and holds no secret. */
  readonly location: string;
  /** As in ImageChoices. */
  readonly url?: string;
  /** What suits its disk. */
  readonly name: string;
}

export interface StorageKind {
  /** Whether the user's word for an image is of this kind. */
  claims(text: string): boolean;
  /** Without `baseDir`, every path in it must be absolute. */
  parse(text: string, baseDir?: string): Address;
  /** The file that must stay within reach for the image to work, if any. */
  localPathOf(location: string): string | undefined;
  source(location: string, options: StorageOptions): Source;
}
