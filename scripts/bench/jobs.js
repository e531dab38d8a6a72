// Whole jobs with ordinary tools. `work(disk, bench)` is timed. `check(image, bench, output)` looks at the image itself
// after the drain, and rejects if the work was not done. `bench` is `{ fixtures, folder, run }`.
import assert from 'node:assert/strict';
import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { findMount } from '../../dist/os/mount.js';
import { EXTENT_BYTES, EXTENT_OFFSETS, RECORDS } from './fixtures.js';

/** Mounts through a loop device, which goes with the unmount. Unmounting also syncs. */
export async function inFilesystem(disk, access, { folder, run }, use) {
  const root = join(folder, 'ext4');
  mkdirSync(root, { recursive: true });
  try {
    await run('mount', ['-t', 'ext4', '-o', `loop,${access}`, disk, root]);
    return await use(root);
  } finally {
    if (findMount(root)) await run('umount', [root], { signal: undefined });
  }
}

const e2fsck = (disk, { run }) => run('e2fsck', ['-fn', disk]);
const compareImages = (image, expected, { run }) =>
  run('qemu-img', ['compare', '-f', 'raw', '-F', 'raw', image, expected]);

/** The filesystem is sound, and `name` in it equals `source`. */
async function checkCopy(image, bench, name, source) {
  await e2fsck(image, bench);
  await inFilesystem(image, 'ro', bench, (root) => bench.run('diff', ['-rq', source, join(root, name)]));
}

const archive = (disk, bench, name) =>
  inFilesystem(disk, 'ro', bench, (root) => bench.run('tar', ['-cf', join(bench.folder, name), '-C', root, '.']));

const tar = {
  work: (disk, bench) => archive(disk, bench, 'tree.tar'),
  async check(_image, bench) {
    await archive(bench.fixtures.ext4, bench, 'expected.tar');
    await bench.run('cmp', [join(bench.folder, 'tree.tar'), join(bench.folder, 'expected.tar')]);
  },
};

/**
 * `image` names the fixture that the disk starts as, if not `ext4`. `feature` is the subject that the job is there to
 * judge, if not sdbc with default options. `target` is a speed as a ratio to the best peer, and `targetTimesLocal` a time
 * as a ratio to `local`. With `again`, a subject that keeps a cache between mounts does the job on an earlier mount too.
 */
export const JOBS = {
  tar: { ...tar, target: 1.5 },
  e2fsck: {
    target: 1,
    work: e2fsck,
    async check(_image, bench, report) {
      const totals = (text) => /\d+\/\d+ files.*/.exec(text)[0];
      assert(totals(report) === totals(await e2fsck(bench.fixtures.ext4, bench)), 'e2fsck counted other totals');
    },
  },
  'cp-sparse': {
    target: 3,
    async work(disk, { fixtures, run }) {
      // Only with this option does cp punch the holes. Without it, a peer would keep the old data there.
      await run('cp', ['--sparse=always', fixtures.sparse, disk]);
      await run('sync', [disk]);
    },
    check: (image, bench) => compareImages(image, bench.fixtures.sparse, bench),
  },
  discards: {
    target: 5,
    image: 'beforeDiscards',
    work(disk, { run }) {
      const commands = EXTENT_OFFSETS.flatMap((offset) => ['-c', `discard -q ${offset} ${EXTENT_BYTES}`]);
      return run('qemu-io', ['--format=raw', '--cache=unsafe', '--discard=unmap', ...commands, disk]);
    },
    check: (image, bench) => compareImages(image, bench.fixtures.afterDiscards, bench),
  },
  'tar-again': { ...tar, again: true, feature: 'sdbc-cache-dir', targetTimesLocal: 1.5 },
  'cp-tree': {
    feature: 'sdbc-write-log',
    targetTimesLocal: 1.5,
    work: (disk, bench) =>
      inFilesystem(disk, 'rw', bench, (root) => bench.run('cp', ['-a', bench.fixtures.tree, join(root, 'copy')])),
    check: (image, bench) => checkCopy(image, bench, 'copy', bench.fixtures.tree),
  },
  dsync: {
    feature: 'sdbc-write-log',
    targetTimesLocal: 2,
    work: (disk, bench) =>
      inFilesystem(disk, 'rw', bench, (root) =>
        bench.run('dd', [
          `if=${bench.fixtures.records}`,
          `of=${join(root, 'records')}`,
          `bs=${RECORDS.bytes}`,
          'oflag=dsync',
        ]),
      ),
    check: (image, bench) => checkCopy(image, bench, 'records', bench.fixtures.records),
  },
};
