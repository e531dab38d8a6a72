import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { expectContent, fsync, MIB, noise, patched, writeAt } from '../support/bytes.js';
import { expectRefusal, isRunning, outputOf, waitFor } from '../support/run.js';
import { before, boxWith, expectCleanImage, helpersOf } from './rig.js';

const patch = noise(256 * 1024, 1);
const after = patched(before, patch, 5 * MIB);
/** Longer than the time for which a write under way explains a change of the modification time. */
const STAMP_SLACK_MS = 700;

const gone = (...pids) => waitFor('qemu-nbd and its keeper to go', () => !pids.some(isRunning));

/** A mount that holds `patch`, which its disk refuses. */
async function pinned(box, name, ...options) {
  const mount = await box.mount('--faults', ...options, `disk.img=${name}`, 'mnt');
  await mount.set('dev/disk.img/faults', 'write EIO');
  await writeAt(mount.disk(), 5 * MIB, patch);
  return mount;
}

async function written(format) {
  const box = await boxWith(format);
  const mount = await box.mount(`disk.img=disk.${format}`, 'mnt');
  await writeAt(mount.disk(), 5 * MIB, patch);
  return { box, mount, ...helpersOf(mount) };
}

test.each(['qcow2', 'vhdx'])('a restarted server waits for the old qemu-nbd to close %s', async (format) => {
  const { box, mount, keeper, qemu } = await written(format);
  process.kill(qemu, 'SIGSTOP');
  process.kill(mount.pid, 'SIGKILL');
  await sleep(1200).finally(() => process.kill(qemu, 'SIGCONT'));
  await box.adopt();
  await expectContent(mount.disk(), after);
  await box.unmount();
  await gone(keeper, qemu);
  await expectCleanImage(box, format, after);
});

test.each(['qemu', 'keeper'])('a killed %s is replaced', async (victim) => {
  const { box, mount, ...helpers } = await written('qcow2');
  await fsync(mount.disk());
  process.kill(helpers[victim], 'SIGKILL');
  await gone(helpers.keeper, helpers.qemu);
  await writeAt(mount.disk(), 2 * MIB, patch);
  await box.unmount();
  await expectCleanImage(box, 'qcow2', patched(after, patch, 2 * MIB));
});

test('qemu-nbd goes even if its keeper is killed with the mount', async () => {
  const { box, mount, keeper, qemu } = await written('qcow2');
  await fsync(mount.disk());
  process.kill(keeper, 'SIGSTOP');
  await mount.kill();
  process.kill(keeper, 'SIGKILL');
  await gone(qemu);
  await expectCleanImage(box, 'qcow2', after);
});

test('Ctrl-C in the foreground drains before qemu-nbd ends', async () => {
  const box = await boxWith('qcow2');
  const { child, done } = box.start(box.mountCommand('--foreground', 'disk.qcow2', 'mnt'), { detached: true });
  await waitFor('the mount', () => box.isMounted());
  const mount = await box.adopt();
  await writeAt(mount.disk('disk.qcow2'), 5 * MIB, patch);
  process.kill(-child.pid, 'SIGINT');
  outputOf(await done);
  await expectCleanImage(box, 'qcow2', after);
});

test.each([
  ['vhdx', []],
  ['qcow2', ['-o', 'lazy_refcounts=on']],
])("after a double kill, qemu's own late changes to %s are not taken for a stranger's", async (format, options) => {
  const box = await boxWith(format, 'cloud.img', ...options);
  const mount = await box.mount('--faults', '--format', format, 'disk.img=cloud.img', 'mnt');
  // With lazy refcounts this leaves the image marked as dirty until it is closed.
  await writeAt(mount.disk(), 2 * MIB, patch);
  await fsync(mount.disk());
  await mount.set('dev/disk.img/faults', 'write EIO');
  await writeAt(mount.disk(), 5 * MIB, patch);
  const { qemu } = helpersOf(mount);
  process.kill(qemu, 'SIGSTOP');
  await mount.kill();
  await sleep(STAMP_SLACK_MS).finally(() => process.kill(qemu, 'SIGCONT'));
  expect(outputOf(await box.sdbc('recover', 'cloud.img'))).toMatch(/recovered 262144 bytes/);
  await expectCleanImage(box, format, patched(after, patch, 2 * MIB), 'cloud.img');
  expect(outputOf(await box.sdbc('recover', 'cloud.img'))).toMatch(/nothing to recover/);
});

test("a stranger's write after a double kill is caught, at every try", async () => {
  const box = await boxWith('vhdx');
  const mount = await pinned(box, 'disk.vhdx');
  await mount.kill();
  await sleep(STAMP_SLACK_MS);
  await box.sh('qemu-io -f vhdx -c "write -P 7 3000k 512" disk.vhdx');
  for (let tries = 0; tries < 2; tries++) {
    expectRefusal(await box.sdbc('recover', 'disk.vhdx'), 1, /written by something else/);
  }
  outputOf(await box.sdbc('recover', '--apply', 'disk.vhdx'));
  await expectCleanImage(box, 'vhdx', patched(after, Buffer.alloc(512, 7), 3000 * 1024));
});

test('data for a qcow2 disk is never written to the file as raw', async () => {
  const box = await boxWith('qcow2');
  await (await pinned(box, 'disk.qcow2')).kill();
  expectRefusal(await box.sdbc('recover', '--apply', '--format', 'raw', 'disk.qcow2'), 1, /as a qcow2 image/);
  outputOf(await box.sdbc('recover', 'disk.qcow2'));
  await expectCleanImage(box, 'qcow2', after);
});

test('data for a raw disk is never written within it as qcow2, nor over a qcow2 that has replaced it', async () => {
  const box = await boxWith('qcow2');
  await box.sh('cp disk.qcow2 other; truncate -s 8M disk.qcow2');
  const bytes = readFileSync(box.path('disk.qcow2'));
  await (await pinned(box, 'disk.qcow2', '--format', 'raw')).kill();
  expectRefusal(await box.sdbc('mount', 'disk.qcow2', 'mnt'), 1, /as a raw image/);
  await box.sh('mv disk.qcow2 moved; mv other disk.qcow2');
  expectRefusal(await box.sdbc('recover', '--apply', 'disk.qcow2'), 1, /as a raw image/);
  outputOf(await box.sdbc('recover', 'moved'));
  await expectContent(box.path('moved'), patched(bytes, patch, 5 * MIB));
  await expectCleanImage(box, 'qcow2', before);
});
