import { readFileSync, statSync } from 'node:fs';
import { expect, test } from 'vitest';
import { expectContent, expectErrno, MIB, noise, patched, writeAt } from '../support/bytes.js';
import { expectRefusal, outputOf } from '../support/run.js';
import { sandbox } from '../support/sandbox.js';
import { twoNodes } from '../mirror/rig.js';
import { before, boxWith, helpersOf, makeImage } from './rig.js';
import { cloopOf, dmgOf } from './samples.js';

const patch = noise(65536, 1);
const after = patched(before, patch, 5 * MIB);
const SECRET = ['--object', 'secret,id=k,data=sésame'];
const STREAM = 'qemu-img convert -O vmdk -o subformat=streamOptimized';

/** Kills a mount that holds `patch`, which its disk has refused. */
async function leavePatch(box, name, ...options) {
  const mount = await box.mount('--faults', ...options, `disk.img=${name}`, 'mnt');
  await mount.set('dev/disk.img/faults', 'write EIO');
  await writeAt(mount.disk(), 5 * MIB, patch);
  await mount.kill();
  await box.sh('umount -cl mnt');
}

test('each format is read and written, and discarding leaves zeros and allocates nothing', async () => {
  const images = {
    'a.vhd': 'vpc -o force_size',
    'fixed.vhd': 'vpc -o force_size,subformat=fixed',
    'a.qed': 'qed',
    'a.qcow': 'qcow',
    'a.hds': 'parallels',
    'a.vhdx': 'vhdx -o block_size=1M',
    'a.vdi': 'vdi',
    'a.vmdk': 'vmdk',
  };
  const box = await boxWith('qcow2');
  await box.sh(
    Object.entries(images)
      .map(([name, how]) => `qemu-img convert -O ${how} before.raw ${name}`)
      .join(';'),
  );
  const names = [...Object.keys(images), 'disk.qcow2'];
  const mount = await box.mount(...names, 'mnt');
  const expected = Buffer.from(before).fill(0, 66048);
  for (const name of names) {
    await expectContent(mount.disk(name), before);
    const { blocks } = statSync(box.path(name));
    await box.sh('fallocate --punch-hole -o 66048 -l $2 mnt/$1; sync mnt/$1', name, `${before.length - 66048}`);
    // vhdx notes in its header that it has been written.
    expect(statSync(box.path(name)).blocks, name).toBeLessThanOrEqual(blocks + 256);
    await expectContent(mount.disk(name), expected);
    await writeAt(mount.disk(name), 5 * MIB, patch);
  }
  await box.unmount();
  box.image('expected.raw', patched(expected, patch, 5 * MIB));
  await box.sh('qemu-img compare -f vpc fixed.vhd expected.raw');
  await box.sh('for f; do [ $f = fixed.vhd ] || qemu-img compare $f expected.raw; done', ...names);
});

test('what cannot be rewritten is read-only on both nodes of a pair, also after a restart', async () => {
  const { box, a, b } = await twoNodes();
  box.image('before.raw', before);
  box.image('a.dmg', dmgOf(before));
  box.image('a.cloop', cloopOf(before));
  await box.sh(`${STREAM} before.raw a.vmdk; qemu-img convert -O qcow2 before.raw a.qcow2`);
  await writeAt(box.path('a.qcow2'), 79, Buffer.from([2]));
  const names = ['a.dmg', 'a.cloop', 'a.vmdk', 'a.qcow2'];
  const { stdout, stderr } = await a.tryStart({}, names);
  for (const name of names) expect(stdout + stderr).toContain(`${name}" is read-only`);
  a.mount = await box.adopt('a');
  process.kill(a.mount.pid, 'SIGKILL');
  await box.adopt('a');
  await b.start({}, names);
  for (const path of names.flatMap((name) => [a.disk(name), b.disk(name)])) {
    await expectContent(path, before);
    await expectErrno(writeAt(path, 0, patch), 'EROFS');
  }
  await box.sh('[ -z "$(find . -maxdepth 1 -name "*.sdbc-generation")" ]; qemu-io -r -c "read 0 512" a.vmdk');
});

