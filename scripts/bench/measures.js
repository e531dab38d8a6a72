// Ways to put load on a mounted disk. Each is `{ unit, lowerIsBetter?, requestBytes, measure(mounted, seconds) }`, where
// `mounted` is `{ disk, disks, neighbour, sizeBytes, pids, mountMs, signal }` and `measure` resolves to
// `{ value, requests }`.
import { constants } from 'node:fs';
import { open } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { cpuSeconds, residentMib, run, withDescendants } from './processes.js';

export const KIB = 1024;
export const MIB = KIB * KIB;

export const IOPS = { unit: 'IOPS', of: ({ read, write }) => read.iops + write.iops };
export const THROUGHPUT = { unit: 'MiB/s', of: ({ read, write }) => (read.bw_bytes + write.bw_bytes) / MIB };
export const READ_P99 = {
  unit: 'µs',
  lowerIsBetter: true,
  of: ({ read }) => read.clat_ns.percentile['99.000000'] / 1000,
};

async function runFio(disk, { sizeBytes, signal }, seconds, options) {
  const job = {
    name: 'bench',
    filename: disk.replaceAll(':', '\\:'),
    size: sizeBytes,
    runtime: `${Math.round(seconds * 1000)}ms`,
    ioengine: options.iodepth > 1 ? 'libaio' : 'psync',
    // Without a new seed, the timed run would ask for the very blocks that its rehearsal had cached.
    ...{ time_based: 1, direct: 1, norandommap: 1, randrepeat: 0 },
    ...{ group_reporting: 1, fallocate: 'none', allow_file_create: 0, invalidate: 0 },
    ...options,
  };
  const args = Object.entries(job).map(([key, value]) => `--${key}=${value}`);
  // As threads, the jobs end when fio is killed.
  const timeout = Math.ceil(seconds + 120) * 1000;
  const output = await run('fio', ['--output-format=json', '--thread', ...args], { signal, timeout });
  return JSON.parse(output.slice(output.indexOf('{'))).jobs[0];
}

/** `beside` is a second job, on the neighbouring disk. */
export function fio({ of, ...metric }, options, beside) {
  async function measure(mounted, seconds) {
    const [result] = await Promise.all([
      runFio(mounted.disk, mounted, seconds, options),
      beside && runFio(mounted.neighbour, mounted, seconds, beside),
    ]);
    return { value: of(result), requests: result.read.total_ios + result.write.total_ios };
  }
  return { ...metric, requestBytes: options.bs, hasNeighbour: beside !== undefined, measure };
}

/** Plain dd, again and again, timed by its own report. */
export function dd(direction, requestBytes) {
  async function measure({ disk, sizeBytes, signal }, seconds) {
    const count = Math.min(sizeBytes / requestBytes, direction === 'write' ? 8192 : Infinity);
    const ends =
      direction === 'write' ? ['if=/dev/zero', `of=${disk}`, 'conv=notrunc'] : [`if=${disk}`, 'of=/dev/null'];
    let [requests, elapsed] = [0, 0];
    for (; elapsed < seconds; requests += count) {
      const options = { signal, env: { ...process.env, LC_ALL: 'C' }, withErrors: true };
      const report = await run('dd', [...ends, `bs=${requestBytes}`, `count=${count}`], options);
      elapsed += Number(/copied, (\S+) s/.exec(report)[1]);
    }
    return { value: (requests * requestBytes) / MIB / elapsed, requests };
  }
  return { unit: 'MiB/s', requestBytes, measure };
}

const cost = (unit, measure) => ({ unit, lowerIsBetter: true, requestBytes: 4 * KIB, measure });

export const mountTime = cost('ms', async ({ mountMs }) => ({ value: mountMs }));

/** A mount has this long to finish what it does in the background. */
const SETTLING_MS = 1500;

/** From the kill of the server until each disk has answered a read. Its successor takes its place in `pids`. */
export const restartTime = cost('ms', async ({ disk, disks = [disk], pids, signal }) => {
  const files = [];
  try {
    for (const path of disks) files.push(await open(path, constants.O_RDONLY | constants.O_DIRECT));
    await sleep(SETTLING_MS, undefined, { signal });
    const startMs = performance.now();
    process.kill(pids[0], 'SIGKILL');
    await Promise.all(files.map((file) => file.read(Buffer.alloc(512), 0, 512, 0)));
    const value = performance.now() - startMs;
    pids[0] = withDescendants([pids[1]])[1];
    return { value };
  } finally {
    await Promise.all(files.map((file) => file.close()));
  }
});

export const idleCpu = cost('% of a core', async ({ pids, signal }, seconds) => {
  await sleep(3000, undefined, { signal });
  const before = cpuSeconds(pids);
  await sleep(seconds * 1000, undefined, { signal });
  return { value: ((cpuSeconds(pids) - before) / seconds) * 100 };
});

/** Resident memory, sampled ten times during a mixed load. */
export const residentUnderLoad = cost('MiB', async (mounted, seconds) => {
  const mix = { rw: 'randrw', bssplit: '512/10:4k/60:64k/25:1m/5', iodepth: 16, fsync: 5000 };
  const samples = [];
  for (let sample = 0; sample < 10; sample++) {
    await runFio(mounted.disk, mounted, seconds / 10, mix);
    samples.push(Math.round(residentMib(mounted.pids, 'VmRSS')));
  }
  return { value: Math.max(...samples), samples };
});
