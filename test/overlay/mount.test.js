import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { createSd, RDBUF } from '../../dist/index.js';
import { headerWrites, readHeader } from '../../dist/storage/overlay/header.js';
import { boxWith, before } from '../formats/rig.js';
import { misbehaving, SECRET } from '../http/servers.js';
import { expectBytes, expectContent, expectErrno, fsync, MIB, noise, patched, writeAt } from '../support/bytes.js';
import { expectRefusal, outputOf } from '../support/run.js';
import { sandbox } from '../support/sandbox.js';

const base = noise(4 * MIB);
const patch = noise(5000, 1);
const AT = 300_100;
const after = patched(base, patch, AT);
const OVERLAID = ['--overlay', 'top.qcow2', 'disk.img', 'mnt'];

function boxWithBase() {
  const box = sandbox();
  box.image('disk.img', base);
  return box;
}

/** Leaves `patch` in the safe store alone. */
async function killWithData(box, ...words) {
  const mount = await box.mount('--faults', ...words);
  await mount.set('dev/disk.img/faults', 'write EIO');
  await writeAt(mount.disk(), AT, patch);
  await mount.kill();
  return mount;
}

const snapshotsIn = (box) => readdirSync(box.path('state/sdbc/snapshots'));

test('an overlay takes the writes across a restart and a crash, follows its base, and can be committed', async () => {
  const box = boxWithBase();
  const mount = await box.mount('--cache-dir', 'cache', '--write-log', '--partitions', ...OVERLAID);
  await writeAt(mount.disk(), AT, patch);
  await fsync(mount.disk());
  await box.sh('mv disk.img moved.img');
  process.kill(mount.pid, 'SIGKILL');
  await expectContent(mount.disk(), after);
  for (const file of ['moved.img', 'top.qcow2']) {
    expect((await box.run(['qemu-io', '-f', 'raw', '-c', 'length', file])).stderr).toMatch(/lock/);
  }
  expect(outputOf(await box.sdbc('status', 'mnt'))).toMatch(/disk.img +yes +\S+top.qcow2/);
  await (await box.adopt()).kill();
  await box.sh('mv moved.img disk.img');
  await box.unmount();
  expectBytes(readFileSync(box.path('disk.img')), base);

  await box.sh('cp -p disk.img copy.img; rm disk.img');
  await expectContent((await box.mount('--overlay', 'top.qcow2', 'copy.img', 'mnt')).disk('copy.img'), after);
  await box.unmount();
  await box.sh('qemu-img check top.qcow2; qemu-img commit top.qcow2');
  expectBytes(readFileSync(box.path('copy.img')), after);
  expectRefusal(await box.sdbc('mount', '--overlay', 'top.qcow2', 'copy.img', 'mnt'), 1, /commit, so remove it/);
});

test("a dead mount's data waits for the right base, and a base's own data is never hidden", async () => {
  const box = boxWithBase();
  await killWithData(box, ...OVERLAID);
  await box.sh('touch disk.img');
  expectRefusal(await box.sdbc('recover', 'top.qcow2'), 1, /earlier version/, /recover --apply --overlay/);
  outputOf(await box.sdbc('recover', '--apply', '--overlay', 'top.qcow2', 'disk.img'));
  await box.sh('qemu-img convert top.qcow2 flat.img');
  expectBytes(readFileSync(box.path('flat.img')), after);

  await killWithData(box, 'disk.img', 'mnt');
  expectRefusal(await box.sdbc('mount', '--snapshot', 'disk.img', 'mnt'), 1, /first run: sdbc recover/);
  expect(snapshotsIn(box)).toEqual([]);
});

test('a snapshot outlasts a restart and a detach, and neither the mount nor a crash', async () => {
  const box = boxWithBase();
  const mount = await box.mount('--snapshot', 'disk.img', 'twin=disk.img', 'mnt');
  await writeAt(mount.disk(), AT, patch);
  await writeAt(mount.disk('twin'), 0, patch);
  await mount.set('detach', 'disk.img');
  process.kill(mount.pid, 'SIGKILL');
  await expectContent(mount.disk('twin'), patched(base, patch, 0));
  await box.adopt();
  const dead = await killWithData(box, '--snapshot', 'disk.img', 'other');
  await mount.set('attach', 'disk.img');
  await expectContent(mount.disk(), after);
  await box.unmount();

  await expectContent((await box.mount('--snapshot', 'disk.img', 'other')).disk(), base);
  expect([existsSync(dead.safeStore), snapshotsIn(box).length]).toEqual([false, 1]);
  await (await box.adopt('other')).kill();
  await box.unmount('other');
  expect(snapshotsIn(box)).toEqual([]);
});

