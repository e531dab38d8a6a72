// A mount that has copies: bind mounts, containers, and lazily unmounted ones.
import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { expectContent, MIB, noise, withFile, writeAt } from '../support/bytes.js';
import { deviceNumberOf, takeDeviceNumber } from '../support/device-numbers.js';
import { expectRefusal, outputOf, waitFor } from '../support/run.js';
import { sandbox } from '../support/sandbox.js';
import { sampledTransports } from '../support/transports.js';

const DATA = noise(MIB);

async function mountedTwice(transport) {
  const box = sandbox(transport);
  box.image('disk.img', MIB);
  const mount = await box.mount('--faults', '--log-file', 'log', 'disk.img', 'mnt');
  await mount.set('dev/disk.img/faults', 'delay 300');
  await box.sh('mkdir other; mount --bind mnt other');
  return { box, mount };
}

describe.each(sampledTransports())('over $name', (transport) => {
  test('unmount names a bind mount, and unmounting that one ends the mount', async () => {
    const { box, mount } = await mountedTwice(transport);
    expectRefusal(await box.sdbc('unmount', 'mnt'), 1, /written out/, `still mounted at "${box.path('other')}"`);
    expect(box.isMounted()).toBe(false);
    await writeAt(box.path('other/disk.img'), 0, DATA);
    await box.unmount('other');
    expect(mount.runningPids).toEqual([]);
    await expectContent(box.path('disk.img'), DATA);
  });
});

test('what the first drain missed is written out too, or its failure is told', async () => {
  const { box } = await mountedTwice();
  await box.sh('mkdir third; mount --bind mnt third');
  // With --force there is no first drain.
  await writeAt(box.path('other/disk.img'), 0, DATA);
  expectRefusal(await box.sdbc('unmount', '--force', 'mnt'), 1, /written out/);
  await expectContent(box.path('disk.img'), DATA);

  await box.sh('echo write EIO > other/.sdctl/dev/disk.img/faults; echo x 1<> other/disk.img');
  expectRefusal(await box.sdbc('unmount', '--force', 'third'), 1, /"disk.img" is not written out/, /other/);
  await box.sh('echo none > other/.sdctl/dev/disk.img/faults');
  await box.unmount('other');
});

test("unmount names the process that has a container's copy", async () => {
  const { box, mount } = await mountedTwice();
  await box.sh('umount other');
  // It lets go of the other tests' mounts.
  const script = `grep ' fuse' /proc/mounts | cut -d' ' -f2 | grep -vxF "$PWD/mnt" | xargs -r umount -cl; echo in; exec cat`;
  const { child, output } = box.start(['unshare', '-m', 'sh', '-c', script]);
  await waitFor('the container', () => output.stdout);
  expectRefusal(await box.sdbc('unmount', 'mnt'), 1, `mount namespace of process ${child.pid} ("cat")`);
  child.stdin.end();
  await mount.exited();
});

test('a holder that no table shows is told of, and its writes reach the image', async () => {
  const { box, mount } = await mountedTwice();
  await withFile(box.path('other/disk.img'), 'r+', async (file) => {
    await box.sh('umount -il other');
    await file.write(DATA, 0, MIB, 0);
    expectRefusal(await box.sdbc('unmount', '--force', 'mnt'), 1, /written out/, /lazily unmounted copy/);
    await expectContent(box.path('disk.img'), DATA);
  });
  await mount.exited();
});

test('unmount waits for a loop device that is released late, and for no other', async () => {
  const box = sandbox();
  box.image('disk.img', 4 * MIB);
  await box.mount('disk.img', 'mnt');
  await box.sh('mke2fs -q mnt/disk.img; mkdir fs; mount -o loop mnt/disk.img fs');
  const device = (await box.sh('findmnt -no SOURCE fs')).trim();
  expectRefusal(await box.run([...box.command, 'unmount', 'mnt'], { timeoutMs: 20_000 }), 1, /busy/);
  const { done } = await withFile(device, 'r', async () => {
    await box.sh('umount fs');
    const unmounting = box.start([...box.command, 'unmount', 'mnt']);
    await sleep(1500);
    return unmounting;
  });
  outputOf(await done);
});

test('a server that is stopping leaves alone what has taken its mountpoint and its device number', async () => {
  const box = sandbox();
  box.image('disk.img', MIB);
  const mount = await box.mount('--faults', '--log-file', 'log', 'disk.img', 'mnt');
  const device = await deviceNumberOf(box, 'mnt');
  await mount.set('dev/disk.img/faults', 'delay 1000');
  await writeAt(mount.disk(), 0, DATA);
  process.kill(mount.supervisorPid, 'SIGTERM');
  await waitFor('the drain', () => /draining/.test(readFileSync(box.path('log'), 'utf8')));
  await box.run(['umount', '-ci', 'mnt']);
  await takeDeviceNumber(box, device, 'mnt');
  const stranger = await deviceNumberOf(box, 'mnt');
  await mount.exited();
  expect(await deviceNumberOf(box, 'mnt')).toBe(stranger);
  await expectContent(box.path('disk.img'), DATA);
});

test('a signal logs the holder; after a kill, unmount of the first mountpoint recovers', async () => {
  const { box, mount } = await mountedTwice();
  process.kill(mount.supervisorPid, 'SIGTERM');
  await waitFor('the holder in the log', () => /still mounted at .*other/.test(readFileSync(box.path('log'), 'utf8')));
  await box.sh('echo write EIO > other/.sdctl/dev/disk.img/faults');
  await writeAt(box.path('other/disk.img'), 0, DATA);
  await mount.kill();
  expect((await box.sdbc('unmount', 'other')).stdout).toMatch(/run sdbc unmount on the first mountpoint/);
  await box.unmount();
  await expectContent(box.path('disk.img'), DATA);
});
