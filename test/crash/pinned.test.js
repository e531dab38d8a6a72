import { readFileSync, statSync } from 'node:fs';
import { expect, test } from 'vitest';
import { expectContent, expectErrno, fsync, MIB, writeAt } from '../support/bytes.js';
import { deviceNumberOf, takeDeviceNumber } from '../support/device-numbers.js';
import { expectRefusal, outputOf, waitFor } from '../support/run.js';
import {
  crashBox,
  expectSettled,
  mountFaulty,
  NEW,
  OLD,
  PATCH,
  PATCH_AT,
  PATCH_BYTES,
  PATCH_RANGE,
  restartServer,
  savedFiles,
  SMALL_CACHE,
  storesOf,
  writePinned,
  writeUnflushed,
} from './rig.js';

/** Checks that the mount has ended, leaving one private saved file from which the next mount recovers. */
async function expectSaved(box, message) {
  expect(box.isMounted()).toBe(false);
  await expectContent(box.path('disk.img'), OLD);
  const [saved] = savedFiles(box);
  expect(storesOf(box)).toEqual([saved]);
  expect(statSync(saved).mode & 0o777).toBe(0o600);
  for (const fact of [saved, PATCH_BYTES, PATCH_RANGE]) expect(message).toContain(fact);

  await mountFaulty(box);
  await expectContent(box.path('disk.img'), NEW);
  await box.unmount();
  await expectSettled(box);
}

test('unmount refuses a failed disk and names the ranges, and works once the disk is mended', async () => {
  const box = crashBox();
  const mount = await mountFaulty(box);
  await writePinned(mount);
  expectRefusal(await box.sdbc('unmount', 'mnt'), 1, PATCH_RANGE, '--force');
  await expectContent(mount.disk(), NEW);
  await mount.set('dev/disk.img/faults', 'none');
  await box.unmount();
  await expectSettled(box);
});

test.each([
  ['a failed disk', writePinned, []],
  ['a failed disk without a safe store', writePinned, ['--no-safe-store']],
])('unmount --force saves the data of %s', async (_, write, options) => {
  const box = crashBox();
  await write(await mountFaulty(box, ...options, 'disk.img', 'mnt'));
  const result = await box.sdbc('unmount', '--force', 'mnt');
  expectRefusal(result, 1);
  await expectSaved(box, result.stderr);
});

test('unmount --force saves the data of a hung disk, while another filesystem gets its device number', async () => {
  const box = crashBox();
  await writeUnflushed(await mountFaulty(box));
  const device = await deviceNumberOf(box, 'mnt');
  const { done } = box.start([...box.command, 'unmount', '--force', 'mnt']);
  await waitFor('the unmount', () => !box.isMounted());
  await takeDeviceNumber(box, device, 'stranger');
  const result = await done;
  expectRefusal(result, 1);
  await expectSaved(box, result.stderr);
});

test.each([
  ['a failed disk', writePinned],
  ['a hung disk', writeUnflushed],
])('SIGTERM saves the data of %s, and the exit status is 1', async (_, write) => {
  const box = crashBox();
  const options = [...SMALL_CACHE, '--foreground', '--faults', '--log-file', 'log'];
  const { child, done } = box.start(box.mountCommand(...options, 'disk.img', 'mnt'));
  await waitFor('the mount', () => box.isMounted());
  await write(await box.adopt());
  child.kill('SIGTERM');
  const result = await done;
  expectRefusal(result, 1);
  await expectSaved(box, result.stderr);
});

test.each([[[]], [['--no-safe-store']]])('unmount --force %j fails if the data cannot be saved', async (options) => {
  const box = crashBox();
  await box.tmpfs('small', '64k');
  const mount = await mountFaulty(box, ...options, '--state-dir', 'small', 'disk.img', 'mnt');
  await writePinned(mount);
  expectRefusal(await box.sdbc('unmount', '--force', 'mnt'), 1, PATCH_BYTES);
  outputOf(await box.sdbc('recover', 'disk.img'));
  await expectSettled(box, mount.safeStore ? NEW : OLD);
});

test('the next attach pins saved data while the disk still fails, and retries it', async () => {
  const box = crashBox();
  await box.tmpfs('full', '1m');
  const image = box.image('full/disk.img', MIB);
  box.image('full/filler', OLD);
  const first = await mountFaulty(box, image, 'mnt');
  await writeAt(first.disk(), PATCH_AT, PATCH);
  await expectErrno(fsync(first.disk()), 'ENOSPC');
  expectRefusal(await box.sdbc('unmount', '--force', 'mnt'), 1, PATCH_RANGE);
  expectRefusal(await box.sdbc('recover', image), 1, PATCH_BYTES, /kept/);

  const expected = Buffer.alloc(MIB);
  expected.set(PATCH, PATCH_AT);
  const mount = await mountFaulty(box, image, 'mnt');
  await restartServer(mount);
  await expectContent(mount.disk(), expected);
  expect(await mount.get('dev/disk.img/state')).toBe('failed');
  expect((await mount.stats()).pinnedBytes).toBe(PATCH.length);
  expect(savedFiles(box)).toHaveLength(1);

  await box.sh('rm full/filler');
  await waitFor('the retry', () => savedFiles(box).length === 0);
  expect(readFileSync(image).equals(expected)).toBe(true);
  await box.unmount();
  expect(storesOf(box)).toEqual([]);
});
