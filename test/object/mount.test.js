import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { restartServer } from '../crash/rig.js';
import { nginx } from '../http/servers.js';
import { expectBytes, expectContent, expectErrno, MIB, noise, readAt } from '../support/bytes.js';
import { expectRefusal, outputOf } from '../support/run.js';
import { sandbox } from '../support/sandbox.js';

const PARTITION = Buffer.from(noise(8 * MIB, 1).toString('hex'));

test('a compressed qcow2 on a web server shows its partitions, warms the directory, and then works offline', async () => {
  const box = sandbox();
  box.image('raw', Buffer.concat([Buffer.alloc(MIB), PARTITION]));
  await box.sh('echo 2048, | sfdisk --quiet raw; qemu-img convert -c -O qcow2 raw a.qcow2');
  const web = await nginx(box);
  web.put('a.qcow2', readFileSync(box.path('a.qcow2')));
  const words = ['--partitions', '--cache-size', '4M', '--cache-dir', 'cache', `${web.http}/a.qcow2`, 'mnt'];
  expectRefusal(await box.sdbc('mount', '--offline', ...words), 1, /without --offline/);

  const cold = await box.mount(...words);
  expect(await cold.get('dev/a.qcow2/format')).toBe('qcow2');
  await restartServer(cold);
  expectBytes(await readAt(cold.disk('a.qcow2.p1'), 0, 4096), PARTITION.subarray(0, 4096));
  outputOf(await box.sdbc('prefetch', 'mnt'));
  await box.unmount();

  web.put('a.qcow2', noise(MIB));
  const offline = await box.mount('--offline', ...words);
  await expectContent(offline.disk('a.qcow2.p1'), PARTITION);
  expect(await offline.stats()).toMatchObject({
    cacheDirMisses: 0,
    cacheDirHits: expect.toSatisfy((hits) => hits > 0),
  });
  outputOf(await box.sdbc('cache', 'clear', 'cache', `${web.http}/a.qcow2`));
  await expectErrno(readAt(offline.disk('a.qcow2'), 2 * MIB, 4096), 'EIO');
});

test.each(['cache', 'direct'])(
  'an image that has changed fails its disk, and the %s module unmounts',
  async (module) => {
    const box = sandbox();
    const web = await nginx(box);
    web.put('a.img', PARTITION);
    const mount = await box.mount('--module', module, `${web.http}/a.img`, 'mnt');
    web.put('a.img', noise(PARTITION.length));
    const { stdout, stderr } = await box.run(['cat', 'mnt/a.img']);
    expect(stderr).toMatch(/Stale file handle/);
    expect(stdout).toBe(PARTITION.toString('latin1', 0, stdout.length));
    expect(await mount.get('dev/a.img/state')).toBe('failed');
    await box.unmount();
  },
);
