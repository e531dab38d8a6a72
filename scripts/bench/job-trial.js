// One whole job on one subject, over a slow link: a fresh copy of the image, a fresh server and a fresh mount.
import { join } from 'node:path';
import { copyImage, fixturesIn } from './fixtures.js';
import { startLink } from './link.js';
import { residentMib, run } from './processes.js';
import { nbdkit } from './subjects.js';
import { placeFor, withEndings } from './trial.js';

/** The slowest peer on the slowest link needs minutes. */
export const JOB_TIMEOUT_MS = 1_200_000;

export async function timed(action) {
  const startMs = performance.now();
  const result = await action();
  return [(performance.now() - startMs) / 1000, result];
}

/** Adds `wrong` to the figures, which says how the job's outcome failed its check, if it did. */
export async function checked(figures, signal, check) {
  try {
    await check();
    return figures;
  } catch (error) {
    signal.throwIfAborted();
    return { ...figures, wrong: error.message };
  }
}

export async function runJobTrial(subject, workload, { scratch, signal, baseline }) {
  const { job } = workload;
  const fixtures = await fixturesIn(scratch);
  return withEndings(async (atEnd) => {
    const farSide = placeFor(scratch, atEnd, signal);
    const { folder } = farSide;
    const [image, cacheDir] = [join(folder, 'disk.img'), join(folder, 'cache')];
    await copyImage(fixtures[job.image ?? 'ext4'], image);
    const { socket } = await nbdkit({ ...farSide, image });
    const link = await startLink(workload.link, { scratch, target: socket, listen: join(folder, 'link') });
    atEnd(link.stop);
    const runTool = (program, args, more) => run(program, args, { signal, timeout: JOB_TIMEOUT_MS, ...more });
    const bench = { fixtures, folder, run: runTool };

    async function mountAndWork() {
      // Every subject starts with the image and the job's sources in the host's page cache, and with nothing dirty.
      await fixtures.readSources();
      await runTool('sync', ['--file-system', scratch]);
      const before = await link.counts();
      const place = placeFor(scratch, atEnd, signal);
      const trial = { workload, atEnd, baseline, image, cacheDir, linkSocket: link.address, ...place };
      const [mountSeconds, { disk, pids, drain }] = await timed(() => subject.mount(trial));
      const [value, output] = await timed(() => job.work(disk, bench));
      const peakResidentMib = residentMib(pids, 'VmHWM');
      const [drainSeconds] = await timed(() => drain({ signal, timeout: JOB_TIMEOUT_MS }));
      const { fetchedBytes, sentBytes } = await link.countsSince(before);
      return { output, value, mountSeconds, drainSeconds, fetchedBytes, sentBytes, peakResidentMib };
    }

    if (job.again && subject.keepsCache) await mountAndWork();
    const { output, ...figures } = await mountAndWork();
    return checked(figures, signal, () => job.check(image, bench, output));
  });
}
