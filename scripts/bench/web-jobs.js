// Jobs on an image that lies on a web server. `work(disk, bench, output)` leaves its result in the file `output`, which
// must equal the result of the same work on the raw image itself.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { inFilesystem } from './jobs.js';
import { ONE_FILE, TREE_FOLDER } from './web-image.js';

const readOneFile = (disk, bench, output) =>
  inFilesystem(disk, 'ro', bench, (root) => bench.run('cp', [join(root, ONE_FILE.path), output]));

const archiveTree = (disk, bench, output) =>
  inFilesystem(disk, 'ro', bench, (root) => bench.run('tar', ['-cf', output, '-C', root, TREE_FOLDER]));

async function readAll(disk, { run }, output) {
  const [checksum, length] = (await run('cksum', [disk])).split(' ');
  writeFileSync(output, `${checksum} ${length}\n`);
}

/** nbdkit's block and qemu's readahead run at the sizes that suit the job. --subjects has the others. */
const subjectsWith = (...sized) => ['sdbc', 'sdbc-warm', ...sized, 'rclone-http', 'download', 'local'];

/**
 * `target` and `targetShareOfLink` are for `sdbc`, which starts cold, and `targetTimesLocal` is for `sdbc-warm`. With
 * `readsAll`, the least that must cross the link is the whole file.
 */
export const WEB_JOBS = {
  'one-file': {
    job: { format: 'qcow2', work: readOneFile },
    targets: { target: 1.5, targetTimesLocal: 1.5 },
    subjects: subjectsWith('nbdkit-curl-256k', 'nbdkit-curl-1m', 'qemu-curl-256k', 'qemu-curl-1m'),
  },
  tar: {
    job: { format: 'qcow2', work: archiveTree },
    targets: { target: 1.5, targetTimesLocal: 1.5 },
    subjects: subjectsWith('nbdkit-curl-256k', 'nbdkit-curl-1m', 'qemu-curl-1m', 'qemu-curl-16m'),
  },
  'read-all': {
    job: { format: 'qcow2', work: readAll, readsAll: true },
    targets: { targetShareOfLink: 0.9, targetTimesLocal: 1.5 },
    subjects: subjectsWith('nbdkit-curl-1m', 'qemu-curl-16m'),
  },
  // With nothing to inflate, only the link should set the pace. Downloading shows what the link can give.
  'read-all-raw': {
    job: { format: 'raw', work: readAll, readsAll: true },
    targets: { targetShareOfLink: 0.9 },
    subjects: ['sdbc', 'download'],
  },
};
