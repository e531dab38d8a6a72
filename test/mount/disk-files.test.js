import { chmodSync, chownSync, constants, statSync } from 'node:fs';
import { appendFile, mkdir, readdir, rename, stat, unlink, writeFile } from 'node:fs/promises';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import {
  expectBytes,
  expectContent,
  expectErrno,
  fsync,
  GIB,
  KIB,
  MIB,
  noise,
  patched,
  readAt,
  TIB,
  withFile,
  writeAt,
} from '../support/bytes.js';
import { outputOf } from '../support/run.js';
import { asUser, Sandbox } from '../support/sandbox.js';
import { transports } from '../support/transports.js';

describe.each(transports)('disk files over $name', (transport) => {
  let box;
  let mount;
  let diskCount = 0;

  beforeAll(async () => {
    box = new Sandbox(transport);
    box.image('first.img', MIB);
    mount = await box.mount('--allow-other', '--cache-size', '8M', 'first.img', 'mnt');
  });
  afterAll(() => box.dispose());

  async function openDisk(image) {
    const name = `disk${diskCount++}`;
    await mount.set('open', `${name}=${image}`);
    return { name, image, disk: mount.disk(name) };
  }

  const newDisk = (content) => openDisk(box.image(`${diskCount}.img`, content));

  async function expectOnDiskAndImage({ name, disk, image }, expected) {
    await expectContent(disk, expected);
    await mount.set(`dev/${name}/flush`, '1');
    await expectContent(image, expected);
  }

  test.each([0, 1, 511, 513, 4097, MIB + 123])('an image of %i bytes gives a file of that length', async (size) => {
    const made = await newDisk(noise(size));
    expect((await stat(made.disk)).size).toBe(size);
    await expectContent(made.disk, noise(size));
    await writeAt(made.disk, 0, noise(size, 1));
    await expectOnDiskAndImage(made, noise(size, 1));
  });

  test.each([
    ['buffered', '', ''],
    ['direct', ',direct', ',direct'],
  ])('dd reads and writes at odd offsets and sizes, %s', async (_, iflag, oflag) => {
    let expected = noise(3 * MIB + 77);
    const made = await newDisk(expected);
    const ranges = [
      [0, 1],
      [511, 2],
      [513, 510],
      [4095, 4098],
      [70_001, 131_073],
      [999_999, MIB + 4099],
      [3 * MIB - 3, 80],
    ];
    for (const [seed, [offset, length]] of ranges.entries()) {
      box.image('patch', noise(length, seed + 1));
      await box.sh(`dd if=patch of="$1" bs=${length} seek=${offset} oflag=seek_bytes${oflag} conv=notrunc`, made.disk);
      expected = patched(expected, noise(length, seed + 1), offset);

      const from = Math.max(0, offset - 7);
      await box.sh(`dd if="$1" of=back bs=${length + 19} count=1 skip=${from} iflag=skip_bytes${iflag}`, made.disk);
      await expectContent(box.path('back'), expected.subarray(from, from + length + 19));
    }
    await expectOnDiskAndImage(made, expected);
  });

  test('writers that share a sector keep all of their bytes', async () => {
    const made = await newDisk(noise(MIB));
    const data = noise(7 * 300, 1);
    await withFile(made.disk, constants.O_RDWR | constants.O_DIRECT, (file) =>
      Promise.all(Array.from({ length: 300 }, (_, piece) => file.write(data, 7 * piece, 7, 3000 + 7 * piece))),
    );
    await expectOnDiskAndImage(made, patched(noise(MIB), data, 3000));
  });

  test('offsets past 4 GiB and 2 TiB reach their own place in a sparse image', async () => {
    const { disk, image } = await newDisk(3 * TIB);
    const offsets = [2 * GIB - 100, 4 * GIB - 100, 4 * GIB + MIB, 2 * TIB - 100, 2 * TIB + 2 * MIB, 3 * TIB - 5000];
    expect((await stat(disk)).size).toBe(3 * TIB);
    for (const [seed, offset] of offsets.entries()) await writeAt(disk, offset, noise(5000, seed));
    await fsync(disk);
    for (const path of [disk, image]) {
      for (const [seed, offset] of offsets.entries()) expectBytes(await readAt(path, offset, 5000), noise(5000, seed));
      expectBytes(await readAt(path, 0, 4 * MIB), Buffer.alloc(4 * MIB), 'where a wrapped offset would land');
    }
    expect(statSync(image).blocks * 512).toBeLessThan(MIB);
  });

  // What is written to a loop device stays in its page cache, and reaches the file behind it only when synced.
  test.each([
    ['fsync', 0, (file) => file.sync()],
    ['fdatasync', 0, (file) => file.datasync()],
    ['O_SYNC', constants.O_SYNC],
    ['O_DSYNC', constants.O_DSYNC],
    ['O_DSYNC with O_DIRECT', constants.O_DSYNC | constants.O_DIRECT],
  ])('%s returns with the data durable on a block device', async (_, flags, sync) => {
    const backing = box.image(`${diskCount}.img`, MIB);
    const { device, detach } = await box.loopDevice(backing);
    const { name, disk } = await openDisk(device);
    expect((await stat(disk)).size).toBe(MIB);
    await withFile(disk, constants.O_RDWR | flags, async (file) => {
      await file.write(noise(5000), 0, 5000, 777);
      await sync?.(file);
      expectBytes(await readAt(backing, 777, 5000), noise(5000));
    });
    await mount.set('close', name);
    await detach();
  });

  test('writing past the end gives ENOSPC, and reading there gives nothing', async () => {
    const made = await newDisk(noise(10_000));
    await expectErrno(writeAt(made.disk, 10_000, noise(1)), 'ENOSPC');
    await expectErrno(writeAt(made.disk, GIB, noise(512)), 'ENOSPC');
    await expectErrno(appendFile(made.disk, 'more'), 'ENOSPC');
    expect(await readAt(made.disk, 10_000, 10)).toHaveLength(0);
    await expectOnDiskAndImage(made, noise(10_000));
  });

  test('dd fills a disk to its last byte before it meets ENOSPC', async () => {
    const made = await newDisk(noise(10_000));
    const { stderr } = await box.run(['dd', 'if=/dev/zero', `of=${made.disk}`, 'bs=4096', 'count=9']);
    expect(stderr).toMatch(/No space left on device/);
    await expectOnDiskAndImage(made, Buffer.alloc(10_000));
  });

  test.each([0, 3])('dd seek=%i without conv=notrunc changes only the bytes that it writes', async (seek) => {
    const made = await newDisk(noise(MIB));
    box.image('patch', noise(2000, 1));
    await box.sh(`dd if=patch of="$1" bs=1000 seek=${seek}`, made.disk);
    expect((await stat(made.disk)).size).toBe(MIB);
    await expectOnDiskAndImage(made, patched(noise(MIB), noise(2000, 1), seek * 1000));
  });

  test('truncate never shrinks a disk, and grows it with zeros', async () => {
    const made = await newDisk(noise(10_001));
    await box.sh('truncate -s 0 "$1"; truncate -s 100 "$1"', made.disk);
    await expectOnDiskAndImage(made, noise(10_001));

    await box.sh('truncate -s 1M "$1"', made.disk);
    await writeAt(made.disk, MIB - 10, noise(10, 1));
    await expectOnDiskAndImage(made, patched(patched(Buffer.alloc(MIB), noise(10_001), 0), noise(10, 1), MIB - 10));
  });

  test.each([
    'cp sparse.img "$1"',
    'cp --sparse=always sparse.img "$1"',
    'cat sparse.img > "$1"',
    'qemu-img convert -f raw -O raw sparse.img "$1"',
    'qemu-img convert -W -f raw -O raw sparse.img "$1"',
  ])('%s gives an exact copy over old data', async (script) => {
    const made = await newDisk(noise(4 * MIB));
    const source = box.image('sparse.img', 4 * MIB);
    let expected = Buffer.alloc(4 * MIB);
    for (const offset of [300_001, 2 * MIB]) {
      await writeAt(source, offset, noise(70_000, 1));
      expected = patched(expected, noise(70_000, 1), offset);
    }
    await expectContent(made.disk, noise(4 * MIB));
    await box.sh(script, made.disk);
    await expectOnDiskAndImage(made, expected);
  });

  test('dd conv=sparse leaves zeros where it seeks on to more data', async () => {
    const made = await newDisk(noise(MIB));
    const expected = patched(Buffer.alloc(MIB), noise(1000, 1), MIB - 1000);
    await box.sh('dd if="$1" of="$2" bs=64k conv=sparse', box.image('zeros-first', expected), made.disk);
    await expectOnDiskAndImage(made, expected);
  });

  test('only the handle that truncated leaves zeros where it skips', async () => {
    const made = await newDisk(noise(MIB));
    const patch = noise(100, 1);
    await withFile(made.disk, 'w', async (truncated) => {
      await writeAt(made.disk, 500_000, patch);
      await truncated.write(patch, 0, patch.length, 9000);
    });
    const skipped = Buffer.concat([Buffer.alloc(9000), patch]);
    await expectOnDiskAndImage(made, patched(patched(noise(MIB), skipped, 0), patch, 500_000));
  });

  async function dataRanges(path) {
    const extents = JSON.parse(await box.sh('qemu-img map -U -f raw --output=json "$1"', path));
    return extents.filter(({ data }) => data).map(({ start, length }) => [start, length]);
  }

  if (transport.sparseCalls) {
    test.each(['--punch-hole', '--zero-range'])('fallocate %s reaches the image as a hole', async (mode) => {
      const made = await newDisk(noise(4 * MIB));
      await writeAt(made.disk, 2 * MIB, noise(64 * KIB, 1));
      await box.sh(`fallocate ${mode} --offset ${MIB - 99} --length ${2 * MIB + 200} "$1"`, made.disk);
      await expectOnDiskAndImage(made, patched(noise(4 * MIB), Buffer.alloc(2 * MIB + 200), MIB - 99));
      expect(statSync(made.image).blocks * 512).toBeLessThan(2 * MIB + 64 * KIB);
    });

    test('SEEK_DATA and SEEK_HOLE find the data on the image and the data still in the cache', async () => {
      const { disk, image } = await openDisk(box.image('holes.img', 16 * MIB));
      await writeAt(disk, MIB, noise(MIB));
      await fsync(disk);
      await writeAt(disk, 8 * MIB, noise(MIB));
      const expected = [
        [MIB, MIB],
        [8 * MIB, MIB],
      ];
      expect(await dataRanges(disk)).toEqual(expected);
      await fsync(disk);
      expect(await dataRanges(image)).toEqual(expected);
    });
  } else {
    test.each(['--punch-hole', '--zero-range'])('fallocate %s is refused and changes nothing', async (mode) => {
      const made = await newDisk(noise(MIB));
      const { stderr } = await box.run(['fallocate', mode, '--length', '64K', made.disk]);
      expect(stderr).toMatch(/not supported|unsupported/);
      await expectOnDiskAndImage(made, noise(MIB));
    });

    test('SEEK_DATA and SEEK_HOLE call the whole disk data', async () => {
      expect(await dataRanges((await newDisk(16 * MIB)).disk)).toEqual([[0, 16 * MIB]]);
    });
  }

  test('a detached disk stays listed and gives ENXIO, also to a handle that has read it', async () => {
    const { name, disk } = await newDisk(noise(MIB));
    await withFile(disk, 'r+', async (file) => {
      const read = () => file.read(Buffer.alloc(512), 0, 512, 0);
      await read();
      await mount.set('detach', name);
      expect(await readdir(mount.path)).toContain(name);
      await expectErrno(read(), 'ENXIO');
      await expectErrno(file.write(noise(512), 0, 512, 0), 'ENXIO');
      await expectErrno(readAt(disk, 0, 512), 'ENXIO');
      await mount.set('attach', name);
      expectBytes((await read()).buffer, noise(512));
    });
  });

  test("a disk has its image's owner and mode, and the kernel enforces them", async () => {
    const image = box.image('owned.img', 4096);
    chownSync(image, 1234, 5678);
    chmodSync(image, 0o640);
    const { disk } = await openDisk(image);
    expect(await stat(disk)).toMatchObject({ uid: 1234, gid: 5678, mode: constants.S_IFREG | 0o640 });

    const may = async (user, script) => (await box.run([...user, 'sh', '-c', script, 'sh', disk])).status === 0;
    const access = async (user) => ({ read: await may(user, 'cat "$1"'), write: await may(user, 'echo 1<>"$1"') });
    expect(await access(asUser(1234))).toEqual({ read: true, write: true });
    expect(await access(asUser(999, 5678))).toEqual({ read: true, write: false });
    expect(await access(asUser(999))).toEqual({ read: false, write: false });
  });

  test("only the mount's owner can enter /.sdctl", async () => {
    expect(outputOf(await box.run([...asUser(999), 'ls', mount.path]))).toContain('first.img');
    const { stderr } = await box.run([...asUser(999), 'cat', mount.control('pid')]);
    expect(stderr).toMatch(/Permission denied/);
  });

  test('qemu cannot write an attached image, and can once it is closed', async () => {
    const { name, image } = await newDisk(MIB);
    const write = () => box.run(['qemu-io', '-f', 'raw', '-c', 'write -P 7 0 512', image]);
    expect(await write()).toMatchObject({ status: 1, stderr: expect.stringMatching(/lock/) });
    await mount.set('close', name);
    outputOf(await write());
  });

  test('files cannot be made, renamed or removed', async () => {
    const made = await newDisk(noise(4096));
    const refusals = ['EPERM', 'EACCES', 'ENOSYS'];
    await expectErrno(writeFile(mount.disk('new'), 'data'), ...refusals);
    await expectErrno(mkdir(mount.disk('new')), ...refusals);
    await expectErrno(rename(made.disk, mount.disk('new')), ...refusals);
    await expectErrno(unlink(made.disk), ...refusals);
    await expectOnDiskAndImage(made, noise(4096));
  });
});
