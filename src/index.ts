// The library: the `sd` interface, with the cache behind it.
import { createNode } from './recovery/node.js';
import { createSafeStore, placesFor } from './cache/store/place.js';
import { checkPairOptions, joinPair, type SdPairOptions } from './mirror/library.js';
import { Unpaired } from './mirror/unpaired.js';
import { SdbcError } from './os/errors.js';
import { defaultStateDir } from './os/state-dir.js';
import type { ModuleName, Sd } from './sd/interface.js';
import { DEFAULT_CACHE_BYTES, MAX_CACHE_BYTES, MIN_CACHE_BYTES } from './sd/limits.js';
import { checkModule } from './sd/sd.js';

export type { SdPairOptions } from './mirror/library.js';
export { SdbcError } from './os/errors.js';
export { FBA_BYTES } from './scsi/block-device.js';
export type { FbaRange } from './sd/blocks.js';
export {
  DONE,
  FORCED_WRTHRU,
  HIT,
  MAX_FBAS,
  NOBLOCK,
  NOCACHE,
  PENDING,
  PINNABLE,
  RDBUF,
  RDWRBUF,
  WRBUF,
  WRTHRU,
  type Status,
} from './sd/flags.js';
export type * from './sd/interface.js';
export type { Stats } from './sd/stats.js';

export interface SdOptions {
  /** From 256 KiB to 16 GiB. The default is 256 MiB. */
  readonly cacheBytes?: number;
  /** The default is `cache`. */
  readonly module?: ModuleName;
  /** Whether dirty data outlives this process, to be written at the disk's next attach. The default is true. */
  readonly safeStore?: boolean;
  /** Where pinned data is saved at `shutdown`. The default is that of the `sdbc` command. */
  readonly stateDir?: string;
  /** Makes this cache one node of a mirrored pair. */
  readonly pair?: SdPairOptions;
  /** Hears of recovered data, and of anything that makes the cache smaller or slower. */
  readonly onNotice?: (message: string) => void;
}

/** Starts a cache. End it with `shutdown`. */
export function createSd(options: SdOptions = {}): Sd {
  const {
    cacheBytes = DEFAULT_CACHE_BYTES,
    safeStore = true,
    stateDir = defaultStateDir(),
    onNotice = () => {},
  } = options;
  if (!(cacheBytes >= MIN_CACHE_BYTES && cacheBytes <= MAX_CACHE_BYTES)) {
    throw new SdbcError('EINVAL', `cacheBytes is from ${MIN_CACHE_BYTES} to ${MAX_CACHE_BYTES}, not ${cacheBytes}`);
  }
  const module = checkModule(options.module ?? 'cache');
  if (options.pair) checkPairOptions(options.pair);
  const places = placesFor(stateDir);
  const memory = safeStore ? createSafeStore(places, cacheBytes, {}, onNotice) : cacheBytes;
  const reporter = { notice: onNotice, warn: onNotice };
  const node = createNode({ memory, module, places, reporter });
  if (options.pair) joinPair(node, options.pair, stateDir, reporter);
  else node.recovery.ownership = new Unpaired({ stateDir });
  return node.sd;
}
