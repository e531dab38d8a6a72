import { renameSync, rmSync, truncateSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { expectContent, KIB, MIB, noise, patched, writeAt } from '../support/bytes.js';
import { expectRefusal, outputOf } from '../support/run.js';
import {
  crashBox,
  deadMount,
  expectSettled,
  mountFaulty,
  NEW,
  OLD,
  outlastSlack,
  PATCH,
  PATCH_AT,
  PATCH_BYTES,
  runPrinted,
  SMALL_CACHE,
  storesOf,
  writeUnflushed,
} from './rig.js';

const OTHER = noise(MIB, 3);

function choose(option, content) {
  return option === '--apply' ? patched(content, PATCH, PATCH_AT) : content;
}

describe.each(['--apply', '--discard'])('stale data is refused, and the printed %s command works', (option) => {
  test('for an image that was written, whose name and state directory need quoting', async () => {
    const box = crashBox();
    const image = box.image(`it's a "$disk".img`, OLD);
    const args = ['--state-dir', 'my $tate', `disk.img=${image}`, 'mnt'];
    await deadMount(box, ...args);
    await outlastSlack();
    await writeAt(image, 0, OTHER);
    const refusal = await box.sdbc('mount', ...SMALL_CACHE, ...args);
    expectRefusal(
      { ...refusal, stderr: refusal.stderr.replace(/.*dead mount.*\n/, '') },
      1,
      /written by something else/,
      PATCH_BYTES,
    );
    expect(box.isMounted()).toBe(false);
    await expectContent(image, OTHER);
    await runPrinted(box, refusal, option);
    await expectContent(image, choose(option, OTHER));
    expect(storesOf(box)).toEqual([]);
  });

  test('for an image that was replaced', async () => {
    const box = crashBox();
    await deadMount(box);
    rmSync(box.path('disk.img'));
    box.image('disk.img', OTHER);
    const refusal = await box.sdbc('unmount', 'mnt');
    expectRefusal(refusal, 1, /replaced/, PATCH_BYTES);
    await expectContent(box.path('disk.img'), OTHER);
    await runPrinted(box, refusal, option);
    await expectSettled(box, choose(option, OTHER));
  });

  test('for a block device whose first sector was written', async () => {
    const box = crashBox();
    const { device } = await box.loopDevice('disk.img');
    await deadMount(box, `disk.img=${device}`, 'mnt');
    await writeAt(device, 0, OTHER.subarray(0, 512), 'rs+');
    const refusal = await box.sdbc('recover', device);
    expectRefusal(refusal, 1, /written by something else/, PATCH_BYTES);
    await runPrinted(box, refusal, option);
    await expectSettled(box, choose(option, patched(OLD, OTHER.subarray(0, 512), 0)));
  });
});

test('data applied to an image that has shrunk stops at its end', async () => {
  const box = crashBox();
  await deadMount(box);
  const sizeBytes = 300 * KIB + 100;
  truncateSync(box.path('disk.img'), sizeBytes);
  const refusal = await box.sdbc('recover', 'disk.img');
  expectRefusal(refusal, 1, /shrunk/);
  await runPrinted(box, refusal, '--apply');
  await expectSettled(box, NEW.subarray(0, sizeBytes));
});

test('an untouched block device is recovered', async () => {
  const box = crashBox();
  const { device } = await box.loopDevice('disk.img');
  await deadMount(box, `disk.img=${device}`, 'mnt');
  await box.unmount();
  await expectSettled(box);
});

test('a loop device that has been given another file does not get the data', async () => {
  const box = crashBox();
  box.image('disk.img', MIB);
  const other = box.image('other.img', MIB);
  // The lowest free device would go to another test as soon as it is detached.
  const device = '/dev/loop200';
  await box.sh('losetup "$1" disk.img', device);
  box.defer(() => box.sh('losetup --detach "$1"', device));
  await deadMount(box, `disk.img=${device}`, 'mnt');
  await box.sh('losetup --detach "$1"; until losetup "$1" other.img; do sleep 0.1; done', device);
  expectRefusal(await box.sdbc('recover', device), 1, /replaced/);
  await expectContent(other, Buffer.alloc(MIB));
});

test('renamed images get their own data, even with their names swapped', async () => {
  const box = crashBox();
  box.image('second.img', OLD);
  const mount = await mountFaulty(box, 'disk.img', 'second.img', 'mnt');
  const secondPatch = OTHER.subarray(0, 4 * KIB);
  await writeUnflushed(mount);
  await writeUnflushed(mount, 'second.img', secondPatch);
  await mount.kill();
  renameSync(box.path('disk.img'), box.path('spare'));
  renameSync(box.path('second.img'), box.path('disk.img'));
  renameSync(box.path('spare'), box.path('second.img'));
  outputOf(await box.sdbc('recover', 'disk.img', 'second.img'));
  await expectContent(box.path('second.img'), NEW);
  await expectSettled(box, patched(OLD, secondPatch, PATCH_AT));
});

test("a deleted image's data is reported, with the command that discards it", async () => {
  const box = crashBox();
  await deadMount(box);
  rmSync(box.path('disk.img'));
  const refusal = await box.sdbc('unmount', 'mnt');
  expectRefusal(refusal, 1, /disk\.img/);
  expect(await runPrinted(box, refusal, '--discard')).toMatch(/discarded/);
  expect(storesOf(box)).toEqual([]);
});
