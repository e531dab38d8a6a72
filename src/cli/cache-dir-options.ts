import type { CacheDirectory } from '../recovery/options.js';
import { CACHE_DIR_SIZES } from '../storage/cache-dir/bound.js';
import { optionalPath } from './arguments.js';
import { type Invocation, UsageError } from './command.js';
import { parseSize } from './size.js';
import type { mountOptions } from './table.js';

export function cacheDirectory(options: Invocation<typeof mountOptions>['options']): CacheDirectory | undefined {
  const { 'cache-dir-size': size, 'write-log': writeLog, exclusive, offline } = options;
  const path = optionalPath(options['cache-dir']);
  if (writeLog && options.peer !== undefined) {
    throw new UsageError('--write-log cannot go with --peer, since the survivor could not read the log; leave one out');
  }
  if (path !== undefined) {
    const sizeBytes = size === undefined ? undefined : parseSize(size, '--cache-dir-size', CACHE_DIR_SIZES);
    return { path, sizeBytes, writeLog, exclusive: exclusive.has(undefined) };
  }
  const given = {
    'cache-dir-size': size !== undefined,
    'write-log': writeLog,
    exclusive: exclusive.size > 0,
    offline: offline.size > 0,
  };
  const [stray] = Object.entries(given).find(([, isGiven]) => isGiven) ?? [];
  if (stray) throw new UsageError(`--${stray} needs a cache directory; add --cache-dir DIR`);
  return undefined;
}
