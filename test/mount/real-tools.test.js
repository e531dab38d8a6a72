import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { MIB, noise } from '../support/bytes.js';
import { outputOf } from '../support/run.js';
import { CHECKOUT, sandbox } from '../support/sandbox.js';
import { transports } from '../support/transports.js';

const FIO_JOBS = '--name=verify --rw=randwrite --bsrange=512-128k --numjobs=4 --size=8M --offset_increment=8M';
const FIO_VERIFY = '--verify=crc32c --verify_fatal=1 --verify_state_save=0 --randseed=1 --fallocate=none';
const FIO_MODES = {
  buffered: '--ioengine=psync',
  direct: '--ioengine=libaio --direct=1 --iodepth=8',
  mmap: '--ioengine=mmap',
};

describe.each(transports)('real tools over $name', (transport) => {
  test('fio verifies buffered, direct and mmap writes to images of eight times the cache', async () => {
    const box = sandbox(transport);
    const fio = (path, options) => box.sh(`fio --filename=${path} ${FIO_JOBS} ${FIO_VERIFY} ${options}`);
    const names = Object.keys(FIO_MODES);
    for (const name of names) box.image(name, 32 * MIB);
    const mount = await box.mount('--cache-size', '4M', ...names, 'mnt');
    for (const name of names) await fio(`mnt/${name}`, FIO_MODES[name]);
    expect((await mount.stats()).diskWriteBytes).toBeGreaterThan(64 * MIB);
    await box.unmount();
    for (const name of names) await fio(name, '--verify_only');
  });

  test('ext4 on a loop device takes a tree, and the image passes e2fsck', async () => {
    const box = sandbox(transport);
    box.image('disk.img', 128 * MIB);
    await box.sh('cp -r "$1" tree; mkdir fs out', join(CHECKOUT, 'src'));
    box.image('tree/large', noise(20 * MIB + 1));
    const mount = await box.mount('--cache-size', '8M', 'disk.img', 'mnt');

    const { device, detach } = await box.loopDevice(mount.disk());
    await box.sh('mkfs.ext4 -q "$1"; mount "$1" fs; cp -r tree fs/; umount fs', device);
    await detach();
    await expect.poll(() => box.sh('losetup --associated mnt/disk.img'), { timeout: 10_000 }).toBe('');
    await box.unmount();

    outputOf(await box.run(['e2fsck', '-fn', 'disk.img']));
    await box.sh('debugfs -R "rdump /tree out" disk.img; diff -r tree out/tree');
  });
});
