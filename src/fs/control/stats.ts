import { resetStats, type Stats } from '../../sd/stats.js';
import { Latency, type RequestStats } from '../latency.js';
import type { Volume, Volumes } from '../volumes.js';

/** The content of a `stats` file. */
export type FileStats = Stats & RequestStats;

export function diskStats({ disk, file }: Volume): FileStats {
  return Object.assign(file.latency.stats(), disk.currentStats);
}

export function nodeStats(volumes: Volumes): FileStats {
  const total = new Latency().add(volumes.closedLatency);
  for (const { file } of volumes.all()) total.add(file.latency);
  return Object.assign(total.stats(), volumes.sd.stats());
}

export function resetDiskStats({ disk, file }: Volume): void {
  resetStats(disk.stats);
  file.latency.reset();
}

export function resetNodeStats(volumes: Volumes): void {
  resetStats(volumes.sd.descriptors.closedStats);
  volumes.closedLatency.reset();
  volumes.all().forEach(resetDiskStats);
}
