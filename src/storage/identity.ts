// How an image is recognised. A file's identity, behind its format if that is not raw, is the first that it can have of:
//
//   INODE@BIRTH          strong: no other file gets it, and it follows a rename. A snapshot's copy has it too.
//   handle:HEX           strong likewise, where there is no time of birth
//   place:HASH[@BIRTH]   weak: the filesystem's source and the path within it. Only the content can tell more.
//
// Earlier releases wrote `file:DEVICE:INODE` where there was no time of birth. Those numbers are reused, and say nothing.
import { formatOfIdentity, identityIn, unmarked } from './qemu/formats.js';
import type { StorageInfo } from './storage.js';

export type ImageName = Pick<StorageInfo, 'identity' | 'location' | 'fileKey' | 'hasLooseTimes'>;

export function withoutFormat(identity: string): string {
  return unmarked(identity).slice(identityIn(formatOfIdentity(identity), '').length);
}

/** Whether another file may have this identity after this one. */
export function isWeak(identity: string): boolean {
  return /^(place|file):/.test(withoutFormat(identity));
}

/** Whether it is from a release that kept no witnesses of a file, and no grown size. */
export function isInodeNumber(identity: string): boolean {
  return withoutFormat(identity).startsWith('file:');
}

/** What the names alone say. After `possible`, the size, the time and the content must decide. */
export function compareImages(earlier: ImageName, now: ImageName): 'same' | 'possible' | 'other' {
  if (formatOfIdentity(earlier.identity) !== formatOfIdentity(now.identity)) return 'other';
  if (unmarked(earlier.identity) === unmarked(now.identity)) return isWeak(now.identity) ? 'possible' : 'same';
  if (earlier.location !== now.location || now.fileKey === undefined) return 'other';
  if (isInodeNumber(earlier.identity)) return 'possible';
  // FAT and CIFS may give a file a new number. A local filesystem never does, and bears many files in one tick.
  const [birth, birthNow] = [earlier, now].map(({ identity }) => /@\d+$/.exec(identity)?.[0]);
  return now.hasLooseTimes && birth !== undefined && birth === birthNow ? 'possible' : 'other';
}

/** Whether two descriptions, both of images that are there now, are of one image. */
export function isOneImage(one: StorageInfo, other: StorageInfo): boolean {
  return one.identity === other.identity && !areTwins(one, other);
}

/** Whether the image that is at a disk's place now can be the one that was there earlier. Its content is not asked. */
export function mayBeSameImage(earlier: StorageInfo, now: StorageInfo): boolean {
  return compareImages(earlier, now) !== 'other';
}

/** Of two files with one identity. */
export function areTwins(one: ImageName, other: ImageName): boolean {
  if (isWeak(one.identity) || one.location === other.location) return false;
  return one.fileKey !== undefined && other.fileKey !== undefined && one.fileKey !== other.fileKey;
}
