// The cache directory as a layer. What it holds of an image is tied to that by cached-version.ts.
import { dirname } from 'node:path';
import { waitAtMost } from '../../os/clock.js';
import { codeOf, messageOf, quote, SdbcError } from '../../os/errors.js';
import type { Disk } from '../../sd/disk.js';
import type { CacheDirectory } from '../options.js';
import type { Layer, LayerContext, OpenLayer } from './layer.js';
import { type Mark, Marks } from './marks.js';
import { readThrough } from './read-through.js';

const OPEN_PATIENCE_MS = 5000;

/** A cache has a mark only if its image has a version, or was promised to it. */
const directoryOf = ({ path }: Mark): CacheDirectory => ({ path: dirname(dirname(path)), exclusive: true });

/** The storage has its own part of the directory, which reading fills. */
function fillingBeneath({ disk, beneath }: LayerContext): Layer {
  const setPrefetch = (prefetch: Disk['prefetchBeneath']): Promise<void> => {
    disk.prefetchBeneath = prefetch;
    return Promise.resolve();
  };
  return {
    device: beneath,
    start: () => setPrefetch((fba, lengthFbas) => readThrough(beneath, fba, lengthFbas)),
    stop: () => setPrefetch(undefined),
    close: () => Promise.resolve(),
  };
}

export const openCacheDirectory: OpenLayer = async (context) => {
  const { disk, options, files } = context;
  const { onlyRecovers, places, reporter } = options;
  if (disk.info.isCachedBeneath) return options.cacheDir && fillingBeneath(context);
  if (disk.info.isThrowaway) return undefined;
  const isWriter = !disk.storage.readOnly;
  if (!options.cacheDir && !isWriter) return undefined;
  const marks = new Marks(files, places.stateDir, 'cache');
  // No cache can count on a mark that this user cannot read.
  const found = await marks
    .find(disk.info)
    .catch((error) => (codeOf(error) === 'EACCES' ? [] : Promise.reject(error as Error)));

  const cacheDir = onlyRecovers ? found[0] && directoryOf(found[0]) : options.cacheDir;
  let layer: (Layer & { mark?: Mark }) | undefined;
  if (cacheDir) {
    const { openCachedImage } = await import('./cached-image.js');
    const opening = openCachedImage(context, cacheDir, marks, found);
    try {
      layer = await waitAtMost(disk.node.clock, OPEN_PATIENCE_MS, opening);
      if (!layer) throw new SdbcError('ETIMEDOUT', 'it or the image is slow');
    } catch (error) {
      opening.then((late) => late.close(false)).catch(() => {});
      if (!onlyRecovers)
        reporter.warn(`${disk.label} goes without the cache directory ${quote(cacheDir.path)}: ${messageOf(error)}`);
    }
  }
  try {
    // Every other cache of the image is about to be out of date.
    for (const mark of isWriter ? found : []) if (mark.path !== layer?.mark?.path) await marks.remove(mark);
  } catch (error) {
    await layer?.close(false);
    const problem = `cannot end an earlier cache of ${disk.label} (${messageOf(error)})`;
    throw new SdbcError(codeOf(error), `${problem}; mend the state directory ${quote(places.stateDir)}`);
  }
  return layer;
};
