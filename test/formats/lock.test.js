import { expect, test } from 'vitest';
import { startBoth, twoNodes } from '../mirror/rig.js';
import { expectContent, MIB, noise, patched, readAt, writeAt } from '../support/bytes.js';
import { isRunning, waitFor } from '../support/run.js';
import { before, boxWith, expectCleanImage, helpersOf } from './rig.js';

const patch = noise(4096, 1);
const after = patched(before, patch, 5 * MIB);

test('the lock lasts between two servers, and the next follows a rename', async () => {
  const box = await boxWith('qcow2', 'a,locking=on.qcow2');
  const mount = await box.mount('disk.img=./a,locking=on.qcow2', 'mnt');
  const { qemu } = helpersOf(mount);
  await writeAt(mount.disk(), 5 * MIB, patch);
  await box.sh('mv a,locking=on.qcow2 disk.qcow2');
  process.kill(mount.supervisorPid, 'SIGSTOP');
  box.defer(() => isRunning(mount.supervisorPid) && process.kill(mount.supervisorPid, 'SIGCONT'));
  process.kill(mount.pid, 'SIGKILL');
  await waitFor('qemu-nbd to go', () => !isRunning(qemu));
  expect((await box.run(['qemu-io', '-c', 'write 0 512', 'disk.qcow2'])).stderr).toMatch(/lock/);
  process.kill(mount.supervisorPid, 'SIGCONT');
  await expectContent((await box.adopt()).disk(), after);
  await box.unmount();
  await expectCleanImage(box, 'qcow2', after);
});

test('a qemu-nbd that has outlived everything still has the lock', async () => {
  const box = await boxWith('qcow2');
  const mount = await box.mount('disk.qcow2', 'mnt');
  const { keeper, qemu } = helpersOf(mount);
  process.kill(keeper, 'SIGSTOP');
  await mount.kill();
  // Stopped after the mount's death, since a group that is orphaned with a stopped member is woken.
  process.kill(qemu, 'SIGSTOP');
  box.defer(() => isRunning(qemu) && process.kill(qemu, 'SIGKILL'));
  process.kill(keeper, 'SIGKILL');
  await waitFor('the keeper to go', () => !isRunning(keeper));
  expect((await box.run(['qemu-io', '-c', 'write 0 512', 'disk.qcow2'])).stderr).toMatch(/lock/);
});

const KINDS = {
  qcow2: (box) => box.sh('qemu-img convert -O qcow2 disk.img disk.qcow2').then(() => 'disk.qcow2'),
  'block device': async (box) => (await box.loopDevice(box.path('disk.img'))).device,
  async NBD(box) {
    box.start(['nbdkit', '-f', '-U', 'socket', 'file', 'disk.img']);
    await box.sh('until test -S socket; do sleep 0.05; done');
    return `nbd+unix:///?socket=${box.path('socket')}`;
  },
};

test.each(Object.keys(KINDS))('in a pair, a disk on %s stays with its node over restarts', async (kind) => {
  const { box, a, b } = await twoNodes();
  await box.sh('mkdir records');
  const image = `disk.img=${await KINDS[kind](box)}`;
  await startBoth({ a, b }, { 'generation-dir': box.path('records') }, [image]);
  for (let restarts = 0; restarts < 3; restarts++) {
    await writeAt(a.disk(), restarts * 4096, patch);
    process.kill(a.mount.pid, 'SIGKILL');
    a.mount = await box.adopt('a');
    expect(await readAt(a.disk(), restarts * 4096, patch.length)).toEqual(patch);
    await a.owns();
    await waitFor('the pair', async () => (await a.mount.get('peer')) === 'up' && (await b.mount.get('peer')) === 'up');
    await b.shows('dev/disk.img/state', 'peer');
  }
  expect(b.log).not.toMatch(/took over/);
});
