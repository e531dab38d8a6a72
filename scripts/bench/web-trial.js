// One job on one subject, with nginx at the far end of a slow link. The time runs from the subject's start, so that a
// download counts, to the end of the job.
import { existsSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { checked, JOB_TIMEOUT_MS, timed } from './job-trial.js';
import { freePort, startLink } from './link.js';
import { residentMib, run, withDescendants } from './processes.js';
import { placeFor, withEndings } from './trial.js';
import { WEB_PATHS, webRoot } from './web-image.js';

/** scripts/test puts it there. */
const UNPACKED_NGINX = join(import.meta.dirname, '../../node_modules/.bin/nginx');

/** Resolves to its port. */
async function startNginx(root, { folder, serve }) {
  const port = await freePort();
  const temporaryPaths = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map((name) => `${name}_temp_path .;`);
  writeFileSync(
    join(folder, 'nginx.conf'),
    `daemon off; master_process off; pid nginx.pid; events {}
    http {
      access_log off; sendfile on; ${temporaryPaths.join(' ')}
      server { listen 127.0.0.1:${port}; root ${JSON.stringify(root)}; autoindex on; }
    }`,
  );
  const program = existsSync(UNPACKED_NGINX) ? UNPACKED_NGINX : 'nginx';
  await serve(program, ['-p', folder, '-c', 'nginx.conf', '-e', 'stderr'], () => existsSync(join(folder, 'nginx.pid')));
  return port;
}

export async function runWebTrial(subject, workload, { scratch, signal, baseline }) {
  const { job } = workload;
  const root = await webRoot();
  const image = join(root, WEB_PATHS[job.format]);
  // A proxy of the user's would take the link's place.
  process.env.no_proxy = process.env.NO_PROXY = '127.0.0.1';
  return withEndings(async (atEnd) => {
    const farSide = placeFor(scratch, atEnd, signal);
    const { folder } = farSide;
    const link = await startLink(workload.link, { scratch, target: await startNginx(root, farSide) });
    atEnd(link.stop);
    const url = `http://127.0.0.1:${link.address}/${WEB_PATHS[job.format]}`;
    const runTool = (program, args, more) => run(program, args, { signal, timeout: JOB_TIMEOUT_MS, ...more });
    const bench = { folder, run: runTool };
    const [output, cacheDir] = [join(folder, 'output'), join(folder, 'cache')];

    async function mountAndWork() {
      // The server has the image in the host's page cache, and nothing is dirty.
      await runTool('dd', [`if=${image}`, 'of=/dev/null', 'bs=1M']);
      await runTool('sync', ['--file-system', scratch]);
      const before = await link.counts();
      const trial = { workload, atEnd, baseline, image, cacheDir, url, runTool, ...placeFor(scratch, atEnd, signal) };
      const [mountSeconds, { disk, pids, drain }] = await timed(() => subject.mount(trial));
      const [workSeconds] = await timed(() => job.work(disk, bench, output));
      const peakResidentMib = residentMib(withDescendants(pids), 'VmHWM');
      const [drainSeconds] = await timed(() => drain({ signal, timeout: JOB_TIMEOUT_MS }));
      const { fetchedBytes, sentBytes } = await link.countsSince(before);
      const value = mountSeconds + workSeconds;
      // Bytes that are fetched twice earn nothing.
      const leastSeconds = (statSync(image).size * 8) / (workload.link.megabitsPerSecond * 1e6);
      const isCold = subject.role !== 'limit' && !subject.keepsCache;
      const shareOfLink = job.readsAll && isCold ? leastSeconds / value : undefined;
      return { value, mountSeconds, workSeconds, drainSeconds, fetchedBytes, sentBytes, peakResidentMib, shareOfLink };
    }

    if (subject.keepsCache) await mountAndWork();
    return checked(await mountAndWork(), signal, async () => {
      const expected = join(scratch, `expected-${job.work.name}`);
      if (!existsSync(expected)) await job.work(join(root, WEB_PATHS.raw), bench, expected);
      await runTool('cmp', [output, expected]);
    });
  });
}
