import { IMAGE_FORMATS, type ImageFormat } from '../hba/formats.js';
import type { ImageOptions } from '../hba/image.js';
import { isRemote } from '../hba/source.js';
import { quote, SdbcError } from '../os/errors.js';
import type { BlockDevice } from '../scsi/block-device.js';
import type { CustomDisk } from './interface.js';
import { LocalStorage } from './local-storage.js';
import { remoteStorage } from './remote-storage.js';

export interface StorageInfo {
  /** Equal for one image under two paths, and different for a new image at an old path. It lasts across boots. */
  readonly identity: string;
  /** The path without links, or the name of storage that has no path. */
  readonly location: string;
  readonly sizeBytes: number;
  readonly uid: number;
  readonly gid: number;
  readonly mode: number;
  /** Whether its lock shows to every machine that can reach it. */
  readonly hasLocks: boolean;
  /** Absent where the storage keeps no time of its last change. */
  readonly modifiedMs?: number;
}

/** What a descriptor stands for, attached or not. */
export interface Storage {
  readonly path: string;
  readonly readOnly: boolean;
  /** Takes no lock. */
  describe(): Promise<StorageInfo>;
  /** Takes the lock, which lasts until the device is closed. */
  connect(options?: { despiteLock?: boolean }): Promise<BlockDevice>;
  /** Whether `connect` will use a lock that was kept over a restart, and so will not look for other holders. */
  hasKeptLock?(): boolean;
  /** The device has been closed. */
  disconnected?(): Promise<void>;
}

export interface StorageOptions extends ImageOptions {
  /** Without it, a file's format is found when the file is first seen. */
  readonly format?: ImageFormat;
  /** What the disk was before. If that file is still there it keeps its format, whatever its guest has written. */
  readonly earlierIdentity?: string;
  /** Where a file that may have been renamed is now. */
  readonly locate?: () => string;
}

/** `path` is absolute, or the location of a remote image. */
export function imageStorage(path: string, options: StorageOptions): Storage {
  const { format } = options;
  if (format !== undefined && !IMAGE_FORMATS.includes(format)) {
    throw new SdbcError('EINVAL', `${quote(format)} is not a format; give one of ${IMAGE_FORMATS.join(', ')}`);
  }
  return isRemote(path) ? remoteStorage(path, options) : new LocalStorage(path, options);
}

export function customStorage(disk: CustomDisk, readOnly: boolean): Storage {
  const info = {
    identity: `custom:${disk.name}`,
    location: disk.name,
    sizeBytes: 0,
    uid: 0,
    gid: 0,
    mode: 0o600,
    hasLocks: false,
  };
  return { path: disk.name, readOnly, describe: () => Promise.resolve(info), connect: async () => disk.connect() };
}
