import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { expectContent, expectErrno, fsync, MIB, noise, patched, writeAt } from '../support/bytes.js';
import { outputOf } from '../support/run.js';
import { sandbox } from '../support/sandbox.js';
import { sampledTransports } from '../support/transports.js';

const FIO_JOB = ['fio', '--name=job', '--size=4m', '--rw=randwrite', '--bsrange=512-64k', '--verify=crc32c'];
const ASYNC = ['--ioengine=libaio', '--iodepth=16', '--direct=1', '--verify_backlog=32'];

/** Runs `steer` over and over beside fio's checked writes, and then checks the image itself. */
async function steerUnderLoad(transport, steer) {
  const box = sandbox(transport);
  box.image('disk', 4 * MIB);
  const mount = await box.mount('--faults', '--cache-size', '1M', 'disk', 'mnt');
  await mount.set('dev/disk/faults', 'delay 1');
  for (let turn = 0; turn < 7;) {
    const { child, done } = box.start([...FIO_JOB, ...ASYNC, '--filename=mnt/disk']);
    while (child.exitCode === null && child.signalCode === null) {
      const before = (await mount.stats()).writeBytes;
      await sleep(5);
      if ((await mount.stats()).writeBytes > before) await steer(mount, turn++);
    }
    outputOf(await done);
  }
  await box.sh('cp mnt/disk seen');
  await box.unmount();
  await box.sh('cmp seen disk');
}

describe.each(sampledTransports())('over $name', (transport) => {
  test('--module direct puts each write on the image, and gives a failure to its writer', async () => {
    const box = sandbox(transport);
    const image = box.image('disk', noise(MIB));
    const mount = await box.mount('--faults', '--module', 'direct', 'disk', 'mnt');
    const disk = mount.disk('disk');
    const expected = patched(noise(MIB), noise(5000, 1), 77);
    expect(await mount.get('module')).toBe('direct');
    await writeAt(disk, 77, noise(5000, 1));
    await expectContent(image, expected);
    await fsync(disk);

    await mount.set('dev/disk/faults', 'write ENOSPC');
    await expectErrno(writeAt(disk, 0, noise(4096, 2)), 'ENOSPC');
    await expectContent(disk, expected);
    expect(await mount.stats()).toMatchObject({ readHits: 0, writeHits: 0, dirtyBytes: 0, pinnedBytes: 0 });
  });

  test('the module is switched under fio --verify', () =>
    steerUnderLoad(transport, async (mount, turn) => {
      const module = turn % 2 ? 'cache' : 'direct';
      await mount.set('module', module);
      expect(await mount.get('module')).toBe(module);
    }));

  test('the disk is reset under fio --verify', () =>
    steerUnderLoad(transport, (mount, turn) => mount.set('dev/disk/reset', ['lun', 'target', 'bus'][turn % 3])));

  test('capabilities are changed under fio --verify', () => {
    const changes = [
      ['tagged-qing', 0],
      ['sector-size', 4096],
      ['dma-max', 8192],
      ['max-cdb-length', 10],
      ['tagged-qing', 1],
      ['dma-max', MIB],
      ['sector-size', 512],
    ];
    return steerUnderLoad(transport, (mount, turn) => {
      const [name, value] = changes[turn % changes.length];
      return mount.set(`dev/disk/caps/${name}`, String(value));
    });
  });
});
