import { resolve } from 'node:path';
import { checkPairOptions } from '../mirror/library.js';
import { SdbcError } from '../os/errors.js';
import { defaultStateDir } from '../os/state-dir.js';
import { DEFAULT_CACHE_BYTES, MAX_CACHE_BYTES, MIN_CACHE_BYTES } from '../sd/limits.js';
import { checkModule } from '../sd/sd.js';
import type { SdOptions } from './options.js';

/** Fills in the defaults. */
export function checkOptions(options: SdOptions): Required<Omit<SdOptions, 'pair'>> & Pick<SdOptions, 'pair'> {
  const {
    cacheBytes = DEFAULT_CACHE_BYTES,
    safeStore = true,
    stateDir = defaultStateDir(),
    onNotice = () => {},
    pair,
  } = options;
  if (!(cacheBytes >= MIN_CACHE_BYTES && cacheBytes <= MAX_CACHE_BYTES)) {
    throw new SdbcError('EINVAL', `cacheBytes is from ${MIN_CACHE_BYTES} to ${MAX_CACHE_BYTES}, not ${cacheBytes}`);
  }
  const module = checkModule(options.module ?? 'cache');
  const { staleData = 'refuse' } = options;
  if (!['refuse', 'apply', 'discard'].includes(staleData)) {
    throw new SdbcError('EINVAL', 'staleData is refuse, apply or discard');
  }
  if (pair) checkPairOptions(pair);
  return { cacheBytes, module, safeStore, stateDir: resolve(stateDir), staleData, onNotice, pair };
}
