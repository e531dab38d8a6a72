import { resolve } from 'node:path';
import { chooseCacheSize } from '../cache/size.js';
import { checkPairOptions } from '../mirror/library.js';
import { SdbcError } from '../os/errors.js';
import { defaultStateDir } from '../os/state-dir.js';
import type { CacheDirectory } from '../recovery/options.js';
import { MAX_CACHE_BYTES, MIN_CACHE_BYTES } from '../sd/limits.js';
import { checkModule } from '../sd/sd.js';
import { CACHE_DIR_SIZES } from '../storage/cache-dir/bound.js';
import type { SdOptions } from './options.js';

type CheckedOptions = Required<Omit<SdOptions, 'pair' | 'cacheDir' | 'cacheDirBytes' | 'writeLog' | 'exclusive'>> &
  Pick<SdOptions, 'pair'> & { readonly cacheDir?: CacheDirectory };

function checkCacheDir({ cacheDir, cacheDirBytes, writeLog, exclusive, pair }: SdOptions): CacheDirectory | undefined {
  if (writeLog && pair) {
    throw new SdbcError('EINVAL', 'writeLog cannot go with pair, since the survivor could not read the log');
  }
  if (cacheDir === undefined) {
    if (cacheDirBytes === undefined && !writeLog && !exclusive) return undefined;
    throw new SdbcError('EINVAL', 'cacheDirBytes, writeLog and exclusive need a cacheDir');
  }
  if (typeof cacheDir !== 'string' || cacheDir === '' || cacheDir.includes('\0')) {
    throw new SdbcError('EINVAL', 'cacheDir is the path of a directory');
  }
  const { minBytes, maxBytes } = CACHE_DIR_SIZES;
  const isInRange = (bytes: number): boolean => Number.isInteger(bytes) && bytes >= minBytes && bytes <= maxBytes;
  if (cacheDirBytes !== undefined && !isInRange(cacheDirBytes)) {
    throw new SdbcError('EINVAL', `cacheDirBytes is from ${minBytes} to ${maxBytes}, not ${cacheDirBytes}`);
  }
  return { path: resolve(cacheDir), sizeBytes: cacheDirBytes, writeLog, exclusive };
}

/** Fills in the defaults. */
export function checkOptions(options: SdOptions): CheckedOptions {
  const {
    cacheBytes: wantedBytes,
    safeStore = true,
    stateDir = defaultStateDir(),
    onNotice = () => {},
    pair,
  } = options;
  if (wantedBytes !== undefined && !(wantedBytes >= MIN_CACHE_BYTES && wantedBytes <= MAX_CACHE_BYTES)) {
    throw new SdbcError('EINVAL', `cacheBytes is from ${MIN_CACHE_BYTES} to ${MAX_CACHE_BYTES}, not ${wantedBytes}`);
  }
  const module = checkModule(options.module ?? 'cache');
  const { staleData = 'refuse' } = options;
  if (!['refuse', 'apply', 'discard'].includes(staleData)) {
    throw new SdbcError('EINVAL', 'staleData is refuse, apply or discard');
  }
  if (pair) checkPairOptions(pair);
  const cacheDir = checkCacheDir(options);
  const { cacheBytes, cacheNotice } = chooseCacheSize(wantedBytes);
  if (cacheNotice) onNotice(cacheNotice);
  return { cacheBytes, cacheDir, module, safeStore, stateDir: resolve(stateDir), staleData, onNotice, pair };
}
