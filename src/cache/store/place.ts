// Where stores live, and how one comes into being.
import { closeSync, existsSync, ftruncateSync, openSync, renameSync, statfsSync, writeSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { crc32 } from 'node:zlib';
import { bootId } from '../../os/boot-id.js';
import { messageOf, quote, SdbcError } from '../../os/errors.js';
import { makePrivateDirectory, PRIVATE_FILE, removeFile } from '../../os/files.js';
import { tryLockFile } from '../../os/lock.js';
import { reserveSync } from '../../os/reserve.js';
import { BLOCK_BYTES } from '../../sd/blocks.js';
import { MAX_DISKS, MIN_CACHE_BYTES } from '../../sd/limits.js';
import { zeroCountFor } from '../page-store.js';
import { encodeHeader, HEADER_BYTES, layoutOf, type StoreHeader } from './format.js';
import { ZeroRecords } from './zero-records.js';

export const STORE_SUFFIX = '.store';
export const UNFINISHED_SUFFIX = '.new';
/** Reserved when the store is made. */
export const FEWEST_PAGES = 1024;
/** Reserved before the cache takes more than a mount's requests. The rest is reserved in the background. */
export const FIRST_PAGES = 65536;
/** What a store may take of a place's free space. */
const ROOM_SHARE = 0.9;

/** An open store file. Its lock says that its owner lives, for as long as any process keeps the descriptor. */
export interface StoreFile {
  readonly fd: number;
  readonly path: string;
}

/** Without `zeroCount`, a store gets as many as a cache of its size keeps. */
type WantedHeader = Omit<StoreHeader, 'zeroCount'> & { readonly zeroCount?: number };

export interface Places {
  /** Memory that outlives a process, if there is any. */
  readonly memoryDir: string | undefined;
  readonly stateDir: string;
}

export function placesFor(stateDir: string): Places {
  const chosen = process.env.SDBC_STORE_DIR;
  if (chosen) return { memoryDir: resolve(chosen), stateDir };
  return { memoryDir: existsSync('/dev/shm') ? '/dev/shm' : undefined, stateDir };
}

export function directoriesOf({ memoryDir, stateDir }: Places): string[] {
  return memoryDir === undefined || memoryDir === stateDir ? [stateDir] : [memoryDir, stateDir];
}

/** The start of the names of this user's stores; with a location, of those whose first disk it is. */
export function storePrefix(location?: string): string {
  const user = `sdbc-${process.geteuid?.()}-`;
  return location === undefined ? user : `${user}${crc32(location).toString(16)}-`;
}

/**
 * Makes a safe store in memory, or in the state directory if it does not fit there, or as large as the roomier of
 * them allows. `firstLocation` goes into its name, so that it can be traced to that image however damaged.
 */
export function createSafeStore(
  places: Places,
  cacheBytes: number,
  { firstLocation = '', mountpoint = '' },
  warn: (message: string) => void,
): StoreFile {
  const wantedPages = Math.floor(cacheBytes / BLOCK_BYTES);
  const directories = directoriesOf(places);
  const offers = directories
    .map((directory) => ({ directory, pageCount: Math.min(wantedPages, pagesThatFit(directory)) }))
    .filter(({ pageCount }) => pageCount * BLOCK_BYTES >= MIN_CACHE_BYTES)
    .sort((a, b) => b.pageCount - a.pageCount);
  let reason = 'there is no room';
  for (const { directory, pageCount } of offers) {
    try {
      const header = {
        saved: false,
        ...safeStoreCounts(pageCount),
        createdMs: Date.now(),
        bootId: bootId(),
        mountpointCrc: crc32(mountpoint),
      };
      const file = publish(beginStore(directory, firstLocation, header, Math.min(pageCount, FEWEST_PAGES)));
      if (pageCount < wantedPages) {
        warn(
          `the cache is only ${pageCount * BLOCK_BYTES} bytes: ${quote(directory)} has no room for more of the safe store`,
        );
      } else if (directory !== directories[0]) {
        warn(
          `the safe store is in ${quote(directory)}, which may be slower: ${quote(directories[0])} has no room for it`,
        );
      }
      return file;
    } catch (error) {
      reason = messageOf(error);
    }
  }
  const where = directories.map(quote).join(' or ');
  throw new SdbcError(
    'ENOSPC',
    `cannot make the safe store in ${where} (${reason}); free some space, or use --state-dir`,
  );
}

/** Makes a locked, empty store under a name that recovery ignores. */
export function beginStore(
  directory: string,
  location: string,
  wanted: WantedHeader,
  reservedPages: number,
): StoreFile {
  const header = { zeroCount: zeroCountFor(wanted.pageCount), ...wanted };
  makePrivateDirectory(directory);
  const path = join(directory, storePrefix(location) + Math.random().toString(36).slice(2) + UNFINISHED_SUFFIX);
  const file = { fd: openSync(path, 'wx+', PRIVATE_FILE), path };
  try {
    tryLockFile(file.fd);
    const { zerosAt, pagesAt, totalBytes } = layoutOf(header);
    writeSync(file.fd, encodeHeader(header), 0, HEADER_BYTES, 0);
    reserveSync(file.fd, HEADER_BYTES, pagesAt - HEADER_BYTES + reservedPages * BLOCK_BYTES);
    const zeros = ZeroRecords.blank(header.zeroCount);
    writeSync(file.fd, zeros, 0, zeros.length, zerosAt);
    ftruncateSync(file.fd, totalBytes);
    return file;
  } catch (error) {
    destroy(file);
    throw error;
  }
}

export function publish({ fd, path }: StoreFile): StoreFile {
  const published = path.slice(0, -UNFINISHED_SUFFIX.length) + STORE_SUFFIX;
  renameSync(path, published);
  return { fd, path: published };
}

export function destroy({ fd, path }: StoreFile): void {
  removeFile(path);
  closeSync(fd);
}

function safeStoreCounts(pageCount: number): Pick<StoreHeader, 'pageCount' | 'entryCount' | 'zeroCount'> {
  return { pageCount, entryCount: MAX_DISKS, zeroCount: zeroCountFor(pageCount) };
}

function pagesThatFit(directory: string): number {
  try {
    makePrivateDirectory(directory);
    const { bavail, bsize } = statfsSync(directory);
    const roomPages = Math.floor((bavail * bsize * ROOM_SHARE) / BLOCK_BYTES);
    return roomPages - layoutOf(safeStoreCounts(roomPages)).pagesAt / BLOCK_BYTES;
  } catch {
    return 0;
  }
}
