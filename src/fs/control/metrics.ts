// `/.sdctl/metrics`, in Prometheus's text format. Its names and labels are promised to dashboards.
import type { Stats } from '../../sd/stats.js';
import type { Histogram } from '../latency.js';
import type { Mount } from './file.js';

/** Each is also a bound of the finer histogram, so the counts are exact: 4 µs, 16 µs and so on to 16.8 s. */
const BOUNDS = Array.from({ length: 12 }, (_, index) => 4 ** (index + 1)).map((us) => ({ us, le: String(us / 1e6) }));

const DISK_METRICS: Record<keyof Stats, readonly [name: string, help: string]> = {
  readHits: ['read_hits_total', 'Reads that the cache served alone.'],
  readMisses: ['read_misses_total', 'Reads that waited for the image.'],
  writeHits: ['write_hits_total', 'Writes that did not wait for the image.'],
  writeMisses: ['write_misses_total', 'Writes that waited for the image.'],
  readBytes: ['read_bytes_total', 'What callers read.'],
  writeBytes: ['write_bytes_total', 'What callers wrote.'],
  diskReadBytes: ['disk_read_bytes_total', 'What was read from the image.'],
  diskWriteBytes: ['disk_write_bytes_total', 'What was written to the image.'],
  dirtyBytes: ['dirty_bytes', 'Data that is not yet durable, pinned data included.'],
  pinnedBytes: ['pinned_bytes', 'Dirty data that the image has refused.'],
  loggedBytes: ['logged_bytes', 'Data in the write log that is not yet durable on the image.'],
  cacheDirHits: ['cache_dir_hits_total', 'Reads that the cache directory served alone.'],
  cacheDirMisses: ['cache_dir_misses_total', 'Reads that the cache directory passed on to the image.'],
  cacheDirReadBytes: ['cache_dir_read_bytes_total', 'What the cache directory served.'],
  cacheDirWriteBytes: ['cache_dir_write_bytes_total', 'What the cache directory took in.'],
  cacheDirEvictedBytes: ['cache_dir_evicted_bytes_total', 'What the cache directory gave up to make room.'],
};

/** Only `_total` names are counters. A sample is what follows the name on its line. */
function family(name: string, help: string, samples: readonly string[], type?: 'histogram'): string {
  const kind = type ?? (name.endsWith('_total') ? 'counter' : 'gauge');
  return [`# HELP sdbc_${name} ${help}\n# TYPE sdbc_${name} ${kind}`, ...samples].join(`\nsdbc_${name}`);
}

function stateSamples(labels: string, states: readonly string[], present: string): string[] {
  return states.map((state) => `{${labels}state="${state}"} ${Number(state === present)}`);
}

function histogramSamples(labels: string, histogram: Histogram): string[] {
  const buckets = histogram.buckets();
  let next = 0;
  let count = 0;
  const countUpTo = (us: number): number => {
    while (next < buckets.length && buckets[next][0] <= us) count += buckets[next++][1];
    return count;
  };
  return [
    ...BOUNDS.map(({ us, le }) => `_bucket{${labels},le="${le}"} ${countUpTo(us)}`),
    `_bucket{${labels},le="+Inf"} ${countUpTo(Infinity)}`,
    `_sum{${labels}} ${histogram.totalMs / 1000}`,
    `_count{${labels}} ${count}`,
  ];
}

export function metricsOf({ volumes, facts }: Mount): string {
  // A name has no control character, so no newline needs escaping.
  const disks = volumes.all().map(({ name, disk, file }) => ({
    label: `disk="${name.replace(/["\\]/g, '\\$&')}"`,
    disk,
    stats: disk.currentStats,
    latency: file.latency,
  }));
  const sizes = disks.map(({ label, disk }) => `{${label}} ${disk.sizeBytes}`);
  const states = disks.flatMap(({ label, disk }) =>
    stateSamples(`${label},`, ['attached', 'detached', 'failed', 'peer'], disk.state),
  );
  const peerStates = stateSamples('', ['none', 'up', 'down', 'recovering'], facts.peer);
  const durations = disks.flatMap(({ label, latency }) => [
    ...histogramSamples(`${label},operation="read"`, latency.read),
    ...histogramSamples(`${label},operation="write"`, latency.write),
  ]);
  return [
    family('cache_size_bytes', 'Memory for the cache.', [` ${facts.cacheBytes}`]),
    family('peer_state', "1 for the peer's present state.", peerStates),
    family('disk_size_bytes', 'The length of the disk.', sizes),
    family('disk_state', "1 for the disk's present state.", states),
    ...Object.entries(DISK_METRICS).map(([key, [name, help]]) => {
      const samples = disks.map(({ label, stats }) => `{${label}} ${stats[key as keyof Stats]}`);
      return family(name, help, samples);
    }),
    family('request_duration_seconds', 'How long reads and writes took in the server.', durations, 'histogram'),
  ].join('\n');
}
