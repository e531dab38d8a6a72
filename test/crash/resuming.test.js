// A restart is a pause for every call, however long its disk takes to come back.
import { readFileSync, rmSync, truncateSync } from 'node:fs';
import { stat } from 'node:fs/promises';
import { describe, expect, test } from 'vitest';
import { nbdkit, uriOf } from '../nbd/servers.js';
import { expectContent, expectErrno, fsync, KIB, MIB, patched, writeAt } from '../support/bytes.js';
import { expectRefusal, outputOf, waitFor } from '../support/run.js';
import {
  crashBox,
  expectSettled,
  mountFaulty,
  NEW,
  OLD,
  PATCH,
  PATCH_AT,
  restartServer,
  savedFiles,
  writePinned,
} from './rig.js';

const stateOf = (mount) => mount.get('dev/disk.img/state');
const becomes = (mount, state) => waitFor(`the state ${state}`, async () => (await stateOf(mount)) === state);

async function overNbd(options = [], ...serverWords) {
  const box = crashBox();
  const server = await nbdkit(box, ...serverWords);
  return { box, server, mount: await mountFaulty(box, ...options, `disk.img=${uriOf(box)}`, 'mnt') };
}

/** Opens the disk, and makes the call once it is told to. Prints what that gives. */
async function prepareCall(box, call) {
  const script = `import os, sys\nfd = os.open("mnt/disk.img", os.O_RDWR)\nprint(flush=True)\ninput()\nprint(${call})`;
  const { child, output, done } = box.start(['python3', '-c', script]);
  await waitFor('the disk to be open', () => output.stdout);
  return () => (child.stdin.end('\n'), done.then((result) => outputOf(result).trim()));
}

test('calls wait for a disk that is slow to attach again, and its facts are there meanwhile', async () => {
  const { box, server, mount } = await overNbd([], 'file', 'disk.img');
  const calls = await Promise.all(
    [
      'os.lseek(fd, 0, os.SEEK_DATA)',
      'os.lseek(fd, 0, os.SEEK_HOLE)',
      'os.ftruncate(fd, 4096)',
      'os.fsync(fd)',
      'len(os.pread(fd, 100, 0))',
    ].map((call) => prepareCall(box, call)),
  );
  await writePinned(mount);
  process.kill(server.pid, 'SIGSTOP');
  await restartServer(mount);
  await mount.set('dev/disk.img/faults', 'none');

  const results = Promise.all([
    ...calls.map((call) => call()),
    box.sh(`fallocate --zero-range --offset ${MIB - 8 * KIB} --length 4096 mnt/disk.img`),
    mount.set('dev/disk.img/prefetch', 'all'),
    mount.get('dev/disk.img/caps/sector-size'),
  ]);
  expect(await stateOf(mount)).toBeOneOf(['attached', 'failed']);
  expect((await mount.stats()).dirtyBytes).toBe(PATCH.length);
  expect((await stat(mount.disk())).size).toBe(MIB);
  await box.sh('sleep 0.5');
  process.kill(server.pid, 'SIGCONT');
  expect(await results).toEqual(['0', String(MIB), 'None', 'None', '100', '', undefined, '512']);
  await box.unmount();
  await expectSettled(box, patched(NEW, Buffer.alloc(4096), MIB - 8 * KIB));
});

describe('a disk whose server is away at a restart', () => {
  async function away() {
    const { box, server, mount } = await overNbd([], 'file', 'disk.img');
    await writePinned(mount);
    await server.kill();
    await restartServer(mount);
    await mount.set('dev/disk.img/faults', 'none');
    await becomes(mount, 'failed');
    return { box, mount };
  }

  test('is tried until it is back, also by the next server', async () => {
    const { box, mount } = await away();
    await expectErrno(mount.set('detach', 'disk.img'), 'EIO');
    await restartServer(mount);
    const waiting = Promise.all([expectContent(mount.disk(), NEW), mount.set('flush', '1')]);
    await nbdkit(box, 'file', 'disk.img');
    await waiting;
    await expectContent(box.path('disk.img'), NEW);
    expect(await stateOf(mount)).toBe('attached');
  });

  test('has its data saved when the mount is forced to end', async () => {
    const { box } = await away();
    expectRefusal(await box.sdbc('unmount', '--force', 'mnt'), 1, /saved in/);
    await nbdkit(box, 'file', 'disk.img');
    outputOf(await box.sdbc('recover', uriOf(box)));
    await expectSettled(box);
  });
});