test.each([
  ['luks', 'disk.img', 'key-secret=k,iter-time=1', 'key-secret=k', Buffer.from('sésame\n')],
  [
    'qcow2',
    'disk.qcow2',
    'encrypt.format=luks,encrypt.key-secret=k,encrypt.iter-time=1',
    'encrypt.key-secret=k',
    Buffer.from('\ufeffsésame\r\n', 'utf16le'),
  ],
])(
  'encrypted %s is opened and recovered, and its passphrase never shows',
  async (format, name, making, key, keyFile) => {
    const box = await boxWith(format, name, ...SECRET, '-o', making);
    box.image('key', keyFile);
    box.image('wrong', 'other');
    expectRefusal(await box.sdbc('mount', `--format=${format}`, name, 'mnt'), 1, /is encrypted/, /--key-file/);
    expectRefusal(await box.sdbc('mount', '--key-file=wrong', name, 'mnt'), 1, /does not hold its passphrase/);
    await leavePatch(box, name, '--key-file=key');
    expectRefusal(await box.sdbc('recover', name), 1, /--key-file/);
    expect(outputOf(await box.sdbc('recover', '--key-file=key', name))).toMatch(/recovered 65536 bytes/);
    const mount = await box.mount('--key-file=key', name, 'mnt');
    await expectContent(mount.disk(name), after);
    for (const pid of Object.values(helpersOf(mount))) {
      for (const file of ['cmdline', 'environ'])
        expect(readFileSync(`/proc/${pid}/${file}`, 'utf8')).not.toMatch(/sésame/);
    }
    await box.unmount();
    box.image('after.raw', after);
    const images = [`driver=${format},file.filename=${name},${key}`, 'driver=raw,file.filename=after.raw'];
    outputOf(await box.run(['qemu-img', 'compare', ...SECRET, '--image-opts', ...images]));
  },
);

test('luks refuses a discard, so that mkfs leaves it thin, and a sparse copy onto it is exact', async () => {
  const box = sandbox();
  box.image('key', 'sésame');
  await makeImage(box, 'create', '-f', 'luks', ...SECRET, '-o', 'key-secret=k,iter-time=1', 'disk.luks', '64M');
  const mount = await box.mount('--key-file=key', 'disk.luks', 'mnt');
  expect((await box.run(['fallocate', '-pl', '64M', 'mnt/disk.luks'])).stderr).toMatch(/unsupported|not supported/);
  await box.sh('mkfs.ext4 -q mnt/disk.luks; e2fsck -fn mnt/disk.luks; sync mnt/disk.luks');
  expect(statSync(box.path('disk.luks')).blocks * 512).toBeLessThan(16 * MIB);

  await writeAt(box.image('sparse', 64 * MIB), 5 * MIB, patch);
  await box.sh('cp sparse mnt/disk.luks');
  await expectContent(mount.disk('disk.luks'), readFileSync(box.path('sparse')));
});

test('data left for a vhd as a raw disk is written only to the raw disk', async () => {
  const box = await boxWith('vpc', 'a.vhd', '-o', 'force_size,subformat=fixed');
  const bytes = readFileSync(box.path('a.vhd'));
  await leavePatch(box, 'a.vhd', '--format=raw');
  expectRefusal(await box.sdbc('mount', 'a.vhd', 'mnt'), 1, /as a raw image/, /sdbc recover/);
  outputOf(await box.sdbc('recover', 'a.vhd'));
  await expectContent(box.path('a.vhd'), patched(bytes, patch, 5 * MIB));
});

test('relative backing and data files are found as qemu finds them, by a mount and by recovery', async () => {
  const box = sandbox();
  await box.sh(`mkdir real here; cd real; truncate -s 8M base
    qemu-img create -f qcow2 -F raw -b base -o data_file=data a.qcow2
    ln -s ../real/a.qcow2 ../real/data ../here`);
  box.image('here/base', before);
  await leavePatch(box, 'here/a.qcow2');
  expectRefusal(await box.sdbc('recover', 'real/a.qcow2'), 1, /here\/a.qcow2", which has other backing files/);
  outputOf(await box.sdbc('recover', 'here/a.qcow2'));
  const mount = await box.mount('here/a.qcow2', 'mnt');
  process.kill(mount.pid, 'SIGKILL');
  await box.adopt();
  await expectContent(mount.disk('a.qcow2'), after);
});

test('an image behind a loop device opens only for reading, under any name', async () => {
  const box = sandbox();
  box.image('disk.img', before);
  const device = outputOf(await box.run(['losetup', '--find', '--show', 'disk.img'])).trim();
  box.defer(() => box.run(['losetup', '-d', device]));
  await box.sh('ln disk.img other.img');
  expectRefusal(await box.sdbc('mount', 'other.img', 'mnt'), 1, `losetup -d ${device}`);
  await box.mount('--read-only', 'disk.img', 'mnt');
});
