// Mounting and unmounting, on Linux and macOS. Every mountpoint here is one that `resolveMountpoint` returned.
import { closeSync, constants, openSync, writeFileSync } from 'node:fs';
import { adoptDescriptor } from './descriptors.js';
import { codeOf, type ErrnoCode, messageOf, quote, SdbcError } from './errors.js';
import { mountWithHelper, unmountWithHelper } from './fusermount.js';
import { lastError, lazyFunction, libc } from './libc.js';
import { FILESYSTEM_NAME, findMount } from './mount-table.js';

export { isDeadMount } from './mount-probe.js';
export { findMount, listMounts, type MountEntry, resolveMountpoint } from './mount-table.js';

/** A mount is never read-only, even if its disks are: the control files must stay writable. */
export interface MountOptions {
  readonly allowOther: boolean;
  /** What findmnt and df show. */
  readonly source?: string;
}

const IS_DARWIN = process.platform === 'darwin';
/** The most that the filesystem above takes in one request. Without it, larger pages make for larger reads. */
const MAX_READ = `max_read=${1 << 20}`;
/** The longest that macFUSE can wait for an answer. After its default minute it would eject a disk that is only slow. */
const DAEMON_TIMEOUT = 'daemon_timeout=600';
/** Escaped, it must still fit in the kilobyte that fuse-native has for all options. */
const MAX_SOURCE_BYTES = 400;
const MS_NOSUID = 2;
const MS_NODEV = 4;
const MNT_DETACH = 2;
const DARWIN_MNT_FORCE = 0x80000;

const MOUNT_CURES: Partial<Record<ErrnoCode, string>> = {
  ENOENT: 'it does not exist; create the directory',
  ENOTDIR: 'it is not a directory; give a directory',
  EACCES: 'permission denied; give a directory that you own and can write',
  EPERM: 'mounting is not permitted here; a container needs --cap-add SYS_ADMIN and --device /dev/fuse',
};

const UNMOUNT_CURES: Partial<Record<ErrnoCode, string>> = {
  EBUSY: 'it is busy; close the files and loop devices that use it (lsof lists the programs), and try again',
  EINVAL: 'you have nothing mounted there; check the path, and unmount as the user who mounted it',
  ENOENT: 'it does not exist; check the path',
  EPERM: 'permission denied; unmount as the user who mounted it, or as root',
};

const mount = lazyFunction<[string, string, string, number, string]>(
  'int mount(const char *, const char *, const char *, unsigned long, const char *)',
);

/** Linux only. Returns the non-blocking, close-on-exec /dev/fuse descriptor. Users of the mount wait until it is served. */
export async function mountFuseDevice(mountpoint: string, options: MountOptions): Promise<number> {
  // The helper opens the device with its caller's rights, so this check holds for both ways.
  const device = openFuseDevice();
  try {
    const fd = isRoot()
      ? mountAsRoot(device, mountpoint, options)
      : await mountWithHelper(mountpoint, libfuseOptions(options));
    adoptDescriptor(fd);
    if (fd !== device) closeSync(device);
    return fd;
  } catch (error) {
    closeSync(device);
    throw explain(`cannot mount on ${quote(mountpoint)}`, error, MOUNT_CURES);
  }
}

/** On macOS the source is all that tells our mounts from others. */
function sourceOf({ source }: MountOptions, platform = process.platform): string {
  const fits = source && Buffer.byteLength(source) <= MAX_SOURCE_BYTES && !/\p{Cc}/u.test(source);
  return fits && platform !== 'darwin' ? source : FILESYSTEM_NAME;
}

/** The options of our mounts as libfuse and its helper take them. The source is the only text of a user's. */
export function libfuseOptions(options: MountOptions, platform = process.platform): string[] {
  return [
    `fsname=${sourceOf(options, platform).replace(/[\\,]/g, '\\$&')}`,
    ...(platform === 'darwin' ? [DAEMON_TIMEOUT] : [`subtype=${FILESYSTEM_NAME}`, MAX_READ]),
    'nosuid',
    'nodev',
    ...accessOptions(options),
  ];
}

function accessOptions({ allowOther }: MountOptions): string[] {
  return ['default_permissions', ...(allowOther ? ['allow_other'] : [])];
}

/** Throws, with the cure, if this user cannot use the FUSE device. macOS's library opens its own. */
export function checkFuseDevice(): void {
  if (!IS_DARWIN) closeSync(openFuseDevice());
}

function openFuseDevice(): number {
  try {
    return openSync('/dev/fuse', constants.O_RDWR);
  } catch (error) {
    const code = codeOf(error);
    const problem =
      code === 'EACCES' || code === 'EPERM'
        ? 'you may not open /dev/fuse; have root run "chmod 666 /dev/fuse"'
        : `/dev/fuse is not available (${code}); run "modprobe fuse" as root`;
    throw new SdbcError(code, `${problem}, or give a container --device /dev/fuse`, { cause: error });
  }
}

function mountAsRoot(fd: number, mountpoint: string, options: MountOptions): number {
  const flags = MS_NOSUID | MS_NODEV;
  const data = [
    `fd=${fd}`,
    'rootmode=40000',
    'user_id=0',
    `group_id=${process.getegid!()}`,
    MAX_READ,
    ...accessOptions(options),
  ];
  if (mount(sourceOf(options), mountpoint, `fuse.${FILESYSTEM_NAME}`, flags, data.join(',')) < 0)
    throw lastError('mount');
  return fd;
}

/** Safe in the serving process. `lazy` detaches a busy mount; macOS has no such thing, and forces it off. */
export async function unmount(mountpoint: string, { lazy = false }: { lazy?: boolean } = {}): Promise<void> {
  try {
    if (IS_DARWIN) await unmountInThreadPool('unmount', mountpoint, lazy ? DARWIN_MNT_FORCE : 0);
    else if (isRoot()) await unmountInThreadPool('umount2', mountpoint, lazy ? MNT_DETACH : 0);
    else await unmountWithHelper(mountpoint, lazy);
  } catch (error) {
    throw explain(`cannot unmount ${quote(mountpoint)}`, error, UNMOUNT_CURES);
  }
}

function unmountInThreadPool(symbol: string, mountpoint: string, flags: number): Promise<void> {
  return new Promise((resolve, reject) => {
    libc.func(symbol, 'int', ['str', 'int']).async(mountpoint, flags, (error: Error | null, result: number) => {
      if (error) reject(error);
      else if (result < 0) reject(lastError(symbol));
      else resolve();
    });
  });
}

/** Only root on Linux may; for the others the kernel's default stays. */
export function tryToSetReadahead(mountpoint: string, lengthBytes: number): void {
  const device = findMount(mountpoint)?.device;
  if (device === undefined) return;
  try {
    writeFileSync(`/sys/class/bdi/${device}/read_ahead_kb`, String(lengthBytes / 1024));
  } catch {
    // Slower buffered reads are the only consequence.
  }
}

function isRoot(): boolean {
  return process.geteuid!() === 0;
}

function explain(what: string, error: unknown, cures: Partial<Record<ErrnoCode, string>>): SdbcError {
  const code = codeOf(error);
  return new SdbcError(code, `${what}: ${cures[code] ?? messageOf(error)}`, { cause: error });
}
