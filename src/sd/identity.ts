// How an image is recognised.
import { stat } from 'node:fs/promises';
import { crc32 } from 'node:zlib';
import { describeImage } from '../hba/image.js';
import { describeBacking } from '../os/device-identity.js';
import type { StorageInfo } from './storage.js';

/** As a raw image. */
export async function describeFile(path: string, readOnly: boolean): Promise<StorageInfo> {
  const { kind, key, realPath, sizeBytes, uid, gid, mode } = await describeImage(path, { readOnly });
  const common = { location: realPath, sizeBytes, uid, gid, mode, hasLocks: kind === 'file' };
  if (kind !== 'file') return { ...common, identity: `${key}/${crc32(await describeBacking(realPath))}` };
  // Inode numbers are reused, and device numbers change across boots; the time of birth does neither.
  const { ino, birthtimeNs, mtimeNs } = await stat(realPath, { bigint: true });
  return { ...common, identity: birthtimeNs ? `${ino}@${birthtimeNs}` : key, modifiedMs: Number(mtimeNs) / 1e6 };
}

/** Whether two descriptions, both of images that are there now, are of one image. */
export function isOneImage(one: StorageInfo, other: StorageInfo): boolean {
  return one.identity === other.identity;
}

/** Whether the image that is at a disk's place now can be the one that was there earlier. Its content is not asked. */
export function mayBeSameImage(earlier: StorageInfo, now: StorageInfo): boolean {
  return earlier.identity === now.identity;
}
