// The rows of the benchmark. `target` is sdbc's aim, as a ratio to the best peer of the row.
import { JOBS } from './jobs.js';
import { LINKS } from './link.js';
import {
  dd,
  fio,
  idleCpu,
  IOPS,
  KIB,
  MIB,
  mountTime,
  READ_P99,
  residentUnderLoad,
  restartTime,
  THROUGHPUT,
} from './measures.js';
import { WEB_JOBS } from './web-jobs.js';

export const CACHE_BYTES = 256 * MIB;

// A `warm` image is read through first. `rehearsalSeconds` of the workload itself come before the clock starts.
const WARM = { sizeBytes: CACHE_BYTES / 2, warm: true, rehearsalSeconds: 0.5 };
const FRESH = { ...WARM, rehearsalSeconds: 0 };
const LARGE = { sizeBytes: CACHE_BYTES * 10, warm: true, rehearsalSeconds: 1.5 };
const SMALL = { sizeBytes: MIB, rehearsalSeconds: 0 };
const SLOW = { sizeBytes: CACHE_BYTES * 4, slow: true, rehearsalSeconds: 0 };

/** At a few thousand requests a second, a shorter run would end before the caches fill or V8 has compiled the path. */
const FEW_REQUESTS = { seconds: 10 };

/** As a first benchmark is: the clock starts with the first request of its kind. */
const SHORT = { seconds: 0.7, rounds: 5 };

const PEERS = ['qemu-storage-daemon', 'nbdfuse', 'rclone'];
const PLAIN = ['sdbc', ...PEERS];
const WITH_LIMIT = [...PLAIN, 'memory'];
const BOTH_TRANSPORTS = [...WITH_LIMIT, 'sdbc-fuse-native', 'bare-fuse-native'];
const WRITING = [...BOTH_TRANSPORTS, 'sdbc-no-safe-store'];
/** rclone answers fsync without syncing anything. */
const SYNCING = PLAIN.filter((name) => name !== 'rclone');

const row = (target, image, subjects, measure, more) => ({ target, image, subjects, ...measure, ...more });
const random = (rw, iodepth, more) => fio(IOPS, { rw, bs: 4 * KIB, iodepth, ...more });
const sequential = (rw, more) => fio(THROUGHPUT, { rw, bs: MIB, ...more });
const zipf = (iodepth) => random('randrw', iodepth, { rwmixread: 70, random_distribution: 'zipf:1.1', randrepeat: 1 });
const p99 = (beside) => fio(READ_P99, { rw: 'randread', bs: 4 * KIB }, beside);
const ddRows = ['read', 'write'].flatMap((direction) =>
  Object.entries({ 512: 512, '4k': 4 * KIB, '1m': MIB }).map(([name, bytes]) => [
    `dd-${direction}-${name}`,
    row(1, WARM, WITH_LIMIT, dd(direction, bytes)),
  ]),
);

const LINK_PEERS = ['nbdfuse-alone', 'nbdfuse-cache-64k', 'nbdfuse-cache-1m'];
/** The targets are set for the 10 ms link. The others show whether a gain holds elsewhere. */
const jobRows = Object.entries(LINKS).flatMap(([linkName, link]) =>
  Object.entries(JOBS).map(([jobName, { feature, target, targetTimesLocal, ...job }]) => [
    `${linkName}-${jobName}`,
    {
      ...{ job, link, unit: 's', lowerIsBetter: true, onlyOnRequest: linkName === '50ms' },
      ...(linkName === '10ms' && { target, targetTimesLocal }),
      subjects: [...(feature ? [feature] : []), 'sdbc', ...LINK_PEERS, 'local'],
    },
  ]),
);

const webRows = Object.entries(LINKS).flatMap(([linkName, link]) =>
  Object.entries(WEB_JOBS).map(([jobName, { job, subjects, targets }]) => [
    `http-${linkName}-${jobName}`,
    {
      ...{ job, link, subjects, isOnWeb: true, unit: 's', lowerIsBetter: true },
      ...(linkName === '10ms' ? targets : { onlyOnRequest: true }),
    },
  ]),
);

/** The last subject is a yardstick in a peer's place: a target of 0.25 is to take at most four times as long. */
const costRow = (target, subjects, measure, rounds) =>
  row(target, SMALL, subjects, measure, { yardstick: subjects.at(-1), rounds });
const DISK_COUNTS = ['sdbc-1024-disks', 'sdbc-256-disks', 'sdbc-1-disk'];

const WITH_QEMU = ['sdbc', 'qemu-storage-daemon'];

