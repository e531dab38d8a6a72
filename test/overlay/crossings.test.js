import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { savedFiles } from '../crash/rig.js';
import { KEY_VARIABLES, startStore } from '../s3/store.js';
import { expectBytes, expectContent, expectErrno, fsync, MIB, noise, patched, writeAt } from '../support/bytes.js';
import { expectRefusal, outputOf } from '../support/run.js';
import { sandbox } from '../support/sandbox.js';

const base = noise(MIB);
const patch = noise(5000, 1);
const AT = 300_100;
const after = patched(base, patch, AT);

/** The second mount finds the write in the safe store alone. */
async function writeAcrossCrash(box, image) {
  const words = ['--faults', '--overlay', 'top.qcow2', `disk.img=${image}`, 'mnt'];
  const mount = await box.mount(...words);
  await mount.set('dev/disk.img/faults', 'write EIO');
  await writeAt(mount.disk(), AT, patch);
  await mount.kill();
  await box.unmount();
  await expectContent((await box.mount(...words)).disk(), after);
}

test('a block device takes an overlay, which is refused over other content', async () => {
  const box = sandbox();
  const { device } = await box.loopDevice(box.image('disk.img', base));
  await writeAcrossCrash(box, device);
  await box.unmount();
  await box.sh('qemu-img convert top.qcow2 flat.img');
  expectBytes(readFileSync(box.path('flat.img')), after);
  expectBytes(readFileSync(device), base);
  await box.sh('dd if=flat.img skip=1 of="$1" conv=fsync', device);
  expectRefusal(await box.sdbc('mount', '--overlay', 'top.qcow2', device, 'mnt'), 1, /version/);
});

test('an object in S3 takes an overlay, which is refused over its next version', async () => {
  const box = sandbox();
  const store = await startStore({ 'bucket/golden.img': base });
  const others = Object.entries(box.env).filter(([name]) => !/^AWS_|_proxy$/i.test(name));
  box.env = { ...Object.fromEntries(others), ...KEY_VARIABLES, HOME: box.dir, AWS_ENDPOINT_URL: store.url };
  await writeAcrossCrash(box, 's3://bucket/golden.img');
  await box.unmount();
  store.objects['bucket/golden.img'] = after;
  expectRefusal(await box.sdbc('mount', '--overlay', 'top.qcow2', 's3://bucket/golden.img', 'mnt'), 1, /version/);
});

test('pinned data that was saved goes to the overlay, and never to its base', async () => {
  const box = sandbox();
  box.image('disk.img', base);
  const mount = await box.mount('--faults', '--overlay', 'top.qcow2', 'disk.img', 'mnt');
  await mount.set('dev/disk.img/faults', 'write EIO');
  await writeAt(mount.disk(), AT, patch);
  await expectErrno(fsync(mount.disk()), 'EIO');
  expectRefusal(await box.sdbc('unmount', '--force', 'mnt'), 1, /top.qcow2.* saved in/);
  await expectContent((await box.mount('disk.img', 'mnt')).disk(), base);
  await box.unmount();
  expect(savedFiles(box)).toHaveLength(1);
  await expectContent((await box.mount('--overlay', 'top.qcow2', 'disk.img', 'mnt')).disk(), after);
  await box.unmount();
  expect(savedFiles(box)).toEqual([]);
  outputOf(await box.run(['qemu-img', 'check', 'top.qcow2']));
  expectBytes(readFileSync(box.path('disk.img')), base);
});
