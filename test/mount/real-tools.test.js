import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { MIB, noise } from '../support/bytes.js';
import { sampled } from '../support/length.js';
import { outputOf } from '../support/run.js';
import { CHECKOUT, sandbox } from '../support/sandbox.js';
import { sampledTransports, transports } from '../support/transports.js';

const FIO_JOBS = '--name=verify --rw=randwrite --bsrange=512-128k --numjobs=4 --size=8M --fallocate=none';
const FIO_VERIFY = '--verify=crc32c --verify_fatal=1 --verify_state_save=0 --randseed=1';
const ONE_DISK = '--filename=disk0 --offset_increment=8M';
// With an offset, fio's mmap engine fails its own verification on any filesystem.
const DISK_FOR_EACH_JOB = "--filename_format='disk$jobnum'";
const ENGINES = [
  ['buffered', '--ioengine=psync', ONE_DISK, 1],
  ['direct', '--ioengine=libaio --direct=1 --iodepth=8', ONE_DISK, 1],
  ['mmap', '--ioengine=mmap', DISK_FOR_EACH_JOB, 4],
];
const TYPICAL_ENGINE = { kernel: 'direct', 'fuse-native': 'buffered', 'fuse-napi': 'mmap' };

describe.each(transports)('real tools over $name', (transport) => {
  test.each(sampled(ENGINES, ([name]) => name === TYPICAL_ENGINE[transport.name]))(
    'fio verifies %s writes of 16 times the cache, in the mount and on the images',
    async (_, engine, layout, diskCount) => {
      const box = sandbox(transport);
      const fio = (directory, options) => box.sh(`cd ${directory}; fio ${FIO_JOBS} ${FIO_VERIFY} ${layout} ${options}`);
      const images = Array.from({ length: diskCount }, (_, job) => box.image(`disk${job}`, (32 * MIB) / diskCount));
      const mount = await box.mount('--cache-size', '2M', ...images, 'mnt');
      await fio('mnt', engine);
      expect((await mount.stats()).diskWriteBytes).toBeGreaterThan(16 * MIB);
      await box.unmount();
      await fio('.', '--verify_only');
    },
  );
});

describe.each(sampledTransports('fuse-native'))('a filesystem over $name', (transport) => {
  test('ext4 on a loop device takes a tree, and the image passes e2fsck', async () => {
    const box = sandbox(transport);
    box.image('disk.img', 128 * MIB);
    await box.sh('cp -r "$1" tree; mkdir fs out', join(CHECKOUT, 'src'));
    box.image('tree/large', noise(20 * MIB + 1));
    const mount = await box.mount('--cache-size', '8M', 'disk.img', 'mnt');

    const { device, detach } = await box.loopDevice(mount.disk());
    await box.sh('mkfs.ext4 -q "$1"; mount "$1" fs; cp -r tree fs/; umount fs', device);
    await detach();
    await expect.poll(() => box.sh('losetup --associated mnt/disk.img')).toBe('');
    await box.unmount();

    outputOf(await box.run(['e2fsck', '-fn', 'disk.img']));
    await box.sh('debugfs -R "rdump /tree out" disk.img; diff -r tree out/tree');
  });
});
