import type { DiskStatus } from '../fs/control/status.js';
import type { FileStats } from '../fs/control/stats.js';
import { type Buckets, percentileUs } from '../fs/latency.js';
import { alignColumns } from '../fs/control/table.js';
import { MIB } from './size.js';

const HEADINGS = 'DISK R/S W/S RMIB/S WMIB/S RHIT% WHIT% DIRTY PINNED R-P50 R-P99 W-P50 W-P99'.split(' ');
/** Most figures fit, so that the columns stay in place from one table to the next. */
const FIGURE_COLUMNS = 6;

function bucketsSince(now: Buckets, before: Buckets = []): Buckets {
  const earlier = new Map(before);
  return now.map(([upToUs, count]) => [upToUs, count - (earlier.get(upToUs) ?? 0)] as const).filter(([, n]) => n > 0);
}

/** One word with about three digits, in the largest unit that it reaches. */
function scaled(value: number, step: number, units: readonly string[]): string {
  if (value >= 999.5 && units.length > 1) return scaled(value / step, step, units.slice(1));
  return `${Number(value.toFixed(value < 10 ? 1 : 0))}${units[0]}`;
}

function rowOf(disk: DiskStatus, earlier: DiskStatus | undefined, seconds: number): string[] {
  // After a reset or a restart, all that has been counted belongs to this interval.
  const before = earlier?.countedSinceMs === disk.countedSinceMs ? earlier : undefined;
  const added = (key: keyof FileStats): number => disk.stats[key] - (before?.stats[key] ?? 0);
  const ratio = (hits: number, misses: number): string =>
    hits + misses === 0 ? '-' : String(Math.floor((100 * hits) / (hits + misses)));
  const percentiles = (operation: 'read' | 'write'): string[] => {
    const buckets = bucketsSince(disk.latency[operation], before?.latency[operation]);
    return [0.5, 0.99].map((fraction) =>
      buckets.length === 0 ? '-' : scaled(percentileUs(buckets, fraction), 1000, ['us', 'ms', 's']),
    );
  };
  return [
    disk.name,
    ...[added('readRequests'), added('writeRequests')].map((count) => String(Math.ceil(count / seconds))),
    ...[added('readBytes'), added('writeBytes')].map((bytes) => (bytes / MIB / seconds).toFixed(1)),
    ratio(added('readHits'), added('readMisses')),
    ratio(added('writeHits'), added('writeMisses')),
    ...[disk.stats.dirtyBytes, disk.stats.pinnedBytes].map((bytes) => scaled(bytes, 1024, ['', 'K', 'M', 'G'])),
    ...percentiles('read'),
    ...percentiles('write'),
  ];
}

/** What each disk did between two snapshots. */
export function statsTable(before: readonly DiskStatus[], now: readonly DiskStatus[], seconds: number): string[] {
  const earlier = new Map(before.map((disk) => [disk.name, disk]));
  const rows = [HEADINGS, ...now.map((disk) => rowOf(disk, earlier.get(disk.name), seconds))];
  return alignColumns(
    rows.map(([name, ...figures]) => [name, ...figures.map((cell) => cell.padStart(FIGURE_COLUMNS))]),
  );
}
