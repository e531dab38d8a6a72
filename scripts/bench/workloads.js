// The rows of the benchmark.
import { run } from './processes.js';

const KIB = 1024;
const MIB = KIB * KIB;

/** Half of sdbc's default cache. A `warm` image is read through, and the workload rehearsed, before the clock starts. */
const WARM_IMAGE = { sizeBytes: 128 * MIB, warm: true };

const IOPS = { unit: 'IOPS', of: ({ read, write }) => read.iops + write.iops };
const THROUGHPUT = { unit: 'MiB/s', of: ({ read, write }) => (read.bw_bytes + write.bw_bytes) / MIB };

/**
 * A workload is `{ image, requestBytes, unit, lowerIsBetter?, measure(disk, seconds, signal) }`, where `measure`
 * resolves to `{ value, requests }`. This makes one from fio's options.
 */
function fio({ of, ...metric }, options, image = WARM_IMAGE) {
  async function measure(disk, seconds, signal) {
    const job = {
      name: 'bench',
      filename: disk.replaceAll(':', '\\:'),
      size: image.sizeBytes,
      runtime: `${Math.round(seconds * 1000)}ms`,
      ioengine: options.iodepth > 1 ? 'libaio' : 'psync',
      ...{ time_based: 1, direct: 1, norandommap: 1, group_reporting: 1, fallocate: 'none', allow_file_create: 0 },
      ...options,
    };
    const args = Object.entries(job).map(([key, value]) => `--${key}=${value}`);
    // As threads, the jobs end when fio is killed.
    const output = await run('fio', ['--output-format=json', '--thread', ...args], {
      signal,
      timeout: Math.ceil(seconds + 120) * 1000,
    });
    const [result] = JSON.parse(output.slice(output.indexOf('{'))).jobs;
    return { value: of(result), requests: result.read.total_ios + result.write.total_ios };
  }
  return { ...metric, image, requestBytes: options.bs, measure };
}

export const WORKLOADS = {
  'read-4k-depth-1': fio(IOPS, { rw: 'randread', bs: 4 * KIB }),
  'write-4k-depth-1': fio(IOPS, { rw: 'randwrite', bs: 4 * KIB }),
  'read-4k-depth-16': fio(IOPS, { rw: 'randread', bs: 4 * KIB, iodepth: 16 }),
  'write-4k-depth-16': fio(IOPS, { rw: 'randwrite', bs: 4 * KIB, iodepth: 16 }),
  'read-1m': fio(THROUGHPUT, { rw: 'read', bs: MIB }),
  'write-1m': fio(THROUGHPUT, { rw: 'write', bs: MIB }),
};
