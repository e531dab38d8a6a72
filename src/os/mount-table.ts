// What is mounted where. Nothing here touches a mount, so a dead or hung one cannot hang the caller.
import { readFileSync, readlinkSync } from 'node:fs';
import { basename, dirname, isAbsolute, join } from 'node:path';
import { quote, SdbcError } from './errors.js';
import { lastError, libc } from './libc.js';

/** The subtype of our mounts, and the source of those that name no image. */
export const FILESYSTEM_NAME = 'sdbc';

const MAX_SYMLINKS = 40;

export interface MountEntry {
  readonly mountpoint: string;
  readonly type: string;
  readonly source: string;
  readonly isSdbc: boolean;
  /** Who mounted it, where the table says. */
  readonly ownerUid?: number;
  /** `MAJOR:MINOR`, on Linux. */
  readonly device?: string;
  /** The directory of the filesystem that shows at the mountpoint, on Linux. */
  readonly root?: string;
}

/** Oldest first. */
export function listMounts(): MountEntry[] {
  if (process.platform === 'darwin') return listDarwinMounts();
  return parseMountInfo(readFileSync('/proc/self/mountinfo', 'utf8'));
}

/** The topmost mount at exactly this path, which must be resolved already. */
export function findMount(mountpoint: string): MountEntry | undefined {
  return listMounts().findLast((entry) => entry.mountpoint === mountpoint);
}

/** The path as the mount table spells it: absolute, and without symbolic links. It need not exist. */
export function resolveMountpoint(path: string, mounts = listMounts()): string {
  const mountpoints = new Set(mounts.map((entry) => entry.mountpoint));
  let linksFollowed = 0;

  // Not path.resolve, which would take `link/..` for the directory that holds the link.
  const resolveFrom = (directory: string, rest: string): string => {
    if (rest === '/') return rest;
    if (rest === '.') return directory;
    const parent = resolveFrom(directory, dirname(rest));
    const resolved = join(parent, basename(rest));
    const target = mountpoints.has(resolved) ? undefined : linkTarget(resolved);
    if (target === undefined) return resolved;
    if (++linksFollowed > MAX_SYMLINKS) {
      throw new SdbcError('ELOOP', `${quote(path)} is a loop of symbolic links; give a directory`);
    }
    return resolveFrom(parent, target);
  };
  return resolveFrom(isAbsolute(path) ? '/' : process.cwd(), path);
}

export function linkTarget(path: string): string | undefined {
  try {
    return readlinkSync(path);
  } catch {
    return undefined;
  }
}

/** A line is `ID PARENT DEVICE ROOT MOUNTPOINT OPTIONS [TAG...] - TYPE SOURCE OPTIONS`: see proc(5). */
export function parseMountInfo(text: string): MountEntry[] {
  return text
    .split('\n')
    .filter((line) => line !== '')
    .map((line) => {
      const fields = line.split(' ').map(unescapeOctal);
      const [type, source, options] = fields.slice(fields.indexOf('-', 6) + 1);
      const owner = /(?:^|,)user_id=(\d+)/.exec(options);
      return {
        mountpoint: fields[4],
        type,
        source,
        isSdbc: type === `fuse.${FILESYSTEM_NAME}`,
        ownerUid: owner ? Number(owner[1]) : undefined,
        device: fields[2],
        root: fields[3],
      };
    });
}

function unescapeOctal(field: string): string {
  return field.replace(/\\([0-7]{3})/g, (_, octal: string) => String.fromCharCode(parseInt(octal, 8)));
}

/** Offsets in macOS's `struct statfs` with 64-bit inodes. */
const STATFS = { owner: 56, type: 72, mountpoint: 88, source: 1112, bytes: 2168 };
const MNT_NOWAIT = 2;

function listDarwinMounts(): MountEntry[] {
  const symbol = process.arch === 'x64' ? 'getfsstat$INODE64' : 'getfsstat';
  const getfsstat = libc.func(symbol, 'int', ['void *', 'int', 'int']) as (...args: unknown[]) => number;
  const spareEntries = 16;
  const table = Buffer.alloc((getfsstat(null, 0, MNT_NOWAIT) + spareEntries) * STATFS.bytes);
  const count = getfsstat(table, table.length, MNT_NOWAIT);
  if (count < 0) throw lastError('reading the mount table');

  return Array.from({ length: count }, (_, index) => {
    const entry = table.subarray(index * STATFS.bytes);
    const textAt = (at: number): string => entry.toString('utf8', at, entry.indexOf(0, at));
    const source = textAt(STATFS.source);
    return {
      mountpoint: textAt(STATFS.mountpoint),
      type: textAt(STATFS.type),
      source,
      isSdbc: source === FILESYSTEM_NAME,
      ownerUid: entry.readUInt32LE(STATFS.owner),
    };
  });
}
