import { readdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import {
  crashBox,
  expectSettled,
  NEW,
  OLD,
  PATCH,
  PATCH_AT,
  PATCH_BYTES,
  restartServer,
  runPrinted,
  SMALL_CACHE,
  storesOf,
} from '../crash/rig.js';
import { nbdkit, uriOf } from '../nbd/servers.js';
import { expectContent, expectErrno, fsync, KIB, MIB, noise, patched, writeAt } from '../support/bytes.js';
import { expectRefusal, outputOf, waitFor } from '../support/run.js';

const LOGGED = [...SMALL_CACHE, '--faults', '--cache-dir', 'cache', '--write-log'];

const logsOf = (box) => readdirSync(box.path('cache/logs')).map((name) => box.path('cache/logs', name));

/** The patch is synced, and the image refuses it. */
async function mountBehind(box, ...args) {
  const mount = await box.mount(...LOGGED, ...(args.length > 0 ? args : ['disk.img']), 'mnt');
  await mount.set('dev/disk.img/faults', 'write EIO');
  await writeAt(mount.disk(), PATCH_AT, PATCH);
  await fsync(mount.disk());
  return mount;
}

/** Leaves the patch in the log alone, as a power cut would. */
async function cutPower(box, mount) {
  await mount.kill();
  for (const store of storesOf(box)) rmSync(store);
  await box.sh('umount -l mnt');
}

test.each(['cache', 'direct'])(
  'with the %s module, fsync needs only the log, and a flush the image',
  async (module) => {
    const box = crashBox();
    const mount = await mountBehind(box, '--module', module, 'disk.img');
    await restartServer(mount);
    await expectContent(mount.disk(), NEW);
    await box.sh('printf x | dd of=mnt/disk.img oflag=dsync conv=notrunc; fallocate -p -o 64K -l 64K mnt/disk.img');
    await fsync(mount.disk());
    expect(await mount.stats()).toMatchObject({ dirtyBytes: 0, loggedBytes: PATCH.length + 512 + 64 * KIB });
    expectRefusal(await box.sdbc('flush', 'mnt'), 1, /write log/);
    expectRefusal(await box.sdbc('unmount', 'mnt'), 1, /stays mounted/);
    await expectErrno(mount.set('detach', 'disk.img'), 'EIO');
    expect((await box.run(['sync', 'mnt'])).stderr).toMatch(/Input\/output error/);
    expect(await mount.get('dev/disk.img/state')).toBe('failed');
    await expectContent(box.path('disk.img'), OLD);

    await mount.set('dev/disk.img/faults', 'none');
    await mount.set('dev/disk.img/faults', 'delay 100');
    await mount.set('hints', 'wrthru');
    await writeAt(mount.disk(), 1, Buffer.from('y'));
    const expected = patched(patched(NEW, Buffer.from('xy'), 0), Buffer.alloc(64 * KIB), 64 * KIB);
    await expectContent(box.path('disk.img'), expected);
    await box.unmount();
    await expectSettled(box, expected);
    expect(logsOf(box)).toEqual([]);
  },
);

test('after a power cut, a mount without the options recovers the log, or refuses and says how', async () => {
  const box = crashBox();
  await cutPower(box, await mountBehind(box));
  expectRefusal(await box.sdbc('mount', '--read-only', 'disk.img', 'mnt'), 1, PATCH_BYTES, /sdbc recover/);
  renameSync(box.path('cache'), box.path('away'));
  expectRefusal(await box.sdbc('mount', 'disk.img', 'mnt'), 1, /\.log.* is missing/, /--discard/);
  renameSync(box.path('away'), box.path('cache'));
  outputOf(await box.sdbc('cache', 'clear', 'cache'));
  const mount = await box.mount('disk.img', 'mnt');
  await expectContent(box.path('disk.img'), NEW);
  await expectContent(mount.disk(), NEW);
  expect(logsOf(box)).toEqual([]);
});

test('recover --cache-dir drains a qcow2 whose state directory is lost, and unmount a dead mount', async () => {
  const box = crashBox();
  await box.sh('qemu-img convert -O qcow2 disk.img a.qcow2');
  await cutPower(box, await mountBehind(box, 'disk.img=a.qcow2'));
  rmSync(box.path('state'), { recursive: true });
  const { stdout, stderr } = await box.sdbc('recover', '--cache-dir', 'cache');
  expect(stdout + stderr).toContain(PATCH_BYTES);
  await box.sh('qemu-img convert a.qcow2 out.img');
  await expectContent(box.path('out.img'), NEW);

  await (await mountBehind(box, '--no-safe-store', 'disk.img')).kill();
  await box.unmount();
  await expectSettled(box);
});

test('a forced unmount keeps the log, which is refused once its image has changed', async () => {
  const box = crashBox();
  await mountBehind(box);
  expectRefusal(await box.sdbc('unmount', '--force', 'mnt'), 1, PATCH_BYTES, /stay in .*\.log/);
  await writeAt(box.path('disk.img'), 0, Buffer.from('other'));
  const refusal = await box.sdbc('mount', 'disk.img', 'mnt');
  expectRefusal(refusal, 1, /written by something else/);
  await runPrinted(box, refusal, '--apply');
  await expectSettled(box, patched(NEW, Buffer.from('other'), 0));
});

test('a log that has lost a synced write is refused, and --apply writes the others', async () => {
  const box = crashBox();
  const mount = await mountBehind(box);
  const later = noise(4 * KIB, 3);
  await writeAt(mount.disk(), 0, later);
  await fsync(mount.disk());
  await cutPower(box, mount);
  const log = readFileSync(logsOf(box)[0]);
  log[log.indexOf(PATCH.subarray(0, 512))] ^= 1;
  writeFileSync(logsOf(box)[0], log);
  const refusal = await box.sdbc('recover', 'disk.img');
  expectRefusal(refusal, 1, /is damaged/);
  await expectContent(box.path('disk.img'), OLD);
  await runPrinted(box, refusal, '--apply');
  const lost = OLD.subarray(PATCH_AT, PATCH_AT + 256 * KIB);
  await expectSettled(box, patched(patched(NEW, lost, PATCH_AT), later, 0));
});

test.each(['full', 'deleted'])('with a directory that is %s, fsync waits for the image instead', async (fate) => {
  const box = crashBox();
  box.image('disk.img', 4 * MIB);
  if (fate === 'full') await box.tmpfs('cache', '1536k');
  const mount = await box.mount(...LOGGED, '--log-file', 'log', 'disk.img', 'mnt');
  await writeAt(mount.disk(), 0, PATCH);
  await fsync(mount.disk());
  if (fate === 'deleted') rmSync(box.path('cache'), { recursive: true });
  const data = noise(4 * MIB, 4);
  for (const content of [data, patched(data, PATCH, 0)]) {
    await writeAt(mount.disk(), 0, content);
    await fsync(mount.disk());
    await expectContent(box.path('disk.img'), content);
  }
  await waitFor('a warning', () => /write log .* has failed/.test(readFileSync(box.path('log'), 'utf8')));
  await box.unmount();
});

test('writes and fsync go on while an NBD server is away, and arrive when it is back', async () => {
  const box = crashBox();
  const first = await nbdkit(box, 'file', 'disk.img');
  const mount = await box.mount(...LOGGED, `disk.img=${uriOf(box)}`, 'mnt');
  await first.kill();
  await writeAt(mount.disk(), PATCH_AT, PATCH);
  await fsync(mount.disk());
  await expectContent(box.path('disk.img'), OLD);

  await nbdkit(box, 'file', 'disk.img');
  await box.unmount();
  await expectSettled(box);
});
