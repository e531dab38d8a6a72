// Finds what earlier owners of a disk left behind.
import { closeSync, constants, fstatSync, openSync, readdirSync } from 'node:fs';
import { basename, join } from 'node:path';
import { crc32 } from 'node:zlib';
import { bootId } from '../os/boot-id.js';
import { codeOf, quote } from '../os/errors.js';
import { removeFile } from '../os/files.js';
import { isFileLocked } from '../os/lock.js';
import { unmarked } from '../storage/qemu/formats.js';
import type { StorageInfo } from '../storage/storage.js';
import { UnreadableStore } from '../cache/store/format.js';
import { Leftover } from './leftover.js';
import { directoriesOf, STORE_SUFFIX, storePrefix, UNFINISHED_SUFFIX, type Places } from '../cache/store/place.js';
import { StoreTables, type StoreTable } from './store-tables.js';
import { Store } from '../cache/store/store.js';

const UNFINISHED_GRACE_MS = 60_000;

export interface LeftoverSearch {
  /** Oldest first. */
  readonly leftovers: Leftover[];
  /** Stores that bear this disk's name and cannot be read. */
  readonly unreadable: { path: string; reason: string }[];
  /** Why other stores cannot be read. They may have data of this disk too. */
  readonly untraced: string[];
  /** Where the image was, for those that know it by its identity and under another path. */
  readonly otherLocations: string[];
  /** Whether a living sdbc has the disk, and what it is doing. */
  owner?: 'running' | 'closing';
}

export interface SoughtImage extends Pick<StorageInfo, 'identity' | 'location'> {
  /** The locations of other files with its identity. */
  readonly twins?: readonly string[];
}

export function searchStores(
  places: Places,
  image: SoughtImage,
  ownPath: string | undefined,
  notice: (message: string) => void,
  sharedTables?: StoreTables,
): LeftoverSearch {
  const tables = sharedTables ?? new StoreTables();
  const found: LeftoverSearch = { leftovers: [], unreadable: [], untraced: [], otherLocations: [] };
  for (const path of directoriesOf(places).flatMap(storesIn)) {
    const fd = path === ownPath ? undefined : openOwnFile(path);
    if (fd === undefined) continue;
    const alive = isFileLocked(fd);
    try {
      if (path.endsWith(STORE_SUFFIX)) examine({ path, fd, alive }, tables, image, found, notice);
      else if (!alive && Date.now() - fstatSync(fd).mtimeMs > UNFINISHED_GRACE_MS) removeFile(path);
    } catch (error) {
      if (!(error instanceof UnreadableStore)) throw error;
      if (alive) continue;
      if (bearsName(path, image)) found.unreadable.push({ path, reason: error.message });
      else found.untraced.push(unreadableMessage(path, error));
    } finally {
      closeSync(fd);
    }
  }
  if (!sharedTables) tables.close();
  found.leftovers.sort((a, b) => a.store.header.createdMs - b.store.header.createdMs);
  return found;
}

/**
 * The locations of the disks whose data a killed mount at `mountpoint` left in its safe store, and why any dead store
 * cannot be read: such a one may be that mount's.
 */
export function leftAt(places: Places, mountpoint: string): { locations: string[]; problems: string[] } {
  const locations: string[] = [];
  const problems: string[] = [];
  for (const path of directoriesOf(places).flatMap(storesIn)) {
    const fd = path.endsWith(STORE_SUFFIX) ? openOwnFile(path) : undefined;
    if (fd === undefined) continue;
    let store: Store | undefined;
    try {
      if (isFileLocked(fd)) continue;
      store = new Store(fd);
      if (store.header.mountpointCrc !== crc32(mountpoint)) continue;
      for (const cd of store.descriptors()) locations.push(store.entry(cd).read().location);
      expectNoStrays(store);
    } catch (error) {
      if (!(error instanceof UnreadableStore)) throw error;
      problems.push(unreadableMessage(path, error));
    } finally {
      store?.unmap();
      closeSync(fd);
    }
  }
  return { locations, problems };
}

function unreadableMessage(path: string, { message }: UnreadableStore): string {
  return `${quote(path)} ${message}, so what a killed mount left in it is not written to any image; remove it to go on`;
}

function expectNoStrays(store: Store): void {
  if (store.sealedRecords().has(-1))
    throw new UnreadableStore('is damaged: it has data of a disk that it does not list');
}

function examine(
  { path, fd, alive }: { path: string; fd: number; alive: boolean },
  tables: StoreTables,
  image: SoughtImage,
  found: LeftoverSearch,
  notice: (message: string) => void,
): void {
  const table = tables.tableOf(path, fd, alive);
  const { store } = table;
  const { saved } = store.header;
  if (!alive && !saved && store.header.bootId !== bootId()) {
    // Its pages reached the disk in no particular order, so it could undo synced writes.
    removeFile(path);
    return notice(`removed ${quote(path)}, the safe store of a mount that ended with an earlier boot`);
  }
  if (!alive && store.isSpent) return removeFile(path);
  const cd = descriptorOf(table, image);
  if (cd === undefined) return alive ? undefined : expectNoStrays(store);
  const { location } = table.diskAt(cd);
  if (location !== image.location) found.otherLocations.push(location);
  // The mapping of a saved file keeps its maker's lock, but saved data has no owner.
  if (alive && !saved) found.owner = store.closing ? 'closing' : 'running';
  else found.leftovers.push(new Leftover(path, new Store(fd), cd));
}

function descriptorOf(table: StoreTable, image: SoughtImage): number | undefined {
  const sought = unmarked(image.identity);
  let unreadable: unknown;
  let moved: number | undefined;
  let atSamePlace: number | undefined;
  for (const cd of table.store.descriptors()) {
    try {
      const { identity, location } = table.diskAt(cd);
      if (identity === sought && location === image.location) return cd;
      if (identity === sought && !image.twins?.includes(location)) moved = cd;
      if (location === image.location) atSamePlace = cd;
    } catch (error) {
      unreadable = error;
    }
  }
  const cd = moved ?? atSamePlace;
  if (unreadable instanceof Error && cd === undefined) throw unreadable;
  return cd;
}

function bearsName(path: string, { location }: SoughtImage): boolean {
  return basename(path).startsWith(storePrefix(location));
}

function storesIn(directory: string): string[] {
  let names: string[];
  try {
    names = readdirSync(directory);
  } catch (error) {
    if (['ENOENT', 'ENOTDIR', 'EACCES'].includes(codeOf(error))) return [];
    throw error;
  }
  const isStore = (name: string): boolean =>
    name.startsWith(storePrefix()) && (name.endsWith(STORE_SUFFIX) || name.endsWith(UNFINISHED_SUFFIX));
  return names.filter(isStore).map((name) => join(directory, name));
}

/** /dev/shm is everyone's, so a name proves nothing: only this user's plain files count. */
function openOwnFile(path: string): number | undefined {
  let fd: number;
  try {
    fd = openSync(path, constants.O_RDWR | constants.O_NOFOLLOW | constants.O_NONBLOCK);
  } catch (error) {
    if (['ENOENT', 'EACCES', 'ELOOP', 'EISDIR', 'ENXIO'].includes(codeOf(error))) return undefined;
    throw error;
  }
  const stats = fstatSync(fd);
  if (stats.isFile() && stats.uid === process.geteuid?.()) return fd;
  closeSync(fd);
  return undefined;
}
