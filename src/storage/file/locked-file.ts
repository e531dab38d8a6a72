// An image file or block device that is open and locked, and followed through renames.
import { constants, fstatSync, type Stats } from 'node:fs';
import { open, readlink, stat, type FileHandle } from 'node:fs/promises';
import { codeOf, quote, SdbcError } from '../../os/errors.js';
import { traitsOf } from '../../os/filesystem-traits.js';
import { CLAIM_DEVICE_FLAG } from '../../os/image-file.js';
import { isLockUnshared, lockImage } from '../../os/lock.js';
import { loopDeviceOver } from '../../os/loop-backing.js';
import { lastNameIn } from '../../os/paths.js';
import { explain } from '../errors.js';
import { describeImage, keyOf, type ImageInfo } from './describe.js';

export interface LockOptions {
  readonly readOnly: boolean;
  /** False where another process does the writing. */
  readonly isWrittenHere: boolean;
  readonly testForOthers: boolean;
}

export class LockedFile {
  readonly isDevice: boolean;
  /** The device number of the mount that it was opened through. */
  readonly filesystem: number;
  private realPath: string;

  private constructor(
    readonly handle: FileHandle,
    private readonly info: ImageInfo,
    private readonly opened: Stats,
    /** Whether the kernel itself knows all about it: then an fstat is exact, and never waits. */
    readonly isLocal: boolean,
    private readonly writesOverNfs: boolean,
  ) {
    this.isDevice = info.kind === 'device';
    this.filesystem = opened.dev;
    this.realPath = info.realPath;
  }

  static async open(path: string, { readOnly, isWrittenHere, testForOthers }: LockOptions): Promise<LockedFile> {
    const info = await describeImage(path, { readOnly });
    const isDevice = info.kind === 'device';
    let handle: FileHandle | undefined;
    try {
      const traits = isDevice ? undefined : traitsOf(info.realPath, info.stats.dev);
      const isLocal = traits?.isLocal ?? true;
      const writesOverNfs = isWrittenHere && !readOnly && traits?.type === 'nfs4';
      if (!isLocal && !readOnly) await expectWritableInPlace(path, info.realPath);
      if (testForOthers && !readOnly) await expectNoLoopDevice(path, info.realPath);
      const writing = constants.O_RDWR | (isDevice ? CLAIM_DEVICE_FLAG : 0);
      handle = await openSame(info, isLocal, isWrittenHere && !readOnly ? writing : constants.O_RDONLY);
      if (!(await lockImage(handle.fd, readOnly, testForOthers, isLocal))) throw inUse(path);
      if (testForOthers && writesOverNfs && !(await isLockUnshared(handle.fd))) throw inUse(path);
      return new LockedFile(handle, info, isLocal ? fstatSync(handle.fd) : await handle.stat(), isLocal, writesOverNfs);
    } catch (error) {
      await handle?.close().catch(() => {});
      throw await explain(path, error);
    }
  }

  /** For a lock that was taken without the test. */
  async expectNoOthers(readOnly: boolean): Promise<void> {
    if (!(await lockImage(this.handle.fd, readOnly, true))) throw inUse(this.realPath);
    if (this.writesOverNfs && !(await isLockUnshared(this.handle.fd))) throw inUse(this.realPath);
  }

  /**
   * Another descriptor to write through. Once a client's lease has run out, NFS refuses the I/O of those descriptors that
   * had a lock, and lets that of any other land on the next owner's data. So this one takes the lock too.
   */
  async openAgain(flags: number): Promise<FileHandle> {
    const handle = await openSame(this.info, this.isLocal, flags);
    try {
      if (this.isLocal || (await lockImage(handle.fd, false, false))) return handle;
      throw inUse(this.realPath);
    } catch (error) {
      await handle.close().catch(() => {});
      throw error;
    }
  }

  /** Where it is now, or else where it was last seen. */
  async locate(): Promise<string> {
    const named = lastNameIn(await readlink(`/proc/self/fd/${this.handle.fd}`).catch(() => this.realPath));
    if (named === this.realPath) return named;
    // The name of a file on a detached mount starts at that mount's root, and so leads elsewhere.
    const there = await stat(named).catch(() => undefined);
    if (there?.dev === this.opened.dev && there.ino === this.opened.ino) this.realPath = named;
    return this.realPath;
  }

  /** False where that is not known. */
  async isDeleted(): Promise<boolean> {
    return this.opened.nlink > 0 && (await this.handle.stat().catch(() => undefined))?.nlink === 0;
  }
}

function inUse(path: string): SdbcError {
  return new SdbcError('EBUSY', `image ${quote(path)} is in use by another sdbc or by qemu: stop that one first`);
}

/** A loop device takes no lock, and the kernel caches what it reads through one. */
async function expectNoLoopDevice(path: string, realPath: string): Promise<void> {
  const device = await loopDeviceOver(realPath);
  if (device === undefined) return;
  const cure = `unmount that and run losetup -d ${device}, or use --read-only`;
  throw new SdbcError('EBUSY', `image ${quote(path)} is in use behind ${device}: ${cure}`);
}

async function openSame({ realPath, key }: ImageInfo, isLocal: boolean, flags: number): Promise<FileHandle> {
  const handle = await open(realPath, flags);
  try {
    const stats = isLocal ? fstatSync(handle.fd, { bigint: true }) : await handle.stat({ bigint: true });
    if (keyOf(stats) === key) return handle;
    throw new SdbcError('EAGAIN', `image ${quote(realPath)} was replaced while it was being opened: try again`);
  } catch (error) {
    await handle.close().catch(() => {});
    throw error;
  }
}

/** A filesystem that can only upload whole files opens one for writing, and then refuses to read or close it. */
async function expectWritableInPlace(path: string, realPath: string): Promise<void> {
  const handle = await open(realPath, constants.O_RDWR);
  try {
    await handle.read(Buffer.alloc(1), 0, 1, 0).finally(() => handle.close());
  } catch (cause) {
    if (!['EPERM', 'EBADF', 'ENOTSUP', 'EOPNOTSUPP', 'ENOSYS', 'ESPIPE'].includes(codeOf(cause))) throw cause;
    const cure = 'use --read-only, or give that filesystem a write cache (rclone: --vfs-cache-mode writes)';
    const what = `image ${quote(path)} is on a filesystem that cannot write a file in place`;
    throw new SdbcError('ENOTSUP', `${what}: ${cure}`, { cause });
  }
}
