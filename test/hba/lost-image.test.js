import { mkdirSync, readFileSync } from 'node:fs';
import { describe, expect, test, vi } from 'vitest';
import { openImage } from '../support/image.js';
import { readBack } from '../scsi/twins.js';
import { MIB, noise } from '../support/bytes.js';
import { requireRoot, sandbox } from '../support/sandbox.js';
import { sshfs } from './far.js';

const OLD = noise(4 * MIB);
const OTHER = noise(4 * MIB, 7);
const FBAS = OLD.length / 512;
const stale = { code: 'ESTALE' };

/** Knows the first block, which no test writes. */
function guardOfOld() {
  const differs = async (read) => {
    const block = Buffer.alloc(4096);
    await read(0, block);
    return !block.equals(OLD.subarray(0, 4096));
  };
  return {
    lost: vi.fn(),
    isOverwritten: differs,
    changeSeenBy: async (read) => ((await differs(read)) ? 'has been written by something else' : undefined),
  };
}

/** `far/a` and `far/other`, with `a` open as a disk. */
async function opened({ format = 'raw', overSshfs = false, guard = guardOfOld() } = {}) {
  requireRoot();
  const box = sandbox();
  mkdirSync(box.path('far'));
  for (const [name, bytes] of Object.entries({ a: OLD, other: OTHER })) {
    const path = box.image(`far/${name}`, bytes);
    if (format !== 'raw') await box.sh('qemu-img convert -f raw -O "$1" "$2" new; mv new "$2"', format, path);
  }
  const link = overSshfs ? await sshfs(box, '-o', 'reconnect') : undefined;
  const disk = await openImage(box.path(overSshfs ? 'near' : 'far', 'a'), { readOnly: false, format, guard });
  box.defer(() => disk.close().catch(() => {}));
  return { box, disk, guard, link };
}

const write = (disk, fba, value = 1) => disk.write(fba, [Buffer.alloc(4096, value)]);
const CALLS = {
  read: (disk) => readBack(disk, FBAS / 2, 4096),
  'write at the end': (disk) => write(disk, FBAS - 8),
  zero: (disk) => disk.zero(FBAS / 2, 8),
  extent: (disk) => disk.extentAt(FBAS / 2),
  grow: (disk) => disk.grow(8 * MIB),
  sync: (disk) => disk.sync(),
};
const HARMS = {
  cut: 'truncate -s 1M a',
  deleted: 'rm a',
  'renamed over': 'mv other a',
  'cut and regrown': 'size=$(stat -c %s a); truncate -s 0 a; truncate -s $size a',
  // With a time of its own, however coarse the kernel's clock is.
  'copied over': 'cp other a; touch -d "1 hour ago" a',
};
const contentOf = (box) => box.sh('cd far; cat a 2>/dev/null | cksum');

describe('a local file', () => {
  const cases = Object.keys(HARMS).flatMap((harm) => Object.keys(CALLS).map((call) => [harm, call]));
  test.each(cases)('that is %s fails a %s, and is left alone', async (harm, call) => {
    const { box, disk, guard } = await opened();
    await write(disk, 64);
    await box.sh(`cd far; ${HARMS[harm]}`);
    const left = await contentOf(box);
    await expect(CALLS[call](disk)).rejects.toMatchObject(stale);
    await expect(readBack(disk, 0, 512)).rejects.toMatchObject(stale);
    expect(guard.lost).toHaveBeenCalledOnce();
    expect(await contentOf(box)).toBe(left);
  });

  test.each(Object.keys(HARMS))('in qcow2 that is %s fails, and qemu writes no more to it', async (harm) => {
    const { box, disk, guard } = await opened({ format: 'qcow2' });
    // This leaves qemu with tables to write.
    await disk.zero(1024, 1024);
    await box.sh(`cd far; ${HARMS[harm]}`);
    const left = await contentOf(box);
    await expect(CALLS.read(disk)).rejects.toMatchObject(stale);
    await disk.close();
    expect(guard.lost).toHaveBeenCalledOnce();
    expect(await contentOf(box)).toBe(left);
  });

  test('a block device that shrinks fails', async () => {
    const box = sandbox();
    const { device } = await box.loopDevice(box.image('a', OLD));
    const disk = await openImage(device, { readOnly: false });
    box.defer(() => disk.close());
    await box.sh('truncate -s 1M a; losetup --set-capacity "$1"', device);
    await expect(write(disk, 0)).rejects.toMatchObject(stale);
  });
});

