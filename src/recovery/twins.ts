// A snapshot's copy has its original's identity. What holds the one is not for the other, while both are there.
import { type Clock, waitAtMost } from '../os/clock.js';
import { quote, SdbcError } from '../os/errors.js';
import { hasTwinAt } from '../storage/file/describe.js';
import type { StorageInfo } from '../storage/storage.js';
import type { LeftoverSearch, SoughtImage } from './search.js';

const PATIENCE_MS = 10_000;

export type Search = (image: SoughtImage) => LeftoverSearch;

export async function searchWithoutTwins(info: StorageInfo, search: Search, clock: Clock): Promise<LeftoverSearch> {
  const found = search(info);
  if (found.otherLocations.length === 0) return found;
  for (const leftover of found.leftovers) leftover.close();
  const twins: string[] = [];
  for (const location of found.otherLocations) {
    const isTwin = await waitAtMost(clock, PATIENCE_MS, hasTwinAt(location, info));
    if (isTwin === undefined) {
      const doubt = `image ${quote(info.location)} may be a copy of ${quote(location)}, which does not answer`;
      throw new SdbcError('EAGAIN', `${doubt}; mend or unmount its filesystem`);
    }
    if (isTwin) twins.push(location);
  }
  return search({ ...info, twins });
}
