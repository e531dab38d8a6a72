import { stat } from 'node:fs/promises';
import { crc32 } from 'node:zlib';
import { describeImage, openImage, type ImageOptions } from '../hba/image.js';
import { describeBacking } from '../os/device-identity.js';
import type { BlockDevice } from '../scsi/block-device.js';
import type { CustomDisk } from './interface.js';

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
  /** The device has been closed. */
  disconnected?(): Promise<void>;
}

export function imageStorage(path: string, options: ImageOptions): Storage {
  return {
    path,
    readOnly: options.readOnly,
    async describe() {
      const { kind, key, realPath, sizeBytes, uid, gid, mode } = await describeImage(path, options);
      const common = { location: realPath, sizeBytes, uid, gid, mode, hasLocks: kind === 'file' };
      if (kind !== 'file') return { ...common, identity: `${key}/${crc32(await describeBacking(realPath))}` };
      // Inode numbers are reused, and device numbers change across boots; the time of birth does neither.
      const { ino, birthtimeNs, mtimeNs } = await stat(realPath, { bigint: true });
      return { ...common, identity: birthtimeNs ? `${ino}@${birthtimeNs}` : key, modifiedMs: Number(mtimeNs) / 1e6 };
    },
    connect: ({ despiteLock } = {}) => openImage(path, { ...options, lockHeld: despiteLock }),
  };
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
