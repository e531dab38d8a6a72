import { once } from 'node:events';
import { existsSync, readFileSync, watch } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { expectContent, MIB, noise, writeAt } from '../support/bytes.js';
import { expectRefusal, outputOf, waitFor } from '../support/run.js';
import {
  crashBox,
  deadMount,
  expectSettled,
  killServer,
  mountFaulty,
  NEW,
  OLD,
  outlastSlack,
  PATCH,
  PATCH_AT,
  PATCH_BYTES,
  runPrinted,
  storesOf,
  writeUnflushed,
} from './rig.js';

describe('after the server and its supervisor are killed', () => {
  test.each([
    ['a mount elsewhere, with a cache smaller than the data', 'mount', '--cache-size', '256K', 'disk.img', 'other'],
    ['recover', 'recover', 'disk.img'],
    ['unmount', 'unmount', 'mnt'],
  ])('%s writes the data out and says how much', async (_, ...args) => {
    const box = crashBox();
    await deadMount(box);
    await expectContent(box.path('disk.img'), OLD);
    const result = await box.sdbc(...args);
    outputOf(result);
    if (args[0] === 'mount') await box.adopt('other');
    await expectContent(box.path('disk.img'), NEW);
    expect(result.stdout + result.stderr).toContain(`recovered ${PATCH_BYTES}`);
    if (args[0] === 'mount') await box.unmount('other');
    await expectSettled(box);
  });

  test('a read-only mount is refused, with the command that recovers', async () => {
    const box = crashBox();
    await deadMount(box);
    const refusal = await box.sdbc('mount', '--read-only', 'disk.img', 'mnt');
    expectRefusal(refusal, 1, /read-only/, PATCH_BYTES);
    await runPrinted(box, refusal, 'recover');
    await expectSettled(box);
  });

  test("recovering one image keeps the other's data, and is never repeated over newer writes", async () => {
    const box = crashBox();
    const second = box.image('second.img', OLD);
    const dead = await mountFaulty(box, 'disk.img', 'second.img', 'mnt');
    await writeUnflushed(dead);
    await writeUnflushed(dead, 'second.img');
    await dead.kill();

    const mount = await mountFaulty(box);
    await expectContent(mount.disk(), NEW);
    await writeAt(mount.disk(), 0, OLD);
    await box.unmount();
    await expectContent(second, OLD);
    expect(storesOf(box)).toEqual([dead.safeStore]);

    expect(outputOf(await box.sdbc('recover', 'disk.img', 'second.img'))).toMatch(/nothing to recover for .*disk.img/);
    await expectContent(second, NEW);
    await expectSettled(box, OLD);
  });

  test('a recovery that is killed can be repeated', async () => {
    const box = crashBox();
    const data = noise(96 * MIB);
    box.image('disk.img', data.length);
    const mount = await box.mount('--faults', 'disk.img', 'mnt');
    await mount.set('dev/disk.img/faults', 'hang');
    await writeAt(mount.disk(), 0, data);
    await mount.kill();
    await outlastSlack();

    const watcher = watch(box.path('disk.img'));
    box.defer(() => watcher.close());
    const { child, done } = box.start([...box.command, 'recover', 'disk.img']);
    await once(watcher, 'change');
    child.kill('SIGKILL');
    expect((await done).status).toBe('SIGKILL');
    expect(existsSync(mount.safeStore)).toBe(true);

    outputOf(await box.sdbc('recover', 'disk.img'));
    await expectSettled(box, data);
  });
});

describe('during the drain', () => {
  async function slowMount(box) {
    const mount = await mountFaulty(box, '--log-file', 'log', 'disk.img', 'mnt');
    await mount.set('dev/disk.img/faults', 'delay 700');
    await writeAt(mount.disk(), PATCH_AT, PATCH);
    return mount;
  }

  test('after umount, the next server finishes the work of a killed one', async () => {
    const box = crashBox();
    const mount = await slowMount(box);
    await box.sh('umount mnt');
    await killServer(mount);
    await mount.exited();
    expect(box.isMounted()).toBe(false);
    await expectSettled(box);
  });

  test('after SIGTERM, the next server finishes the work of a killed one', async () => {
    const box = crashBox();
    const mount = await slowMount(box);
    process.kill(mount.supervisorPid, 'SIGTERM');
    await waitFor('the drain', () => readFileSync(box.path('log'), 'utf8').includes('draining'));
    await killServer(mount);
    await mount.exited();
    expect(box.isMounted()).toBe(false);
    await expectSettled(box);
  });

  test('sdbc unmount outlasts a kill of the server', async () => {
    const box = crashBox();
    const mount = await mountFaulty(box);
    await writeUnflushed(mount);
    const { child, done } = box.start([...box.command, 'unmount', 'mnt']);
    await waitFor('the flush', async () =>
      (await box.run(['ls', '-l', `/proc/${child.pid}/fd`])).stdout.includes('flush'),
    );
    await killServer(mount);
    await mount.set('dev/disk.img/faults', 'none');
    outputOf(await done);
    await expectSettled(box);
  });

  test('a kill of both processes leaves the data for recover', async () => {
    const box = crashBox();
    const mount = await slowMount(box);
    await box.sh('umount mnt');
    await mount.kill();
    outputOf(await box.sdbc('recover', 'disk.img'));
    await expectSettled(box);
  });

  test('a mount right after umount waits for the old server, and has its data', async () => {
    const box = crashBox();
    await slowMount(box);
    await box.sh('umount mnt');
    const mount = await mountFaulty(box);
    await expectContent(mount.disk(), NEW);
    await box.unmount();
    await expectSettled(box);
  });
});
