// What each disk did between two snapshots. `sdbc stats --json` prints these keys, so they are promised to scripts.
import type { FileStats } from '../fs/control/stats.js';
import type { DiskStatus } from '../fs/control/status.js';
import { type Buckets, percentileUs } from '../fs/latency.js';

/** Null where there was no request. */
export interface Rates {
  readonly requestsPerSecond: number;
  readonly bytesPerSecond: number;
  readonly hitPercent: number | null;
  readonly p50Us: number | null;
  readonly p99Us: number | null;
}

export interface DiskRates {
  readonly name: string;
  readonly read: Rates;
  readonly write: Rates;
  readonly dirtyBytes: number;
  readonly pinnedBytes: number;
}

function bucketsSince(now: Buckets, before: Buckets = []): Buckets {
  const earlier = new Map(before);
  return now.map(([upToUs, count]) => [upToUs, count - (earlier.get(upToUs) ?? 0)] as const).filter(([, n]) => n > 0);
}

export function ratesBetween(earlier: readonly DiskStatus[], now: readonly DiskStatus[], seconds: number): DiskRates[] {
  const byName = new Map(earlier.map((disk) => [disk.name, disk]));
  return now.map((disk) => {
    const { name, stats } = disk;
    // After a reset or a restart, all that has been counted belongs to this interval.
    const before = byName.get(name)?.countedSinceMs === disk.countedSinceMs ? byName.get(name) : undefined;
    const added = (key: keyof FileStats): number => stats[key] - (before?.stats[key] ?? 0);
    const ratesOf = (operation: 'read' | 'write'): Rates => {
      const [hits, misses] = [added(`${operation}Hits`), added(`${operation}Misses`)];
      const buckets = bucketsSince(disk.latency[operation], before?.latency[operation]);
      const percentile = (share: number): number | null => (buckets.length > 0 ? percentileUs(buckets, share) : null);
      return {
        requestsPerSecond: added(`${operation}Requests`) / seconds,
        bytesPerSecond: added(`${operation}Bytes`) / seconds,
        hitPercent: hits + misses > 0 ? (100 * hits) / (hits + misses) : null,
        p50Us: percentile(0.5),
        p99Us: percentile(0.99),
      };
    };
    const { dirtyBytes, pinnedBytes } = stats;
    return { name, read: ratesOf('read'), write: ratesOf('write'), dirtyBytes, pinnedBytes };
  });
}
