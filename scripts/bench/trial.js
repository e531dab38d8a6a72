// One workload on one subject. Each trial mounts afresh, and leaves neither a process nor dirty data to the next.
import { existsSync, mkdirSync, mkdtempSync, rmSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { findMount, unmount } from '../../dist/os/mount.js';
import { cpuSeconds, peakResidentMib, run, start, terminate } from './processes.js';

const START_TIMEOUT_MS = 20_000;
/** Long enough for a just-in-time compiler to settle. */
const REHEARSAL_SECONDS = 0.5;

export async function runTrial(subject, workload, { scratch, seconds, signal }) {
  const image = await imageFor(workload, scratch, signal);
  const folder = mkdtempSync(join(scratch, 'trial-'));
  const mountpoint = join(folder, 'mount');
  const endings = [];
  const atEnd = (ending) => endings.unshift(ending);

  /** Starts a server, and resolves to its process id when it is up. */
  async function serve(program, args, isUp = () => findMount(mountpoint)) {
    const server = start(program, args, { env: { ...process.env, TMPDIR: folder } });
    atEnd(() => terminate(server));
    const quit = server.ended.then(() => Promise.reject(new Error(`${program} ended before it was up`)));
    const deadlineMs = performance.now() + START_TIMEOUT_MS;
    do {
      await Promise.race([sleep(20, undefined, { signal }), quit]);
      if (performance.now() > deadlineMs) throw new Error(`${program} did not come up`);
    } while (!isUp());
    return server.pid;
  }

  try {
    const { disk, pids } = await subject.mount({ workload, image, folder, mountpoint, serve, atEnd });
    if (workload.image.warm) {
      await run('dd', [`if=${disk}`, 'of=/dev/null', 'bs=1M', 'iflag=direct'], { signal });
      await workload.measure(disk, Math.min(seconds, REHEARSAL_SECONDS), signal);
    }
    await run('sync', [disk], { signal });
    await run('sync', ['--file-system', scratch], { signal });

    const cpuBefore = cpuSeconds(pids);
    const { value, requests } = await workload.measure(disk, seconds, signal);
    const cpuSecondsPerMillion = ((cpuSeconds(pids) - cpuBefore) / requests) * 1e6;
    return { value, cpuSecondsPerMillion, peakResidentMib: peakResidentMib(pids) };
  } finally {
    for (const ending of endings) await Promise.resolve(ending()).catch((error) => console.error(error.message));
    if (findMount(mountpoint)) await unmount(mountpoint, { lazy: true });
    rmSync(folder, { recursive: true });
  }
}

/** Random bytes, alone in a folder. Trials that need the same size share one. */
async function imageFor({ image: { sizeBytes } }, scratch, signal) {
  const image = join(scratch, `image-${sizeBytes}`, 'disk.img');
  if (!existsSync(image)) {
    mkdirSync(dirname(image));
    await run('dd', ['if=/dev/urandom', `of=${image}`, 'bs=1M', `count=${sizeBytes}`, 'iflag=count_bytes'], { signal });
  }
  return image;
}
