// Fits the cache to the memory at hand. Without swap the kernel can reclaim none of it, and kills a process instead.
import { memoryLimit } from '../os/memory-limit.js';
import { formatSize, MIB } from '../os/size.js';
import { DEFAULT_CACHE_BYTES } from '../sd/limits.js';

/** What a supervisor, a server and the store's tables need beside the cache. */
const OVERHEAD_BYTES = 64 * MIB;
/** The rest is for the programs that use the disks, and for the kernel's own cache above and below them. */
const CACHE_SHARE = 1 / 3;
const LEAST_DEFAULT_BYTES = 4 * MIB;

export interface CacheSize {
  readonly cacheBytes: number;
  /** For the user, if the default is smaller than usual or the size does not fit. */
  readonly cacheNotice?: string;
}

/** A size that was asked for is never changed. */
export function chooseCacheSize(wantedBytes?: number, { bytes, holder } = memoryLimit()): CacheSize {
  const roomBytes = bytes - OVERHEAD_BYTES;
  const shareBytes = Math.floor((roomBytes * CACHE_SHARE) / MIB) * MIB;
  const cacheBytes = wantedBytes ?? Math.min(Math.max(shareBytes, LEAST_DEFAULT_BYTES), DEFAULT_CACHE_BYTES);
  const cache = formatSize(cacheBytes);
  const limit = `${holder === 'cgroup' ? 'the cgroup is limited to' : 'the machine has'} ${formatSize(bytes)} of memory`;
  if (cacheBytes > roomBytes) {
    const need = `a cache of ${cache} and about ${formatSize(OVERHEAD_BYTES)} for sdbc itself do not fit, as ${limit}`;
    const cure = roomBytes > LEAST_DEFAULT_BYTES ? 'choose a smaller cache' : 'allow more memory';
    return { cacheBytes, cacheNotice: `${need}; the kernel may swap, stall or kill processes, so ${cure}` };
  }
  if (wantedBytes !== undefined || cacheBytes === DEFAULT_CACHE_BYTES) return { cacheBytes };
  return { cacheBytes, cacheNotice: `the cache is ${cache}, not ${formatSize(DEFAULT_CACHE_BYTES)}, as ${limit}` };
}
