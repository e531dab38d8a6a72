import { readFileSync, rmSync } from 'node:fs';
import { stat } from 'node:fs/promises';
import { describe, expect, test } from 'vitest';
import {
  expectBytes,
  expectContent,
  expectErrno,
  fsync,
  KIB,
  MIB,
  noise,
  patched,
  readAt,
  writeAt,
} from '../support/bytes.js';
import { expectRefusal, waitFor } from '../support/run.js';
import { sandbox } from '../support/sandbox.js';
import { sampledTransports } from '../support/transports.js';

/** Reads past the kernel's own cache. */
const readDirectly = (box, path) => box.sh('dd if="$1" of=/dev/null bs=64k iflag=direct', path);

function writeCalls(pid) {
  return Number(/^syscw: (\d+)/m.exec(readFileSync(`/proc/${pid}/io`, 'utf8'))[1]);
}

describe.each(sampledTransports('fuse-native'))('the cache over $name', (transport) => {
  test('prefetch loads a range or the whole disk, and refuses what is not on it', async () => {
    const box = sandbox(transport);
    box.image('disk.img', noise(4 * MIB));
    const mount = await box.mount('disk.img', 'mnt');
    await mount.set('dev/disk.img/prefetch', '2048 1024\n');
    expect((await mount.stats()).diskReadBytes).toBe(512 * KIB);
    await mount.set('dev/disk.img/prefetch', 'ALL');
    await readDirectly(box, mount.disk());
    expect(await mount.stats()).toMatchObject({ diskReadBytes: 4 * MIB, readMisses: 0 });
    for (const text of ['8192 1', '1', '-1 8', 'some'])
      await expectErrno(mount.set('dev/disk.img/prefetch', text), 'EINVAL');
  });

  test('writes return before the image has them, rereads are hits, and the flusher follows by itself', async () => {
    const box = sandbox(transport);
    const image = box.image('disk.img', noise(MIB));
    const mount = await box.mount('--faults', 'disk.img', 'mnt');

    await mount.set('dev/disk.img/faults', 'hang');
    await mount.set('stats', 'reset');
    await writeAt(mount.disk(), 512, noise(1024, 1));
    expect(await mount.stats(), 'whole sectors need no read').toMatchObject({ dirtyBytes: 1024, diskReadBytes: 0 });
    await expectContent(image, noise(MIB));
    await mount.set('dev/disk.img/faults', 'none');

    const expected = patched(noise(MIB), noise(1024, 1), 512);
    await expectContent(mount.disk(), expected);
    await mount.set('stats', 'reset');
    await readDirectly(box, mount.disk());
    expect(await mount.stats()).toMatchObject({
      readMisses: 0,
      diskReadBytes: 0,
      readHits: expect.toSatisfy((hits) => hits > 0),
    });

    await waitFor('the flusher', async () => (await mount.stats()).dirtyBytes === 0);
    await expectContent(image, expected);
  });

  test('wrthru on the node or on a disk puts each write on the image before it returns', async () => {
    const box = sandbox(transport);
    const image = box.image('disk.img', 4096);
    const mount = await box.mount('--faults', '--hint', 'wrthru', 'disk.img', 'mnt');
    await mount.set('dev/disk.img/faults', 'delay 100');
    expect(await mount.get('hints')).toBe('wrthru');
    await writeAt(mount.disk(), 0, noise(4096, 1));
    await expectContent(image, noise(4096, 1));

    await mount.set('hints', 'none');
    await mount.set('dev/disk.img/hints', 'wrthru');
    await writeAt(mount.disk(), 0, noise(4096, 2));
    await expectContent(image, noise(4096, 2));
  });

  test("a scan of a nocache disk leaves another disk's data cached", async () => {
    const box = sandbox(transport);
    box.image('hot.img', noise(MIB));
    box.image('scan.img', noise(16 * MIB));
    const mount = await box.mount('--cache-size', '4M', 'hot.img', 'scan.img', 'mnt');
    await mount.set('dev/scan.img/hints', 'nocache');
    await readDirectly(box, 'mnt/hot.img');
    await readDirectly(box, 'mnt/scan.img');
    await mount.set('dev/hot.img/stats', 'reset');
    await readDirectly(box, 'mnt/hot.img');
    expect(await mount.stats('hot.img')).toMatchObject({ readMisses: 0, diskReadBytes: 0 });
  });

  test('two writers share the smallest cache, in requests larger than it is', async () => {
    const box = sandbox(transport);
    const names = ['a.img', 'b.img'];
    for (const name of names) box.image(name, 8 * MIB);
    const mount = await box.mount('--cache-size', '256K', ...names, 'mnt');
    await Promise.all(names.map((name, seed) => writeAt(mount.disk(name), 0, noise(8 * MIB, seed))));
    expect((await mount.stats()).dirtyBytes).toBeLessThanOrEqual(256 * KIB);
    await Promise.all(names.map((name, seed) => expectContent(mount.disk(name), noise(8 * MIB, seed))));
    await box.unmount();
    for (const [seed, name] of names.entries()) await expectContent(box.path(name), noise(8 * MIB, seed));
  });

  test('data that a full disk refuses is kept, reported, and written once there is room', async () => {
    const box = sandbox(transport);
    await box.tmpfs('small', '2M');
    const image = box.image('small/disk.img', MIB);
    const mount = await box.mount(image, 'mnt');
    const filler = box.image('small/filler', noise(2 * MIB));

    await writeAt(mount.disk(), 0, noise(64 * KIB));
    await expectErrno(fsync(mount.disk()), 'ENOSPC');
    await expectErrno(fsync(mount.disk()), 'ENOSPC');
    expect((await mount.stats()).pinnedBytes).toBe(64 * KIB);
    expectRefusal(await box.sdbc('unmount', 'mnt'), 1, /disk\.img/, /--force/);
    expectBytes(await readAt(mount.disk(), 0, 64 * KIB), noise(64 * KIB));

    rmSync(filler);
    await waitFor('fsync to succeed', () =>
      fsync(mount.disk()).then(
        () => true,
        () => false,
      ),
    );
    await box.unmount();
    await expectContent(image, patched(Buffer.alloc(MIB), noise(64 * KIB), 0));
  });

  test('small neighbouring writes reach the image merged', async () => {
    const box = sandbox(transport);
    const image = box.image('disk.img', MIB);
    const mount = await box.mount('--faults', 'disk.img', 'mnt');
    await mount.set('dev/disk.img/faults', 'hang');
    await box.sh('dd if="$1" of=mnt/disk.img bs=1k conv=notrunc', box.image('data', noise(MIB)));
    await mount.set('dev/disk.img/faults', 'none');
    const callsBefore = writeCalls(mount.pid);
    await fsync(mount.disk());
    expect(writeCalls(mount.pid) - callsBefore).toBeLessThan(100);
    await expectContent(image, noise(MIB));
  });

  test('--dma-max splits transfers', async () => {
    const box = sandbox(transport);
    const image = box.image('disk.img', MIB);
    const mount = await box.mount('--dma-max', '1K', 'disk.img', 'mnt');
    expect(await mount.get('dev/disk.img/caps/dma-max')).toBe('1024');
    const callsBefore = writeCalls(mount.pid);
    await writeAt(mount.disk(), 0, noise(MIB));
    await fsync(mount.disk());
    expect(writeCalls(mount.pid) - callsBefore).toBeGreaterThanOrEqual(MIB / KIB);
    await expectContent(image, noise(MIB));
  });

  test('with --sector-size 4096 a file keeps its odd length, and one byte can be written anywhere', async () => {
    const box = sandbox(transport);
    const image = box.image('disk.img', noise(10_001));
    const mount = await box.mount('--sector-size', '4096', 'disk.img', 'mnt');
    expect(await mount.get('dev/disk.img/caps/sector-size')).toBe('4096');
    expect((await stat(mount.disk())).size).toBe(10_001);
    for (const offset of [5000, 10_000]) await writeAt(mount.disk(), offset, Buffer.from('x'));
    await box.unmount();
    await expectContent(image, patched(patched(noise(10_001), Buffer.from('x'), 5000), Buffer.from('x'), 10_000));
  });

  test('a block device with 4096-byte sectors is negotiated as one', async () => {
    const box = sandbox(transport);
    const image = box.image('disk.img', noise(MIB));
    const { device } = await box.loopDevice(image, '--sector-size', '4096');
    const mount = await box.mount(`disk=${device}`, 'mnt');
    expect(await box.sh('cd mnt/.sdctl/dev/disk/caps; cat sector-size total-sectors')).toBe('4096\n256\n');
    await writeAt(mount.disk('disk'), 4608, noise(512, 1));
    await box.unmount();
    await expectContent(image, patched(noise(MIB), noise(512, 1), 4608));
  });
});