describe.each(['raw', 'qcow2'])('%s', (format) => {
  test.each([false, true])('a rename, a touch and our own writes are no loss (sshfs: %s)', async (overSshfs) => {
    const { box, disk, guard } = await opened({ format, overSshfs });
    await box.sh('cd "$1"; mv a b; mv other a; touch -d "1 hour ago" b', overSshfs ? 'near' : 'far');
    const writer = async (fba) => {
      for (let value = 1; value <= 10; value++) await write(disk, fba, value).then(() => disk.sync());
    };
    await Promise.all([8, 16, FBAS - 8].map(writer));
    expect(await readBack(disk, FBAS - 8, 4096)).toEqual(Buffer.alloc(4096, 10));
    expect(guard.lost).not.toHaveBeenCalled();
  });

  test.each(['cut', 'renamed over', 'cut and regrown', 'copied over'])(
    'a file that is %s on the far side of sshfs fails',
    async (harm) => {
      const { box, disk, guard } = await opened({ format, overSshfs: true });
      await box.sh(`cd far; ${HARMS[harm]}`);
      await expect(write(disk, FBAS - 8).then(() => disk.sync())).rejects.toMatchObject(stale);
      await expect(CALLS.read(disk)).rejects.toMatchObject(stale);
      expect(guard.lost).toHaveBeenCalledOnce();
    },
  );

  test('after a reconnection, unsynced writes are reported once, and the lock is ours', async () => {
    const { box, disk, guard, link } = await opened({ format, overSshfs: true });
    await write(disk, 8);
    await link.disconnect();
    await expect(disk.sync()).rejects.toMatchObject({ code: 'EIO' });
    await write(disk, 8, 2);
    await disk.sync();
    await expect(openImage(box.path('near/a'), { readOnly: false, format })).rejects.toMatchObject({ code: 'EBUSY' });
    await disk.close();
    await box.sh('qemu-io -f "$1" -c "read -P 2 4k 4k" far/a', format);
    expect(guard.lost).not.toHaveBeenCalled();
  });

  test('another image after a reconnection is not written', async () => {
    const { box, disk, guard, link } = await opened({ format, overSshfs: true });
    await link.disconnect();
    await box.sh('cd far; mv other a');
    const left = await contentOf(box);
    await expect(write(disk, 8).then(() => disk.sync())).rejects.toMatchObject(stale);
    expect(guard.lost).toHaveBeenCalledOnce();
    expect(await contentOf(box)).toBe(left);
  });
});

describe('over sshfs', () => {
  test('what a write past a cut has left reads as an error', async () => {
    const { box, disk } = await opened({ overSshfs: true });
    await box.sh('truncate -s 1M far/a');
    await write(disk, FBAS - 1024).catch(() => {});
    await expect(CALLS.read(disk)).rejects.toMatchObject(stale);
  });

  test('a file that is replaced by its own copy fails at the sync', async () => {
    const { box, disk } = await opened({ overSshfs: true });
    await box.sh('cd far; cp -p a copy; mv copy a');
    await expect(write(disk, 8).then(() => disk.sync())).rejects.toMatchObject(stale);
  });

  test('a file that has left its path vouches for nothing until it is back', async () => {
    const { box, disk, guard } = await opened({ overSshfs: true });
    await box.sh('mv far/a far/b');
    await expect(write(disk, 8).then(() => disk.sync())).rejects.toMatchObject({ code: 'ENOENT' });
    await box.sh('mv far/b far/a');
    await vi.waitFor(() => write(disk, 8, 2).then(() => disk.sync()), 30_000);
    expect(readFileSync(box.path('far/a'))[4096]).toBe(2);
    expect(guard.lost).not.toHaveBeenCalled();
  });

  test('a reconnection with nothing unsynced goes unnoticed', async () => {
    const { disk, link } = await opened({ overSshfs: true });
    await write(disk, 8).then(() => disk.sync());
    await link.disconnect();
    await disk.sync();
    expect(await readBack(disk, 8, 4096)).toEqual(Buffer.alloc(4096, 1));
  });
});