test('a disk whose image has shrunk by a restart is given up, and no flush succeeds until it is recovered', async () => {
  const box = crashBox();
  const mount = await mountFaulty(box);
  await writePinned(mount);
  process.kill(mount.pid, 'SIGSTOP');
  truncateSync(box.path('disk.img'), 4096);
  await restartServer(mount);
  await becomes(mount, 'detached');
  expect(savedFiles(box)).toHaveLength(1);
  await expectErrno(mount.set('flush', '1'), 'EIO');
  await expectContent(box.path('disk.img'), OLD.subarray(0, 4096));
  rmSync(box.path('disk.img'));
  outputOf(await box.sdbc('recover', '--discard', 'disk.img'));
  await mount.set('flush', '1');
});

test('a grown disk keeps its size while it attaches again', async () => {
  const box = crashBox();
  const mount = await mountFaulty(box);
  await box.sh('truncate -s 8M mnt/disk.img');
  // The next server cannot attach it, so only the record has the size.
  process.kill(mount.pid, 'SIGSTOP');
  truncateSync(box.path('disk.img'), MIB);
  await restartServer(mount);
  await becomes(mount, 'detached');
  expect((await stat(mount.disk())).size).toBe(8 * MIB);
});

describe('with the direct module', () => {
  test('fsync after a restart covers the writes before it', async () => {
    const { box, mount } = await overNbd(['--module', 'direct'], '--filter=log', 'file', 'disk.img', 'logfile=log');
    await writeAt(mount.disk(), PATCH_AT, PATCH);
    await restartServer(mount);
    const flushes = () => readFileSync(box.path('log'), 'utf8').match(/ Flush /g)?.length ?? 0;
    const before = flushes();
    await fsync(mount.disk());
    expect(flushes()).toBe(before + 1);
  });

  test('what a dead mount has not synced is synced by its recovery, which tells of a failure once', async () => {
    const { box, mount } = await overNbd(
      ['--module', 'direct'],
      ...['--filter=log', 'eval', 'logfile=log', 'get_size=stat -c %s disk.img'],
      'pread=dd if=disk.img skip=$4 count=$3 iflag=skip_bytes,count_bytes status=none',
      'pwrite=dd of=disk.img seek=$4 conv=notrunc oflag=seek_bytes status=none',
      'flush=test ! -e fails || { echo EIO >&2; exit 1; }',
    );
    await writeAt(mount.disk(), PATCH_AT, PATCH);
    await mount.kill();
    box.image('fails', '');
    expectRefusal(await box.sdbc('recover', uriOf(box)), 1, /may have lost unsynced writes of an earlier mount/);
    rmSync(box.path('fails'));

    const next = await mountFaulty(box, '--module', 'direct', `disk.img=${uriOf(box)}`, 'mnt');
    await writeAt(next.disk(), PATCH_AT, PATCH);
    await next.kill();
    const flushes = () => readFileSync(box.path('log'), 'utf8').match(/ Flush /g).length;
    const before = flushes();
    await box.unmount();
    expect(flushes()).toBeGreaterThan(before);
    await expectSettled(box);
  });

  test('a failed sync is not forgotten at a restart', async () => {
    const box = crashBox();
    const mount = await mountFaulty(box, '--module', 'direct', 'disk.img', 'mnt');
    await writeAt(mount.disk(), PATCH_AT, PATCH);
    await mount.set('dev/disk.img/faults', 'sync EIO');
    await expectErrno(fsync(mount.disk()), 'EIO');
    await mount.set('dev/disk.img/faults', 'none');
    await restartServer(mount);
    await expectErrno(fsync(mount.disk()), 'EIO');
    expect(await stateOf(mount)).toBe('failed');
    await mount.set('detach', 'disk.img');
    await mount.set('attach', 'disk.img');
    await fsync(mount.disk());
    expect(await stateOf(mount)).toBe('attached');
  });
});
