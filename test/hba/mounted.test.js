import { mkdirSync, readFileSync, statSync } from 'node:fs';
import { constants } from 'node:os';
import { expect, test } from 'vitest';
import { expectContent, expectErrno, fsync, MIB, noise, patched, readAt, writeAt } from '../support/bytes.js';
import { expectRefusal, waitFor } from '../support/run.js';
import { sandbox } from '../support/sandbox.js';
import { rclone, sshfs } from './far.js';

const before = noise(2 * MIB);
const patch = noise(8192, 1);
const after = patched(before, patch, MIB);

function boxWithFar() {
  const box = sandbox();
  mkdirSync(box.path('far'));
  box.image('far/disk.img', before);
  return box;
}

const farHolds = (box, bytes) => waitFor('the data', () => readFileSync(box.path('far/disk.img')).equals(bytes));

test('data drains when sshfs is mounted anew, and the lock on the new mount outlasts a server', async () => {
  const box = boxWithFar();
  const link = await sshfs(box);
  const mount = await box.mount('near/disk.img', 'mnt');
  await link.die();
  await writeAt(mount.disk(), MIB, patch);
  await expect(fsync(mount.disk())).rejects.toThrow();
  await sshfs(box);
  await farHolds(box, after);
  process.kill(mount.supervisorPid, 'SIGSTOP');
  process.kill(mount.pid, 'SIGKILL');
  const other = await box.run(['qemu-io', '-f', 'raw', '-c', 'read 0 512', 'near/disk.img']);
  process.kill(mount.supervisorPid, 'SIGCONT');
  expect(other.stderr).toMatch(/lock/);
  await expectContent((await box.adopt()).disk(), after);
  await box.unmount();
});

test('rclone without its cache is refused, and the image is untouched', async () => {
  const box = boxWithFar();
  const { mtimeMs } = statSync(box.path('far/disk.img'));
  await rclone(box, 'off');
  expectRefusal(await box.sdbc('mount', 'near/disk.img', 'mnt'), 1, /cannot write a file in place.*--vfs-cache-mode/);
  expect(statSync(box.path('far/disk.img')).mtimeMs).toBe(mtimeMs);
  await expectContent((await box.mount('--read-only', 'near/disk.img', 'mnt')).disk(), before);
  await box.unmount();
});

test.each(['writes', 'full'])('rclone with --vfs-cache-mode %s works', async (mode) => {
  const box = boxWithFar();
  await rclone(box, mode);
  const mount = await box.mount('near/disk.img', 'mnt');
  await writeAt(mount.disk(), MIB, patch);
  await fsync(mount.disk());
  await box.unmount();
  await farHolds(box, after);
});

test('an image that is deleted during a restart is given up', async () => {
  const box = boxWithFar();
  const mount = await box.mount('--log-file', 'log', 'far/disk.img', 'mnt');
  await box.sh('rm far/disk.img');
  process.kill(mount.pid, 'SIGKILL');
  await box.adopt();
  await waitFor('the reason', () => /attached again.*deleted or replaced/.test(readFileSync(box.path('log'), 'utf8')));
  await expect(readAt(mount.disk(), 0, 512)).rejects.toThrow();
});

test('nothing that depends on the mount can be opened in it', async () => {
  const box = boxWithFar();
  const mount = await box.mount('far/disk.img', 'mnt');
  await box.sh(
    `mkdir bound; mount --bind mnt bound
    qemu-img create -f qcow2 -u -F raw -b mnt/disk.img over.qcow2 2M
    qemu-img create -f qcow2 -u -F qcow2 -b over.qcow2 top.qcow2 2M
    qemu-img create -f qcow2 -u -F raw -b "$1" json.qcow2 2M
    mkdir was; qemu-img create -f qcow2 -o data_file="$PWD/was/disk.img" data.qcow2 2M
    qemu-img create -f vmdk -o subformat=monolithicFlat flat.vmdk 2M
    rm -r was flat-flat.vmdk; ln -s mnt was; ln -s mnt/disk.img flat-flat.vmdk`,
    `json:${JSON.stringify({ file: { driver: 'file', filename: mount.disk() } })}`,
  );
  const loop = await box.loopDevice(mount.disk(), '--read-only');
  const stacked = await box.loopDevice(loop.device, '--read-only');
  const names = ['bound/disk.img', 'over.qcow2', 'top.qcow2', 'json.qcow2', 'data.qcow2', 'flat.vmdk'];
  for (const name of [...names, loop.device, stacked.device]) {
    await expectErrno(mount.set('open', `x=${box.path(name)}`), 'EINVAL');
    expect(await mount.get('last-error'), name).toMatch(/inside this mount/);
  }
  await stacked.detach();
  await loop.detach();
  await box.sh('umount bound');
});

test('a backing file that the mount would cover is refused', async () => {
  const box = sandbox();
  await box.sh('mkdir mnt; qemu-img create -f qcow2 -u -F raw -b mnt/base over.qcow2 2M');
  expectRefusal(await box.sdbc('mount', 'over.qcow2', 'mnt'), 1, /depends on .*mnt\/base.*inside this mount/);
});

test.each(['far', 'near'])('an image in %s whose end is cut off and grown again does not read as zeros', async (at) => {
  const box = boxWithFar();
  if (at === 'near') await sshfs(box);
  const mount = await box.mount(`${at}/disk.img`, 'mnt');
  // The sample blocks are known once a write has been synced.
  await writeAt(mount.disk(), 200 * 4096, patch);
  await fsync(mount.disk());
  await box.sh('truncate -s 1536K far/disk.img; truncate -s 2M far/disk.img; sleep 1');
  await expect(readAt(mount.disk(), 1800 * 1024, 4096)).rejects.toMatchObject({ errno: -constants.errno.ESTALE });
  expect(await mount.get('dev/disk.img/state')).toBe('failed');
});
