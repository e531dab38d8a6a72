// What dead mounts have left around overlays: data of a base, which an overlay would hide, and snapshots, which are void.
import type { Places } from '../cache/store/place.js';
import type { Clock } from '../os/clock.js';
import { quote, SdbcError, shellWord } from '../os/errors.js';
import { systemFiles } from '../os/local-files.js';
import { hasTwinAt } from '../storage/file/describe.js';
import { deadSnapshots, removeSnapshot } from '../storage/overlay/snapshot.js';
import type { StorageInfo } from '../storage/storage.js';
import { LogPlaces } from './layers/write-log/places.js';
import type { Leftover } from './leftover.js';
import type { RecoveryOptions } from './options.js';
import { searchStores } from './search.js';
import { type Search, searchWithoutTwins } from './twins.js';

export function hasData({ store, cd }: Leftover): boolean {
  const { pages, zeros, damaged } = store.survey(cd);
  return pages.length + zeros.length + damaged > 0;
}

/** EBUSY if a living mount writes it, which storage without locks shows in no other way. */
export async function expectBaseAtRest(base: StorageInfo, options: RecoveryOptions, clock: Clock): Promise<void> {
  if (base.isImmutable) return;
  const { places, files = systemFiles, cacheDir, reporter, recoverCommand = 'sdbc recover' } = options;
  const search: Search = (image) => searchStores(places, image, undefined, (line) => reporter.notice(line));
  const found = await searchWithoutTwins(base, search, clock);
  const left: { path: string }[] = found.leftovers.filter(hasData);
  for (const leftover of found.leftovers) leftover.close();
  const busy = new SdbcError('EBUSY', `image ${quote(base.location)} is in use by another sdbc; unmount that first`);
  if (found.owner) throw busy;
  const logs = new LogPlaces(files, places.stateDir, cacheDir);
  for (const log of await logs.find(base)) {
    if (log.location !== base.location && (await hasTwinAt(log.location, base))) continue;
    if (await logs.isInUse(log)) throw busy;
    left.push(log);
  }
  for (const { path } of [...left, ...found.unreadable]) {
    const what = `${quote(base.location)} lacks the writes that an earlier mount left in ${quote(path)}`;
    throw new SdbcError('EROFS', `${what}; first run: ${recoverCommand} ${shellWord(base.location)}`);
  }
}

/** Drops what is left for the overlay of a snapshot. It has no write log and no part in the cache directory. */
export function forgetSnapshot(places: Places, location: string): void {
  for (const leftover of searchStores(places, { identity: '', location }, undefined, () => {}).leftovers) {
    leftover.retire();
    leftover.close();
  }
}

/** Returns how many there were. The directory goes last, so a kill leaves the rest to be found again. */
export async function clearDeadSnapshots(places: Places): Promise<number> {
  const dead = await deadSnapshots(places.stateDir);
  for (const location of dead) {
    forgetSnapshot(places, location);
    await removeSnapshot(location);
  }
  return dead.length;
}
