import { readdirSync, readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { createSd } from '../../dist/index.js';
import { before, boxWith } from '../formats/rig.js';
import { nbdkit, uriOf } from '../nbd/servers.js';
import { expectBytes, expectContent, noise, patched, writeAt } from '../support/bytes.js';
import { isolate } from '../support/namespace.js';
import { outputOf } from '../support/run.js';
import { sandbox } from '../support/sandbox.js';
import { transports } from '../support/transports.js';

const patch = noise(5000, 1);
const after = patched(before, patch, 2_000_100);

test('sdbc unmount recovers an overlay over NBD', async () => {
  const box = sandbox();
  await nbdkit(box, 'file', box.image('disk.img', before));
  const mount = await box.mount('--faults', '--overlay', 'top.qcow2', `disk.img=${uriOf(box)}`, 'mnt');
  await mount.set('dev/disk.img/faults', 'write EIO');
  await writeAt(mount.disk(), 2_000_100, patch);
  await mount.kill();
  await box.unmount();
  outputOf(await box.run(['qemu-img', 'convert', 'top.qcow2', 'flat.img']));
  expectBytes(readFileSync(box.path('flat.img')), after);
  expectBytes(readFileSync(box.path('disk.img')), before);
});

test('a snapshot that is opened at run time is writable over a format that is not, and goes with its disk', async () => {
  const box = await boxWith('vmdk', 'disk.vmdk', '-o', 'subformat=streamOptimized');
  const mount = await box.mount('--module', 'direct', 'before.raw', 'mnt');
  await mount.set('open', `options=snapshot disk.img=${box.path('disk.vmdk')}`);
  await writeAt(mount.disk(), 2_000_100, patch);
  await expectContent(mount.disk(), after);
  await mount.set('close', 'disk.img');
  expect([readdirSync(box.path('state/sdbc/snapshots')), readdirSync(box.path('tmp'))]).toEqual([[], []]);
});

test('an ordinary user writes over an image that only root may write, through fuse-native', async () => {
  const box = sandbox(transports.find(({ name }) => name === 'fuse-native'));
  (await isolate(box)).dropRoot();
  box.image('disk.img', before);
  box.image('data', patch);
  outputOf(await box.run(box.mountCommand('--overlay', 'top.qcow2', 'disk.img', 'mnt')));
  await box.sh('dd if=data of=mnt/disk.img conv=notrunc');
  await box.unmount();
  await box.sh('qemu-img convert top.qcow2 flat.img');
  expectBytes(readFileSync(box.path('flat.img')), patched(before, patch, 0));
});

test('an encrypted image is refused, and gets no overlay', async () => {
  const box = sandbox();
  const image = box.image('disk.luks', patched(before, Buffer.from('LUKS\xba\xbe\0\x01', 'latin1'), 0));
  const sd = createSd({ stateDir: box.path('state'), safeStore: false });
  await expect(sd.open(image, { overlay: box.path('top.qcow2') })).rejects.toThrow(/plain text/);
  await sd.shutdown();
  expect(readdirSync(box.dir)).toEqual(['disk.luks']);
});
