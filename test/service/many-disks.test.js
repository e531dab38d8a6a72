import { mkdirSync, realpathSync, symlinkSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { startInTurns } from '../../src/daemon/turns.js';
import { isAtHand } from '../../src/os/at-hand.js';
import { KIB } from '../support/bytes.js';
import { sandbox } from '../support/sandbox.js';

test('disks start in order and a few at a time, also behind one that hangs or fails', async () => {
  const disks = Array.from({ length: 50 }, (_, index) => index);
  const started = [];
  const { results, allStarted } = startInTurns(disks, async (disk) => {
    started.push(disk);
    if (disk === 0) await new Promise(() => {});
    if (disk === 9) throw new Error('failed');
    return disk;
  });
  const outcomes = Promise.all(results.slice(1).map((result) => result.catch(() => 9)));
  expect(started).toEqual(disks.slice(0, 8));
  await allStarted;
  expect(await outcomes).toEqual(disks.slice(1));
  expect(started).toEqual(disks);
});

test('no path is at hand that has a link in it, is not plain, or leads through FUSE', async () => {
  const box = sandbox();
  const image = realpathSync(box.image('disk.img', 4 * KIB));
  const folder = dirname(image);
  mkdirSync(join(folder, 'below'));
  symlinkSync(image, join(folder, 'link'));
  symlinkSync(folder, join(folder, 'here'));
  const mount = await box.mount(image, 'mnt');
  const paths = ['link', 'here/disk.img', 'below/../disk.img', 'missing', 'disk.img\0'].map((to) => `${folder}/${to}`);
  expect([...paths, 'disk.img', realpathSync(mount.disk())].filter(isAtHand)).toEqual([]);
  await box.unmount();
});
