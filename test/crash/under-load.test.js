import { mkdirSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { expectBytes, KIB, MIB, noise, withFile } from '../support/bytes.js';
import { outputOf, waitFor } from '../support/run.js';
import { crashBox, dice, restartServer, SMALL_CACHE, storesOf } from './rig.js';

const KILLS = 5;
/** The log is small enough to wrap and to fill. */
const LAYERS = ['--cache-dir', 'cache', '--cache-dir-size', '64M', '--write-log'];

/** Runs a script again and again while the server is killed, and lets the last round finish. */
async function repeatUnderKills(box, mount, seed, script, ...args) {
  const roll = dice(seed);
  const load = box.start(['sh', '-ec', `until [ -e stop ]; do round=$((round + 1)); ${script}; done`, 'sh', ...args]);
  try {
    await waitFor('the load', async () => (await mount.stats()).diskWriteBytes > MIB || load.child.exitCode !== null);
    for (let kill = 0; kill < KILLS; kill++) {
      await sleep(roll(250));
      await restartServer(mount);
    }
  } finally {
    box.image('stop', 0);
  }
  outputOf(await load.done);
}

test.each([
  ['buffered', 1, '--ioengine=psync --bsrange=512-64k --fsync=200'],
  ['direct', 2, '--ioengine=psync --direct=1 --bsrange=512-1m'],
  ['direct with a deep queue', 3, '--ioengine=libaio --direct=1 --iodepth=64 --bsrange=4k-128k'],
  ['over a cache directory and a write log', 8, '--ioengine=psync --bsrange=512-256k --fsync=20', LAYERS],
])('fio, %s, verifies its data while the server is killed', async (_, seed, options, layers = []) => {
  const box = crashBox();
  box.image('disk.img', 24 * MIB);
  const mount = await box.mount(...SMALL_CACHE, ...layers, 'disk.img', 'mnt');
  // Each round has a pattern of its own, so that a lost write cannot pass for the one before it.
  const fio = `fio --name=load --size=24m --rw=randwrite ${options} --verify=pattern --verify_fatal=1 --output=fio.log`;
  const round = `${fio} --randseed=$round --verify_pattern=%o'"'round$round'"'`;
  await repeatUnderKills(box, mount, seed, `${round} --filename=mnt/disk.img`);
  const served = await box.sh('cksum < mnt/disk.img');
  await box.unmount();
  expect(await box.sh('cksum < disk.img')).toBe(served);
  expect(storesOf(box)).toEqual([]);
});

test.each([
  ['alone', []],
  ['over a cache directory and a write log', LAYERS],
])('ext4 on a loop device, %s, keeps its files under kills, and e2fsck finds it clean', async (_, layers) => {
  const box = crashBox();
  box.image('disk.img', 64 * MIB);
  mkdirSync(box.path('source'));
  for (let file = 0; file < 100; file++) box.image(`source/${file}`, noise(file * 2000, file));
  await box.sh('mkfs.ext4 -q disk.img');
  const mount = await box.mount(...SMALL_CACHE, ...layers, 'disk.img', 'mnt');
  const { device, detach } = await box.loopDevice(mount.disk());
  await box.sh('mkdir ext4; mount -o errors=remount-ro "$1" ext4', device);
  box.defer(() => box.run(['umount', 'ext4']));

  await repeatUnderKills(box, mount, 4, 'rm -rf ext4/copy; cp -r source ext4/copy; sync -f ext4');
  await box.sh('umount ext4');
  await detach();
  await box.unmount();
  await box.sh('e2fsck -fn disk.img; mkdir out; debugfs -R "rdump copy out" disk.img; diff -r source out/copy');
});

test.each([5, 6, 7])('killing both processes under load loses no write and tears no sector, seed %i', async (seed) => {
  const box = crashBox();
  const roll = dice(seed);
  const model = Buffer.alloc(4 * MIB);
  box.image('disk.img', model.length);
  const mount = await box.mount('--cache-size', '1M', 'disk.img', 'mnt');

  const killAfter = 100 + roll(400);
  let killed, offset, data;
  await withFile(mount.disk(), 'r+', async (file) => {
    for (let count = 0; ; count++) {
      if (count === killAfter) killed = sleep(roll(20)).then(() => mount.kill());
      data = noise(512 * (1 + roll(256)), count % 256);
      offset = 512 * roll((model.length - 128 * KIB) / 512);
      const { bytesWritten } = await file.write(data, 0, data.length, offset);
      model.set(data.subarray(0, bytesWritten), offset);
    }
  }).catch((error) => expect(error.code).toBeOneOf(['ENOTCONN', 'ECONNABORTED']));
  expect(killed).toBeDefined();
  await killed;

  await box.unmount();
  const image = await withFile(box.path('disk.img'), 'r', (file) => file.readFile());
  // Each sector of the write that got no answer is old or new.
  for (let at = 0; at < data.length; at += 512) {
    const sector = data.subarray(at, at + 512);
    if (sector.equals(image.subarray(offset + at, offset + at + 512))) model.set(sector, offset + at);
  }
  expectBytes(image, model);
});
