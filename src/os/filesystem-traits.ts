// What the filesystem under a file can be trusted for. Only the mount table is asked, so nothing here can hang.
import { join, relative } from 'node:path';
import { briefly } from './briefly.js';
import { splitDeviceNumber } from './device-identity.js';
import { listMounts, type MountEntry } from './mount-table.js';
import { isInside } from './paths.js';

/** They keep inode numbers for good, and take each write's time at once from this machine's clock. */
const LOCAL = /^(ext[234]|xfs|btrfs|bcachefs|f2fs|zfs|tmpfs|overlay|apfs)$/;
/** They number inodes anew at each mount. */
const RENUMBERING = /fuse|^(vfat|exfat|msdos)$/;
/** A source that names one tree: `host:path`, `//host/share` or a device, but not just the program's name. */
const TELLING_SOURCE = /:|^\/(?!dev\/fuse$)/;
const LOCAL_MEMORY_MS = 1000;

export interface FilesystemTraits {
  readonly isLocal: boolean;
  readonly renumbersInodes: boolean;
  /** Such as `nfs4`; absent if the mount table does not tell. */
  readonly type?: string;
  /** The file's name apart from where its filesystem is mounted, as far as the mount table tells. */
  readonly place: string;
}

/** Reading the table takes longer than all else that describes a file. */
let lastLocal: { readonly dev: bigint; readonly mount: MountEntry; readonly untilMs: number } | undefined;

/** `dev` is the file's `st_dev`. */
export function traitsOf(realPath: string, dev: bigint): FilesystemTraits {
  const mount = mountHolding(realPath, dev);
  if (!mount) return { isLocal: false, renumbersInodes: false, place: realPath };
  const { type, source, root = '/', mountpoint } = mount;
  const path = TELLING_SOURCE.test(source) ? join(source, root, relative(mountpoint, realPath)) : realPath;
  return { type, isLocal: LOCAL.test(type), renumbersInodes: RENUMBERING.test(type), place: `${type} ${path}` };
}

export const recentMounts = briefly(listMounts);

/** Whether every filesystem on the way to a path without links is local. */
export function isAllLocal(path: string): boolean {
  try {
    const above = recentMounts().filter((mount) => isInside(path, mount.mountpoint));
    return above.length > 0 && above.every(({ type }) => LOCAL.test(type));
  } catch {
    return false; // There is no /proc.
  }
}

function mountHolding(path: string, dev: bigint): MountEntry | undefined {
  const holds = (mount: MountEntry): boolean => isInside(path, mount.mountpoint);
  if (lastLocal?.dev === dev && performance.now() < lastLocal.untilMs && holds(lastLocal.mount)) return lastLocal.mount;
  let above: MountEntry[];
  try {
    above = listMounts().filter(holds);
  } catch {
    return undefined; // There is no /proc.
  }
  above.sort((a, b) => a.mountpoint.length - b.mountpoint.length);
  // The deepest may be hidden by a later mount; and a btrfs subvolume has a number that the table lacks.
  const device = splitDeviceNumber(dev);
  const mount = above.findLast((entry) => entry.device === device) ?? above.at(-1);
  if (mount && LOCAL.test(mount.type)) lastLocal = { dev, mount, untilMs: performance.now() + LOCAL_MEMORY_MS };
  return mount;
}
