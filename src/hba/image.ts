// What is at an image's path, and from any Medium to a BlockDevice.
import { constants, type BigIntStats } from 'node:fs';
import { access, open, realpath, stat, type FileHandle } from 'node:fs/promises';
import { systemClock, type Clock } from '../os/clock.js';
import { codeOf, messageOf, quote, SdbcError } from '../os/errors.js';
import { fileError, measureDevice } from '../os/image-file.js';
import { FBA_BYTES, type BlockDevice } from '../scsi/block-device.js';
import { isSectorSize, MAX_SECTOR_BYTES } from '../scsi/capabilities.js';
import { attachDisk } from '../scsi/disk.js';
import { DevInfo, hbaAttachSetup, hbaDetach } from '../scsi/hba.js';
import { injectFaults } from './fault-injector.js';
import type { FaultRules } from './fault-rules.js';
import { MediumAdapter } from './medium-adapter.js';
import type { Medium } from './medium.js';

/** Another process that holds the image's lock beside this one, so that the lock outlives it. */
export interface LockShare {
  /** Whether it has kept the lock of this very file from before, so that finding that taken is no conflict. */
  isKeptOn(path: string): Promise<boolean>;
  hold(path: string): Promise<void>;
  release(): Promise<void>;
}

export interface ImageOptions {
  readonly readOnly: boolean;
  /** Storage with larger sectors keeps its own. */
  readonly sectorBytes?: number;
  /** Storage with a lower limit keeps its own. */
  readonly dmaMaxBytes?: number;
  readonly faults?: FaultRules;
  readonly lockShare?: LockShare;
  /** Throws if the image cannot be made to depend on this file. It is asked of a backing file before that is opened. */
  readonly checkDependency?: (path: string) => Promise<void>;
  readonly clock?: Clock;
  readonly commandTimeoutMs?: number;
}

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

/** Puts a failed system call in the user's terms. */
export async function explain(path: string, cause: unknown): Promise<SdbcError> {
  if (cause instanceof SdbcError && cause.message.includes(quote(path))) return cause;
  const { code, message } = fileError(cause);
  // NFS says ESTALE of what may pass; from us it means that the image is another.
  const ourCode = code === 'ESTALE' ? 'EIO' : code;
  const because = (text: string): SdbcError => new SdbcError(ourCode, `image ${quote(path)} ${text}`, { cause });
  if (code === 'ENOENT' || code === 'ENOTDIR') return because('does not exist: check the path, or use sdbc create');
  if (code === 'EBUSY') return because('is in use: unmount it, or stop the program that has it open');
  if (code === 'EACCES' || code === 'EPERM' || code === 'EROFS' || code === 'ETXTBSY') {
    const isReadable = await access(path, constants.R_OK).then(
      () => true,
      () => false,
    );
    return isReadable
      ? because(`cannot be written (${message}): use --read-only, or make it writable`)
      : because(`cannot be read (${message}): change its permissions, or run as a user who may read it`);
  }
  return because(`cannot be opened (${message}): check the path and its storage`);
}

export async function measureUsableDevice(handle: FileHandle, readOnly: boolean): ReturnType<typeof measureDevice> {
  const shape = await measureDevice(handle.fd);
  // Linux opens a read-only device for writing, and fails only the writes.
  if (shape.readOnly && !readOnly) throw new SdbcError('EROFS', 'read-only device');
  return shape;
}

/** Checks that an image can be opened, without locking it. */
export async function describeImage(path: string, { readOnly }: { readOnly: boolean }): Promise<ImageInfo> {
  try {
    if (path.includes('\0')) throw new SdbcError('EINVAL', 'a path cannot hold a NUL');
    const realPath = await realpath(path);
    const stats = await stat(realPath, { bigint: true });
    checkKind(path, stats);
    await access(realPath, readOnly ? constants.R_OK : constants.R_OK | constants.W_OK);
    let sizeBytes = Number(stats.size);
    if (stats.isBlockDevice()) {
      const handle = await open(realPath, 'r');
      ({ sizeBytes } = await measureUsableDevice(handle, readOnly).finally(() => handle.close()));
    }
    return {
      kind: stats.isFile() ? 'file' : 'device',
      key: keyOf(stats),
      realPath,
      sizeBytes,
      uid: Number(stats.uid),
      gid: Number(stats.gid),
      mode: Number(stats.mode) & 0o7777,
      modifiedMs: Number(stats.mtimeNs / 1000n) / 1000,
    };
  } catch (error) {
    throw await explain(path, error);
  }
}

function attachAdapter(medium: Medium, options: ImageOptions): DevInfo {
  const { limits } = medium;
  const { sectorBytes = FBA_BYTES, dmaMaxBytes = Infinity, faults, clock = systemClock } = options;
  if (!isSectorSize(sectorBytes)) {
    const cure = `give a power of two from ${FBA_BYTES} to ${MAX_SECTOR_BYTES}`;
    throw new SdbcError('EINVAL', `${sectorBytes} is not a sector size: ${cure}`);
  }
  const blockBytes = Math.max(sectorBytes, limits.sectorBytes);
  const maxTransferBytes = Math.floor(Math.min(dmaMaxBytes, limits.maxTransferBytes) / blockBytes) * blockBytes;
  if (!(maxTransferBytes > 0)) {
    throw new SdbcError('EINVAL', `dma-max is less than one sector: give at least ${blockBytes} bytes`);
  }
  const adapter = new MediumAdapter(medium, { blockBytes, readOnly: options.readOnly || medium.readOnly }, clock);
  // A medium is ready again as soon as its reset resolves.
  const dip = new DevInfo('image', { 'scsi-reset-delay': 0 });
  const dma = { maxTransferBytes, maxSegments: limits.maxSegments, granularityBytes: blockBytes };
  hbaAttachSetup(dip, dma, faults ? injectFaults(adapter, faults, clock) : adapter);
  return dip;
}

/** The device owns the medium from here on: it is closed with the device, or if attaching fails. */
export async function attachMedium(medium: Medium, options: ImageOptions): Promise<BlockDevice> {
  let dip: DevInfo;
  try {
    dip = attachAdapter(medium, options);
  } catch (error) {
    await medium.close();
    throw error;
  }
  const onDetached = (): Promise<void> => {
    hbaDetach(dip);
    return medium.close();
  };
  return attachDisk(dip, { clock: options.clock, commandTimeoutMs: options.commandTimeoutMs, onDetached });
}

/** For a `catch`: says which image a failure of its server is about. */
export function blame(path: string): (cause: unknown) => never {
  return (cause) => {
    throw new SdbcError(codeOf(cause), `image ${quote(path)} cannot be opened: ${messageOf(cause)}`, { cause });
  };
}