test('a qcow2 on a web server takes an overlay, whose recovery asks for the secret', async () => {
  const box = await boxWith('qcow2');
  const server = await misbehaving(readFileSync(box.path('disk.qcow2')), (reply, { request }) => {
    if (!request.url.includes(SECRET)) reply.status = 403;
  });
  const url = `${new URL('disk.qcow2', server.url)}?token=${SECRET}`;
  const words = ['--cache-dir', 'cache', '--overlay', 'top.qcow2', `disk.img=${url}`, 'mnt'];
  await killWithData(box, ...words);
  expectRefusal(await box.sdbc('recover', 'top.qcow2'), 1, /--overlay \S+ IMAGE with its whole address/);
  await expectContent((await box.mount(...words)).disk(), patched(before, patch, AT));
  await box.unmount();
  expect(readFileSync(box.path('top.qcow2')).includes(SECRET)).toBe(false);
});

test('the library adopts what qemu-img made, refuses what does not belong, and fails with a base that changes', async () => {
  const box = boxWithBase();
  const sd = createSd({ stateDir: box.path('state'), safeStore: false, module: 'direct', onNotice() {} });
  box.defer(() => sd.shutdown().catch(() => {}));
  const attach = async (image, overlay) => {
    const cd = await sd.open(box.path(image), { overlay: box.path(overlay) });
    await sd.attach(cd).catch((error) => sd.close(cd).then(() => Promise.reject(error)));
    return cd;
  };
  box.image('other.img', noise(4 * MIB, 2));
  await box.sh('qemu-img create -f qcow2 -F raw -b disk.img top.qcow2');
  await expect(attach('disk.img', 'other.img')).rejects.toThrow(/is no overlay/);
  expectBytes(readFileSync(box.path('other.img')), noise(4 * MIB, 2));
  await expect(attach('other.img', 'top.qcow2')).rejects.toThrow(/belongs to .*disk.img., not to/);
  const cd = await attach('disk.img', 'top.qcow2');
  await writeAt(box.path('disk.img'), 3 * MIB + 8192, patch);
  await expectErrno(sd.allocBuf(cd, 6144, 64, RDBUF), 'ESTALE');
  await sd.close(cd);
  await expect(sd.attach(await sd.open(box.path('top.qcow2')))).rejects.toThrow(/is an overlay of/);
});

test('a power cut at any sector of a new record leaves the old header or the new, which qemu reads', async () => {
  const box = boxWithBase();
  await box.sh('qemu-img create -q -f qcow2 -F raw -b disk.img top.qcow2');
  const path = box.path('top.qcow2');
  const namesIn = ({ backingName, record }) => [backingName, record?.name];
  // Through the first sector alone, after the end, and into the gap.
  for (const depth of [0, 60, 400, 100, 100, 100, 0, 490]) {
    const name = `${'./'.repeat(depth)}disk.img`;
    const old = await readHeader(path);
    const writes = headerWrites(old, { version: 1, name, identity: 'x', sizeBytes: base.length }, 'raw', path);
    for (const { offsetBytes, bytes } of writes.slice(0, -1)) {
      await writeAt(path, offsetBytes, noise(Math.ceil(bytes.length / 512) * 512));
      expect(namesIn(await readHeader(path))).toEqual(namesIn(old));
      await writeAt(path, offsetBytes, bytes);
    }
    const { offsetBytes, bytes } = writes.at(-1);
    expect(offsetBytes + bytes.length).toBeLessThanOrEqual(512);
    await writeAt(path, offsetBytes, bytes);
    expect(namesIn(await readHeader(path))).toEqual([name, name]);
    await box.sh('qemu-img check -q top.qcow2; qemu-img compare top.qcow2 disk.img');
  }
});

test('an overlay follows an image with a long name, also after qemu has rewritten its header', async () => {
  const box = sandbox();
  const [first, second] = ['a', 'b'].map((letter) => letter.repeat(200));
  box.image(first, base);
  const mount = await box.mount('--overlay', 'top.qcow2', `disk.img=${first}`, 'mnt');
  await writeAt(mount.disk(), AT, patch);
  await box.unmount();
  await box.sh('qemu-img amend -o lazy_refcounts=on top.qcow2; mv "$1" "$2"', first, second);
  await expectContent((await box.mount('--overlay', 'top.qcow2', `disk.img=${second}`, 'mnt')).disk(), after);
  await box.unmount();
  await box.sh('qemu-img convert top.qcow2 whole.img');
  await expectContent(box.path('whole.img'), after);
});

test('version 1 of the record is read', async () => {
  const path = sandbox().image(
    'top',
    Buffer.from(readFileSync(new URL('version-1.hex', import.meta.url), 'utf8').replaceAll('\n', ''), 'hex'),
  );
  expect(await readHeader(path)).toMatchObject({
    backingFormat: 'raw',
    record: { version: 1, name: 'disk.img', sizeBytes: MIB },
  });
});
