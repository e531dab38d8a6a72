// Whether an image is the one that an entry's data belongs on. Each answer continues a sentence about the image.
import type { Entry } from '../cache/store/entry.js';
import { waitAtMost } from '../os/clock.js';
import { SdbcError } from '../os/errors.js';
import type { BlockDevice } from '../scsi/block-device.js';
import type { Disk } from '../sd/disk.js';
import { compareImages, isInodeNumber } from '../storage/identity.js';
import { isRemote } from '../storage/kinds.js';
import { checkWitnesses } from './witnesses.js';

export const REPLACED = 'has been replaced';
export const SHRUNK = 'has shrunk';
export const WRITTEN = 'has been written by something else';
const GROWN = 'has been replaced or extended';
const UNREADABLE = 'cannot be read, and may have been replaced';

const RESTART_PATIENCE_MS = 2000;

/** What has happened to the image since a dead mount left data that needs an image of `leastSizeBytes`, or nothing. */
export async function changeSinceLeft(
  entry: Entry,
  leastSizeBytes: number,
  { info }: Disk,
  device: BlockDevice,
): Promise<string | undefined> {
  const match = compareImages(entry.read(), info);
  if (match === 'other') return REPLACED;
  const resized = changeOfSize(entry, leastSizeBytes, device, match === 'possible');
  if (resized) return resized;
  if (info.modifiedMs !== undefined && !entry.explains(info.modifiedMs)) return WRITTEN;
  const witnesses = await checkWitnesses(entry, device);
  if (witnesses === 'differ') return WRITTEN;
  return witnesses === 'unreadable' && match === 'possible' ? UNREADABLE : undefined;
}

/**
 * The same, since an earlier server of this mount had the image. A restart must not wait for a disk that hangs, so the
 * content is asked only where the name proves too little. Throws EAGAIN if only a later try can tell.
 */
export async function changeSinceRestart(
  entry: Entry,
  leastSizeBytes: number,
  disk: Disk,
  device: BlockDevice,
): Promise<string | undefined> {
  const { info } = disk;
  const match = compareImages(entry.read(), info);
  if (match === 'other') return REPLACED;
  const resized = changeOfSize(entry, leastSizeBytes, device, match === 'possible');
  if (resized || (match === 'same' && !isRemote(info.identity))) return resized;
  const witnesses = await waitAtMost(disk.node.clock, RESTART_PATIENCE_MS, checkWitnesses(entry, device));
  if (witnesses === 'differ') return WRITTEN;
  // A file that the supervisor has had open all along, and whose time is ours, may be as slow as it likes.
  const isHeld = disk.storage.hasKeptLock?.() && entry.explains(info.modifiedMs ?? 0);
  if (witnesses === 'agree' || match === 'same' || isHeld) return undefined;
  throw new SdbcError('EAGAIN', `${disk.label} ${UNREADABLE}; mend its storage`);
}

function changeOfSize(
  entry: Entry,
  leastSizeBytes: number,
  { sizeBytes }: BlockDevice,
  isWeak: boolean,
): string | undefined {
  if (sizeBytes < entry.sizeBytes || sizeBytes < leastSizeBytes) return SHRUNK;
  return isWeak && !entry.explainsSize(sizeBytes) && !isInodeNumber(entry.read().identity) ? GROWN : undefined;
}
