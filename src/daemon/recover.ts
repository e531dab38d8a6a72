// Writing out what a dead mount left, without mounting: an attach does just that.
import { createNode } from '../cache/node.js';
import { placesFor } from '../cache/safe/place.js';
import { imagesLeftAt, searchStores } from '../cache/safe/search.js';
import { codeOf, messageOf, quote, SdbcError, shellWord } from '../os/errors.js';
import { resolveMountpoint } from '../os/mount.js';
import { defaultStateDir } from '../os/state-dir.js';
import { MIN_CACHE_BYTES } from '../sd/limits.js';
import type { Listener } from './launch.js';

export interface RecoverOptions extends Listener {
  readonly stateDir: string;
  /** What to do with data whose image has changed since, or whose store is damaged. */
  readonly stale?: 'refuse' | 'apply' | 'discard';
}

export function recoverCommand(stateDir: string): string {
  return stateDir === defaultStateDir() ? 'sdbc recover' : `sdbc recover --state-dir ${shellWord(stateDir)}`;
}

/** One image's failure does not stop the others. */
export async function recoverImages(paths: readonly string[], options: RecoverOptions): Promise<void> {
  const failures: unknown[] = [];
  for (const path of paths) await recoverImage(path, options).catch((error) => failures.push(error));
  if (failures.length > 0) throw new SdbcError(codeOf(failures[0]), failures.map(messageOf).join('; '));
}

/** Recovers the images of the killed mount that was at `mountpoint`. */
export function recoverMountpoint(mountpoint: string, options: RecoverOptions): Promise<void> {
  return recoverImages(imagesLeftAt(placesFor(options.stateDir), mountpoint), options);
}

async function recoverImage(path: string, { stateDir, stale, onNotice, onProgress }: RecoverOptions): Promise<void> {
  let found = false;
  const notice = (line: string): void => {
    found = true;
    onNotice(line);
  };
  const { sd } = createNode({
    memory: MIN_CACHE_BYTES,
    module: 'direct',
    places: placesFor(stateDir),
    doubtful: stale,
    recoverCommand: recoverCommand(stateDir),
    reporter: { notice, warn: onNotice, progress: (doneBytes, totalBytes) => onProgress?.({ doneBytes, totalBytes }) },
  });
  try {
    await sd.attach(await sd.open(path));
  } catch (error) {
    if (codeOf(error) !== 'ENOENT' || stale !== 'discard' || !discardForMissing(path, stateDir, notice)) throw error;
  } finally {
    await sd.shutdown();
  }
  if (!found) onNotice(`nothing to recover for ${quote(path)}`);
}

/** The image has been deleted, and only its path can find its data. */
function discardForMissing(path: string, stateDir: string, notice: (line: string) => void): boolean {
  const image = { identity: '', location: resolveMountpoint(path) };
  const { leftovers } = searchStores(placesFor(stateDir), image, undefined, () => {});
  for (const leftover of leftovers) {
    leftover.retire();
    leftover.close();
    notice(`discarded what ${quote(leftover.path)} held for ${quote(path)}`);
  }
  return leftovers.length > 0;
}
