import { mkdirSync, readFileSync, statSync, symlinkSync } from 'node:fs';
import { gzipSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { expectBytes, expectContent, expectErrno, MIB, noise, patched, readAt, writeAt } from '../support/bytes.js';
import { expectRefusal, isRunning } from '../support/run.js';
import { sandbox } from '../support/sandbox.js';
import { before, boxWith, expectCleanImage, helpersOf } from './rig.js';

test.each(['qcow2', 'vmdk', 'vhdx', 'vdi'])('%s is read and written, locked, and left clean', async (format) => {
  const name = `-a,b:c ${format}.${format.toUpperCase()}`;
  const box = await boxWith(format, name);
  const mount = await box.mount(`disk.img=${name}`, 'mnt');
  const helpers = Object.values(helpersOf(mount));
  await expectContent(mount.disk(), before);
  await writeAt(mount.disk(), 3 * MIB + 1, noise(MIB, 1));
  await box.sh('fallocate --punch-hole -o 65536 -l 131072 mnt/disk.img');
  expect((await box.run(['qemu-io', '-f', format, '-c', 'write 0 512', box.path(name)])).stderr).toMatch(/lock/);
  await box.unmount();
  expect(helpers.filter(isRunning)).toEqual([]);
  await expectCleanImage(box, format, patched(before, noise(MIB, 1), 3 * MIB + 1).fill(0, 65536, 196608), name);
});

test('a second sdbc is kept out, in any format', async () => {
  const box = await boxWith('qcow2');
  await box.mount('disk.qcow2', 'mnt');
  for (const words of [[], ['--format', 'raw']]) {
    expectRefusal(await box.sdbc('mount', ...words, 'disk.qcow2', 'mnt2'), 1, /in use/);
  }
});

test('a header alone is refused, by mount and by open, and either --format settles it', async () => {
  const box = await boxWith('qcow2', 'cloud.img');
  const choices = [/--format qcow2/, /--format raw/];
  expectRefusal(await box.sdbc('mount', 'cloud.img', 'mnt'), 1, ...choices);
  let mount = await box.mount('before.raw', 'mnt');
  await expectErrno(mount.set('open', box.path('cloud.img')), 'EINVAL');
  for (const choice of choices) expect(await mount.get('last-error')).toMatch(choice);
  await box.unmount();
  const bytes = readFileSync(box.path('cloud.img'));
  for (const [format, expected] of Object.entries({ qcow2: before, raw: bytes })) {
    mount = await box.mount('--read-only', '--format', format, 'cloud.img', 'mnt');
    await expectContent(mount.disk('cloud.img'), expected);
    await box.unmount();
  }
  await expectContent(box.path('cloud.img'), bytes);
});

test.each(['disk.img', 'disk.qcow2'])('raw %s stays raw when its guest writes a qcow2 header', async (name) => {
  const box = await boxWith('qcow2', 'inner');
  const header = await readAt(box.path('inner'), 0, 4096);
  box.image(name, MIB);
  const mount = await box.mount(...(name === 'disk.img' ? [] : ['--format=raw']), name, 'mnt');
  await writeAt(mount.disk(name), 0, header);
  for (const step of ['detach', 'attach']) await mount.set(step, name);
  await mount.set('open', box.path(name));
  process.kill(mount.pid, 'SIGKILL');
  await box.adopt();
  await expectContent(mount.disk(name), patched(Buffer.alloc(MIB), header, 0));
});

test('an overlay finds its backing file, and leaves it alone', async () => {
  const box = await boxWith('qcow2', 'base');
  await box.sh('qemu-img create -f qcow2 -b base -F qcow2 disk.qcow2');
  const mount = await box.mount('before.raw', 'mnt');
  await mount.set('open', box.path('disk.qcow2'));
  await writeAt(mount.disk('disk.qcow2'), 100, noise(100, 1));
  await mount.set('detach', 'disk.qcow2');
  expect(await mount.get('devices')).toMatch(new RegExp(`disk.qcow2 +detached +${before.length} `));
  await expectCleanImage(box, 'qcow2', patched(before, noise(100, 1), 100));
  await expectCleanImage(box, 'qcow2', before, 'base');
});

test('a temporary directory too long for a socket does no harm', async () => {
  const box = await boxWith('qcow2');
  mkdirSync((box.env.TMPDIR = box.path('t'.repeat(120))));
  const mount = await box.mount('disk.qcow2', 'mnt');
  expectBytes(await readAt(mount.disk('disk.qcow2'), 0, 512), before.subarray(0, 512));
});

test('the library takes a format', async () => {
  const box = await boxWith('vdi', 'disk.img');
  const { createSd } = await import('../../dist/index.js');
  const sd = createSd({ cacheBytes: MIB, safeStore: false, stateDir: box.path('state') });
  box.defer(() => sd.shutdown());
  await expect(sd.open(box.path('disk.img'), { format: 'iso' })).rejects.toThrow(/not a format/);
  const cd = await sd.open(box.path('disk.img'), { format: 'vdi' });
  expect(sd.info(cd).sizeBytes).toBe(before.length);
  await sd.attach(cd);
  expect(sd.info(cd).sizeBytes).not.toBe(statSync(box.path('disk.img')).size);
});

test('compressed images, wrong formats and a missing qemu-nbd are told what to do', async () => {
  const box = await boxWith('qcow2');
  box.image('a.img.gz', gzipSync(before));
  box.image('a.img.xz', Buffer.from('fd377a585a000004', 'hex'));
  box.image('a.img.zst', Buffer.from('28b52ffd2400', 'hex'));
  for (const [extension, cure] of Object.entries({ gz: /gunzip/, xz: /unxz/, zst: /unzstd/ })) {
    expectRefusal(await box.sdbc('mount', `a.img.${extension}`, 'mnt'), 1, /is compressed/, cure);
  }
  expectRefusal(await box.sdbc('mount', '--format', 'qcow2', 'before.raw', 'mnt'), 1, /not in qcow2 format/);
  await expectContent(box.path('before.raw'), before);

  const bare = sandbox();
  symlinkSync(box.path('disk.qcow2'), bare.path('link'));
  bare.env.PATH = bare.dir;
  expectRefusal(await bare.sdbc('mount', 'link', 'mnt'), 1, /qemu-nbd is not on the PATH/, /qemu-utils/);
});
