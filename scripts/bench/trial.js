// One workload on one subject. Each trial mounts afresh, and leaves neither a process nor dirty data to the next.
import { existsSync, mkdirSync, mkdtempSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { findMount, unmount } from '../../dist/os/mount.js';
import { cpuSeconds, residentMib, run, start, terminate } from './processes.js';

const START_TIMEOUT_MS = 20_000;
/** Short, because some jobs count the time that a subject takes to start. */
const START_POLL_MS = 2;

export async function runTrial(subject, workload, { scratch, seconds, signal, baseline }) {
  const { sizeBytes, warm, rehearsalSeconds } = workload.image;
  const image = await imageFor(join(scratch, `image-${sizeBytes}`), sizeBytes, signal);
  const neighbourImage = workload.hasNeighbour
    ? await imageFor(join(scratch, 'neighbour'), sizeBytes, signal)
    : undefined;

  return withEndings(async (atEnd) => {
    const mount = (more) => subject.mount({ workload, atEnd, baseline, ...placeFor(scratch, atEnd, signal), ...more });
    const mounted = { ...(await mount({ image, neighbourImage })), sizeBytes, signal };
    // A peer gets a second process for a second disk.
    if (neighbourImage) mounted.neighbour ??= (await mount({ image: neighbourImage })).disk;
    const { disk, pids } = mounted;
    if (warm) await run('dd', [`if=${disk}`, 'of=/dev/null', 'bs=1M', 'iflag=direct'], { signal });
    if (rehearsalSeconds > 0) await workload.measure(mounted, Math.min(seconds, rehearsalSeconds));
    await run('sync', [disk], { signal });
    await run('sync', ['--file-system', scratch], { signal });

    const cpuBefore = cpuSeconds(pids);
    const { requests, ...figures } = await workload.measure(mounted, seconds);
    const cpuSecondsPerMillion = requests && ((cpuSeconds(pids) - cpuBefore) / requests) * 1e6;
    return { ...figures, cpuSecondsPerMillion, peakResidentMib: residentMib(pids, 'VmHWM') };
  });
}

/** Runs `action(atEnd)`, and then whatever it gave to `atEnd`, last first. */
export async function withEndings(action) {
  const endings = [];
  try {
    return await action((ending) => endings.unshift(ending));
  } finally {
    for (const ending of endings) await Promise.resolve(ending()).catch((error) => console.error(error.message));
  }
}

/** A folder with a mountpoint in it, and a way to start servers there. */
export function placeFor(scratch, atEnd, signal) {
  const folder = mkdtempSync(join(scratch, 'trial-'));
  const mountpoint = join(folder, 'mount');
  atEnd(async () => {
    if (findMount(mountpoint)) await unmount(mountpoint, { lazy: true });
    rmSync(folder, { recursive: true });
  });

  /** Starts a server, and resolves to its process id when it is up. */
  async function serve(program, args, isUp = () => findMount(mountpoint)) {
    const server = start(program, args, { env: { ...process.env, TMPDIR: folder } });
    atEnd(() => terminate(server));
    const quit = server.ended.then(() => Promise.reject(new Error(`${program} ended before it was up`)));
    const deadlineMs = performance.now() + START_TIMEOUT_MS;
    do {
      await Promise.race([sleep(START_POLL_MS, undefined, { signal }), quit]);
      if (performance.now() > deadlineMs) throw new Error(`${program} did not come up`);
    } while (!isUp());
    return server.pid;
  }
  return { folder, mountpoint, serve };
}

/** Random bytes, alone in a folder. Trials that need the same size share one. */
async function imageFor(folder, sizeBytes, signal) {
  const image = join(folder, 'disk.img');
  if (!existsSync(image)) {
    mkdirSync(folder);
    await run('dd', ['if=/dev/urandom', `of=${image}`, 'bs=1M', `count=${sizeBytes}`, 'iflag=count_bytes'], { signal });
  }
  return image;
}
