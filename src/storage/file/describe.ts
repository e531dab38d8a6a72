// What is at an image's path, and the identity by which it is known again: see ../identity.ts.
import { accessSync, constants, statSync, type BigIntStats } from 'node:fs';
import { access, realpath, stat } from 'node:fs/promises';
import { isAtHand } from '../../os/at-hand.js';
import { loadCrypto } from '../../os/crypto.js';
import { quote, SdbcError } from '../../os/errors.js';
import { fileHandleOf } from '../../os/file-handle.js';
import { traitsOf, type FilesystemTraits } from '../../os/filesystem-traits.js';
import { refreshAttributes } from '../../os/fresh-attributes.js';
import { explain } from '../errors.js';
import { areTwins, withoutFormat, type ImageName } from '../identity.js';
import type { StorageInfo } from '../storage.js';
import { deviceIdentity, deviceSizeAt } from './block-device.js';

export interface ImageInfo {
  readonly kind: 'file' | 'device';
  /** Equal for one image under two paths. */
  readonly key: string;
  readonly realPath: string;
  readonly sizeBytes: number;
  readonly uid: number;
  readonly gid: number;
  /** The permission bits. */
  readonly mode: number;
  readonly modifiedMs: number;
  readonly stats: BigIntStats;
}

export function keyOf(stats: BigIntStats): string {
  return stats.isBlockDevice() ? `device:${stats.rdev}` : `file:${stats.dev}:${stats.ino}`;
}

function checkKind(path: string, stats: BigIntStats): void {
  if (stats.isFile() || stats.isBlockDevice()) return;
  const cure = 'give an image file or a block device';
  if (stats.isDirectory()) throw new SdbcError('EISDIR', `${quote(path)} is a directory: ${cure}`);
  const kind = stats.isFIFO() ? 'pipe' : stats.isSocket() ? 'socket' : 'character device';
  throw new SdbcError('EINVAL', `${quote(path)} is a ${kind}: ${cure}`);
}

/** Checks that an image can be opened, without locking it. */
export async function describeImage(path: string, { readOnly }: { readOnly: boolean }): Promise<ImageInfo> {
  try {
    if (path.includes('\0')) throw new SdbcError('EINVAL', 'a path cannot hold a NUL');
    const atHand = isAtHand(path);
    const realPath = atHand ? path : await realpath(path);
    const stats = atHand ? statSync(path, { bigint: true }) : await stat(realPath, { bigint: true });
    checkKind(path, stats);
    const rights = readOnly ? constants.R_OK : constants.R_OK | constants.W_OK;
    // Anyone else's rights may stand in an access list, which is read from the storage.
    if (atHand && Number(stats.uid) === process.geteuid?.()) accessSync(path, rights);
    else await access(realPath, rights);
    const sizeBytes = stats.isBlockDevice() ? await deviceSizeAt(realPath, readOnly) : Number(stats.size);
    return {
      kind: stats.isFile() ? 'file' : 'device',
      key: keyOf(stats),
      realPath,
      sizeBytes,
      uid: Number(stats.uid),
      gid: Number(stats.gid),
      mode: Number(stats.mode) & 0o7777,
      modifiedMs: Number(stats.mtimeNs / 1000n) / 1000,
      stats,
    };
  } catch (error) {
    throw await explain(path, error);
  }
}

/** As a raw image. */
export async function describeFile(path: string, readOnly: boolean): Promise<StorageInfo> {
  let image = await describeImage(path, { readOnly });
  const traits = image.kind === 'file' ? traitsOf(image.realPath, image.stats.dev) : undefined;
  // For up to a minute, an NFS client's stat shows the size and the time from before another client's writes.
  if (traits?.type?.startsWith('nfs')) {
    await refreshAttributes(image.realPath);
    image = await describeImage(path, { readOnly });
  }
  const { kind, key, realPath, sizeBytes, uid, gid, mode, stats } = image;
  const common = { location: realPath, sizeBytes, uid, gid, mode, hasLocks: kind === 'file' };
  if (kind !== 'file' || !traits) return { ...common, identity: await deviceIdentity(key, realPath) };
  return {
    ...common,
    identity: await identityOf(realPath, stats, traits),
    fileKey: key,
    modifiedMs: Number(stats.mtimeNs) / 1e6,
    // Inodes with no room for a time of birth have none for fractions of a second either.
    hasLooseTimes: !traits.isLocal || !stats.birthtimeNs,
    ...(traits.type === 'nfs4' && { hasLeasedLocks: true }),
  };
}

async function identityOf(path: string, { ino, birthtimeNs }: BigIntStats, traits: FilesystemTraits): Promise<string> {
  if (!traits.renumbersInodes) {
    if (birthtimeNs) return `${ino}@${birthtimeNs}`;
    const handle = await fileHandleOf(path);
    if (handle) return `handle:${handle}`;
  }
  const place = loadCrypto().createHash('sha256').update(traits.place).digest('hex').slice(0, 32);
  return birthtimeNs ? `place:${place}@${birthtimeNs}` : `place:${place}`;
}

/** Whether `image` is a snapshot's copy of the file at `location`, or that file a copy of it. */
export async function hasTwinAt(location: string, image: ImageName): Promise<boolean> {
  if (image.fileKey === undefined) return false;
  const there = await describeFile(location, true).catch(() => undefined);
  return there?.identity === withoutFormat(image.identity) && areTwins(there, image);
}