export const WORKLOADS = {
  'short-read-4k-depth-1': row(1.6, FRESH, WITH_QEMU, random('randread', 1), SHORT),
  'short-read-4k-depth-16': row(2.2, FRESH, WITH_QEMU, random('randread', 16), SHORT),
  'short-write-4k-depth-1': row(2.3, FRESH, WITH_QEMU, random('randwrite', 1), SHORT),
  'short-write-1m': row(1.1, FRESH, WITH_QEMU, sequential('write'), SHORT),
  'read-4k-depth-1': row(2.3, WARM, [...BOTH_TRANSPORTS, 'sdbc-no-poll'], random('randread', 1)),
  'read-4k-depth-16': row(2.3, WARM, BOTH_TRANSPORTS, random('randread', 16)),
  'write-4k-depth-1': row(1.5, WARM, WRITING, random('randwrite', 1)),
  'write-4k-depth-16': row(1.5, WARM, WRITING, random('randwrite', 16)),
  'read-1m': row(1.8, WARM, BOTH_TRANSPORTS, sequential('read')),
  'write-1m': row(1.2, WARM, WRITING, sequential('write')),
  'sustained-write-4k-depth-1': row(2.5, WARM, WITH_LIMIT, random('randwrite', 1), { seconds: 30 }),
  'sustained-write-4k-depth-16': row(2.5, WARM, WITH_LIMIT, random('randwrite', 16), { seconds: 30 }),
  ...Object.fromEntries(ddRows),
  'fsync-1-job': row(1, WARM, SYNCING, random('randwrite', 1, { fsync: 1 })),
  'fsync-8-jobs': row(1.5, WARM, SYNCING, random('randwrite', 1, { fsync: 1, numjobs: 8 })),
  'large-read-4k-depth-1': row(1, LARGE, PLAIN, random('randread', 1)),
  'large-read-4k-depth-16': row(1, LARGE, PLAIN, random('randread', 16)),
  'large-write-4k-depth-1': row(1, LARGE, PLAIN, random('randwrite', 1)),
  'large-write-4k-depth-16': row(1, LARGE, PLAIN, random('randwrite', 16)),
  'large-write-1m': row(1, LARGE, SYNCING, sequential('write', { end_fsync: 1 })),
  'slow-sequential-read-4k': row(20, SLOW, ['sdbc', 'uncached'], fio(IOPS, { rw: 'read', bs: 4 * KIB })),
  'slow-zipf-depth-1': row(1, SLOW, ['sdbc', 'nbdfuse'], zipf(1), FEW_REQUESTS),
  'slow-zipf-depth-16': row(1, SLOW, ['sdbc', 'nbdfuse'], zipf(16), FEW_REQUESTS),
  'slow-mirrored-write-4k': row(10, SLOW, ['sdbc-mirrored', 'write-through'], random('randwrite', 1), FEW_REQUESTS),
  'read-p99': row(1, WARM, WITH_LIMIT, p99()),
  'read-p99-beside-flushing': row(1, WARM, PLAIN, p99({ rw: 'write', bs: MIB, rate: '100m', fsync: 16 })),
  'mount-time': costRow(0.33, ['sdbc', 'empty-node'], mountTime, 15),
  'mount-many-disks': costRow(0.25, DISK_COUNTS, mountTime, 3),
  'restart-many-disks': costRow(0.25, DISK_COUNTS, restartTime, 3),
  'idle-cpu': row(undefined, { ...WARM, rehearsalSeconds: 0 }, ['sdbc'], idleCpu, { seconds: 60, rounds: 1 }),
  'memory-over-10-minutes': row(undefined, { ...LARGE, rehearsalSeconds: 0 }, ['sdbc'], residentUnderLoad, {
    seconds: 600,
    rounds: 1,
    onlyOnRequest: true,
  }),
  ...Object.fromEntries(jobRows),
  ...Object.fromEntries(webRows),
};

/** The README's figures, against the peers that are best at them, in about five minutes. */
export const QUICK = {
  '10ms-tar': ['sdbc', 'nbdfuse-cache-1m', 'local'],
  '10ms-e2fsck': ['sdbc', 'nbdfuse-cache-1m', 'local'],
  '10ms-cp-sparse': ['sdbc', 'nbdfuse-alone', 'local'],
  '10ms-discards': ['sdbc', 'nbdfuse-alone', 'local'],
  '10ms-tar-again': ['sdbc-cache-dir', 'nbdfuse-cache-1m', 'local'],
  '10ms-cp-tree': ['sdbc-write-log', 'nbdfuse-cache-1m', 'local'],
  '10ms-dsync': ['sdbc-write-log', 'nbdfuse-alone', 'local'],
  'short-read-4k-depth-1': WITH_QEMU,
  'short-read-4k-depth-16': WITH_QEMU,
  'short-write-4k-depth-1': WITH_QEMU,
  'short-write-1m': WITH_QEMU,
};

/** The workload of that name, or else all whose names start so. */
export function workloadsNamed(prefix) {
  if (Object.hasOwn(WORKLOADS, prefix)) return [prefix];
  const names = Object.keys(WORKLOADS).filter((name) => prefix && name.startsWith(prefix));
  if (names.length === 0) throw new Error(`no workload starts with "${prefix}"; --help lists them`);
  return names;
}
