import { existsSync, readFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { expectContent, MIB, noise, withFile, writeAt } from '../support/bytes.js';
import { expectRefusal, outputOf, waitFor } from '../support/run.js';
import { sandbox } from '../support/sandbox.js';
import { sampledTransports } from '../support/transports.js';

const DATA = noise(MIB);

/** Writes over a disk so slow that the data is still in the cache when the test stops the mount. */
async function makeDirty(mount) {
  await mount.set('dev/disk.img/faults', 'hang');
  await writeAt(mount.disk(), 0, DATA);
  expect((await mount.stats()).dirtyBytes).toBeGreaterThan(0);
  await mount.set('dev/disk.img/faults', 'none\ndelay 400');
}

async function expectCleanEnd(box, mount) {
  expect(mount.runningPids).toEqual([]);
  expect(box.isMounted()).toBe(false);
  await expectContent(box.path('disk.img'), DATA);
  expect(existsSync(mount.safeStore)).toBe(false);
}

describe.each(sampledTransports('fuse-napi'))('stopping a mount over $name', (transport) => {
  async function mounted(...options) {
    const box = sandbox(transport);
    box.image('disk.img', MIB);
    return { box, mount: await box.mount(...options, '--faults', 'disk.img', 'mnt') };
  }

  test('sdbc unmount returns with the data on the image and the server gone', async () => {
    const { box, mount } = await mounted();
    await makeDirty(mount);
    expect(await box.sdbc('unmount', 'mnt/')).toMatchObject({ status: 0, stderr: '' });
    await expectCleanEnd(box, mount);
  });

  test.each([
    ['SIGTERM to the server', (_, mount) => process.kill(mount.pid, 'SIGTERM')],
    ['SIGTERM to the supervisor', (_, mount) => process.kill(mount.supervisorPid, 'SIGTERM')],
    ['umount', (box) => box.sh('umount mnt')],
    ['fusermount -u', (box) => box.sh('fusermount -u mnt')],
  ])('%s drains the cache', async (_, stop) => {
    const { box, mount } = await mounted();
    await makeDirty(mount);
    await stop(box, mount);
    await mount.exited();
    await expectCleanEnd(box, mount);
  });

  test.each([
    ['SIGINT to the process group, as from Ctrl-C', (_, child) => process.kill(-child.pid, 'SIGINT')],
    ['sdbc unmount', (box) => box.unmount()],
  ])('a foreground mount logs to stderr, and drains and exits with 0 on %s', async (_, stop) => {
    const box = sandbox(transport);
    box.image('disk.img', MIB);
    const { child, done } = box.start(box.mountCommand('--foreground', '--faults', 'disk.img', 'mnt'), {
      detached: true,
    });
    await waitFor('the mount', () => box.isMounted());
    const mount = await box.adopt();
    await makeDirty(mount);
    await stop(box, child);
    const result = await done;
    outputOf(result);
    expect(result.stderr).toMatch(/mount/);
    await expectCleanEnd(box, mount);
  });

  test('a busy mount refuses sdbc unmount, only drains on SIGTERM, and keeps working', async () => {
    const { box, mount } = await mounted('--log-file', 'log');
    await withFile(mount.disk(), 'r+', async (file) => {
      expectRefusal(await box.sdbc('unmount', 'mnt'), 1, /busy|in use/);
      await file.write(noise(MIB, 1), 0, MIB, 0);
      process.kill(mount.supervisorPid, 'SIGTERM');
      await waitFor('the refusal in the log', () => /busy/.test(readFileSync(box.path('log'), 'utf8')));
      await expectContent(box.path('disk.img'), noise(MIB, 1));
      await file.write(DATA, 0, MIB, 0);
    });
    await expectContent(mount.disk(), DATA);
    await box.unmount();
    await expectCleanEnd(box, mount);
  });

  test('a dead mount is reported, and mounting over it cleans it up', async () => {
    const { box, mount: dead } = await mounted();
    await makeDirty(dead);
    await dead.kill();
    expect(box.isMounted()).toBe(true);
    expectRefusal(await box.sdbc('status', 'mnt'), 1, /dead|died|gone/);
    expect((await box.sdbc('doctor')).stdout).toContain(box.path('mnt'));

    const mount = await box.mount('disk.img', 'mnt');
    await expectContent(mount.disk(), DATA);
    await box.unmount();
    await expectCleanEnd(box, mount);
  });

  test('sdbc unmount clears a dead mount, with its data on the image', async () => {
    const { box, mount } = await mounted();
    await makeDirty(mount);
    await mount.kill();
    await box.unmount();
    await expectCleanEnd(box, mount);
  });
});
