// A server that reads its own mount waits for itself.
import { statSync } from 'node:fs';
import { stat } from 'node:fs/promises';
import { isAtHand } from '../os/at-hand.js';
import { recentMounts } from '../os/filesystem-traits.js';
import { loopFilesUnder } from '../os/loop-backing.js';
import { isInside, resolvesInto } from '../os/paths.js';

/** Loop devices can be stacked, though never in a circle. */
const MAX_DEPTH = 16;

/** The path within the mount, or within a bind mount of it, that using `path` would come to, if any. */
export function wayIntoMount(path: string, mountpoint: string): Promise<string | undefined> {
  const mounts = recentMounts();
  const device = mounts.findLast((entry) => entry.mountpoint === mountpoint && entry.isSdbc)?.device;
  const copies = mounts.filter((entry) => device !== undefined && entry.device === device);
  return wayInto([mountpoint, ...copies.map((entry) => entry.mountpoint)], path, MAX_DEPTH);
}

async function wayInto(places: string[], path: string, depth: number): Promise<string | undefined> {
  const isPlainlyOutside = !places.some((place) => isInside(path, place)) && isAtHand(path);
  if (!isPlainlyOutside && (await resolvesInto(path, ...places))) return path;
  const stats = isPlainlyOutside
    ? statSync(path, { bigint: true, throwIfNoEntry: false })
    : await stat(path, { bigint: true }).catch(() => undefined);
  if (!stats || depth === 0) return undefined;
  for (const file of loopFilesUnder(stats.isBlockDevice() ? stats.rdev : stats.dev)) {
    const way = await wayInto(places, file, depth - 1);
    if (way !== undefined) return way;
  }
  return undefined;
}
