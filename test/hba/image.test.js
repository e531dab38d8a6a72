import { execFileSync, spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import * as fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, describe, expect, onTestFinished, test } from 'vitest';
import { describeImage } from '../../src/storage/file/describe.js';
import { openImage } from '../support/image.js';
import { fileError } from '../../src/os/image-file.js';
import { errnoNumber } from '../../src/os/errors.js';
import { holdImageLock, isLockUnshared, lockImage, tryLockFile } from '../../src/os/lock.js';
import { filled, readBack } from '../scsi/twins.js';

const RW = { readOnly: false };
const RO = { readOnly: true };
const TIB = 2 ** 40;
const isLinuxRoot = process.platform === 'linux' && process.getuid() === 0;
const directory = fs.mkdtempSync(join(tmpdir(), 'sdbc-hba-'));
afterAll(() => fs.rmSync(directory, { recursive: true }));

let images = 0;
function image(sizeBytes, parent = directory) {
  const path = join(parent, `disk $${images++}é.img`);
  fs.writeFileSync(path, '');
  fs.truncateSync(path, sizeBytes);
  return path;
}

async function open(path, options = RW) {
  const disk = await openImage(path, options);
  onTestFinished(() => disk.close());
  return disk;
}

describe('image files', () => {
  test.each([0, 1000, 4096, 5000].flatMap((size) => [512, 4096].map((sector) => [size, sector])))(
    '%i bytes with %i-byte sectors keep their length',
    async (sizeBytes, sectorBytes) => {
      const path = image(sizeBytes);
      const disk = await open(path, { ...RW, sectorBytes });
      expect([disk.sizeBytes, disk.sectorBytes]).toEqual([sizeBytes, sectorBytes]);
      await disk.write(0, [filled(7, 16384)], true);
      expect(fs.readFileSync(path)).toEqual(filled(7, sizeBytes));
      const expected = Buffer.concat([filled(7, sizeBytes), filled(0, 16384 - sizeBytes)]);
      expect(await readBack(disk, 0, 16384)).toEqual(expected);
      await disk.grow(16384);
      expect(fs.readFileSync(path)).toEqual(expected);
      expect(disk.getCapability('total-sectors')).toBe(16384 / sectorBytes);
    },
  );

  test('terabytes: far writes, extents, and zeroing that leaves holes', async () => {
    const path = image(8 * TIB);
    const disk = await open(path);
    const far = (5 * TIB) / 512;
    await disk.write(far, [filled(3, 65536)], false);
    await disk.sync();
    expect(await readBack(disk, far + 127, 1024)).toEqual(Buffer.concat([filled(3), filled(0)]));
    expect(await disk.extentAt(far - 80)).toEqual({ mapped: false, lengthFbas: 80 });
    expect(await disk.extentAt(far)).toEqual({ mapped: true, lengthFbas: 128 });
    await disk.zero(0, (8 * TIB) / 512);
    expect(await readBack(disk, far)).toEqual(filled(0));
    expect((await disk.extentAt(far)).mapped).toBe(false);
    expect(fs.statSync(path).size).toBe(8 * TIB);
  });

  test('more segments than one system call takes, many calls at once', async () => {
    const path = image(2 ** 23);
    const disk = await open(path);
    const data = Array.from({ length: 3000 }, (_, index) => filled(index % 251));
    await disk.write(1, data, false);
    const copies = await Promise.all(data.map((_, index) => readBack(disk, 1 + index)));
    expect(Buffer.concat(copies).equals(Buffer.concat(data))).toBe(true);
    const extents = await Promise.all(data.slice(0, 600).map((_, index) => disk.extentAt(1 + index)));
    expect(extents.every(({ mapped }) => mapped)).toBe(true);
  });

  test('an image that was cut short gives ESTALE, not stale memory', async () => {
    const path = image(8192);
    const disk = await open(path);
    fs.truncateSync(path, 700);
    await expect(readBack(disk, 0, 4096)).rejects.toMatchObject({ code: 'ESTALE' });
  });

  test('an errno that Node has no name for is kept', () => {
    expect(fileError({ code: 'UNKNOWN', errno: -errnoNumber('EDQUOT') }).code).toBe('EDQUOT');
  });
});

describe('describeImage', () => {
  test('one image under two paths has one key', async () => {
    const path = image(1000);
    fs.chmodSync(path, 0o640);
    fs.linkSync(path, `${path}.hard`);
    fs.symlinkSync(path, `${path}.soft`);
    const info = await describeImage(`${path}.soft`, RW);
    expect(info).toMatchObject({ kind: 'file', realPath: fs.realpathSync(path), sizeBytes: 1000, mode: 0o640 });
    expect((await describeImage(`${path}.hard`, RW)).key).toBe(info.key);
    expect((await describeImage(image(1000), RW)).key).not.toBe(info.key);
  });

  test('what is no image gets one line', async () => {
    const pipe = join(directory, 'pipe');
    execFileSync('mkfifo', [pipe]);
    for (const [path, code, words] of [
      [join(directory, 'no\nsuch'), 'ENOENT', /^[^\n]*does not exist: check the path[^\n]*$/],
      [directory, 'EISDIR', /is a directory: give/],
      [pipe, 'EINVAL', /is a pipe: give/],
      ['/dev/null', 'EINVAL', /is a character device: give/],
    ]) {
      await expect(openImage(path, RW)).rejects.toMatchObject({ code, message: expect.stringMatching(words) });
    }
  });

  test('--read-only is suggested only where it would work', () => {
    fs.chmodSync(directory, 0o755);
    const paths = [0o444, 0o000].map((mode) => {
      const path = image(512);
      fs.chmodSync(path, mode);
      return path;
    });
    const script = `
      const { describeImage } = await import(${JSON.stringify(new URL('../../dist/storage/file/describe.js', import.meta.url))});
      if (process.getuid() === 0) process.setuid(65534);
      for (const path of process.argv.slice(1)) await describeImage(path, {}).catch((e) => console.log(e.message));`;
    const lines = execFileSync(process.execPath, ['--input-type=module', '-e', script, ...paths], { encoding: 'utf8' });
    expect(lines).toMatch(/^.*cannot be written.*--read-only.*\n.*cannot be read.*change its permissions.*\n$/);
  });
});

describe('locks', () => {
  const qemuIo = (path, ...flags) => spawnSync('qemu-io', ['-f', 'raw', ...flags, '-c', 'read 0 512', path]).status;

  test.each([
    [RW, RW, false],
    [RW, RO, false],
    [RO, RW, false],
    [RO, RO, true],
  ])('%j then %j share: %s; qemu may read, and never write', async (first, second, shares) => {
    const path = image(4096);
    const disk = await open(path, first);
    const outcome = await openImage(path, second).then(
      (other) => other.close(),
      (error) => error.code,
    );
    expect(outcome).toBe(shares ? undefined : 'EBUSY');
    // A qemu that only reads a raw image objects to no writer, not even another qemu.
    const admitted = second.readOnly;
    expect(qemuIo(path, ...(second.readOnly ? ['-r'] : [])) === 0).toBe(admitted);
    const imgArguments = second.readOnly ? ['info', path] : ['resize', '-f', 'raw', path, '8192'];
    expect(spawnSync('qemu-img', imgArguments).status === 0).toBe(admitted);
    await disk.close();
    expect(qemuIo(path)).toBe(0);
  });

  test('an image that qemu is writing is refused', async () => {
    const path = image(4096);
    const qemu = spawn('qemu-io', ['-f', 'raw', path]);
    onTestFinished(() => qemu.kill());
    await once(qemu.stdout, 'data');
    for (const options of [RW, RO]) await expect(openImage(path, options)).rejects.toThrow(/is in use by/);
    qemu.stdin.end();
    await once(qemu, 'exit');
    expect((await open(path)).sizeBytes).toBe(4096);
  });

  test('a held lock outlives the disk, and lockHeld passes it', async () => {
    const path = image(4096);
    const disk = await open(path);
    const hold = await holdImageLock(path, false);
    await disk.close();
    await expect(openImage(path, RW)).rejects.toMatchObject({ code: 'EBUSY' });
    expect(qemuIo(path)).not.toBe(0);
    await (await open(path, { ...RW, lockHeld: true })).close();
    await hold.release();
    await hold.release();
    expect(qemuIo(path)).toBe(0);
  });

  test.each([true, false])(
    'isLockUnshared finds another (read-only: %s), and leaves the lock shared',
    async (readOnly) => {
      const path = image(0);
      const fd = fs.openSync(path, 'r+');
      onTestFinished(() => fs.closeSync(fd));
      await lockImage(fd, false, false);
      expect(await isLockUnshared(fd)).toBe(true);
      const other = await holdImageLock(path, readOnly);
      expect(await isLockUnshared(fd)).toBe(false);
      await other.release();
      await expect(openImage(path, RO)).rejects.toMatchObject({ code: 'EBUSY' });
    },
  );

  test('tryLockFile admits one', () => {
    const path = image(0);
    const [first, second] = [fs.openSync(path, 'r'), fs.openSync(path, 'r')];
    expect([tryLockFile(first), tryLockFile(second)]).toEqual([true, false]);
    fs.closeSync(first);
    expect(tryLockFile(second)).toBe(true);
    fs.closeSync(second);
  });
});

describe('storage that only root can make', () => {
  function mounted({ skip }, type, options) {
    skip(!isLinuxRoot, 'needs root on Linux');
    const path = fs.mkdtempSync(join(directory, type));
    execFileSync('mount', ['-t', type, '-o', options, type, path]);
    onTestFinished(() => execFileSync('umount', [path]));
    return path;
  }

  function loopDevice({ skip }, path, ...flags) {
    skip(!isLinuxRoot, 'needs root on Linux');
    const device = execFileSync('losetup', ['--find', '--show', ...flags, path], { encoding: 'utf8' }).trim();
    onTestFinished(() => execFileSync('losetup', ['--detach', device]));
    return device;
  }

  test('a full filesystem gives ENOSPC, and offsets reach 1 PiB', async (context) => {
    const disk = await open(image(2 ** 50, mounted(context, 'tmpfs', 'size=1m')));
    const last = 2 ** 41 - 1;
    await disk.write(last, [filled(5)], true);
    expect(await readBack(disk, last)).toEqual(filled(5));
    await expect(disk.write(0, [filled(1, 2 ** 21)], false)).rejects.toMatchObject({ code: 'ENOSPC' });
    await disk.zero(0, last + 1);
    expect(await readBack(disk, last)).toEqual(filled(0));
    await disk.write(2 ** 30, [filled(1, 2 ** 19)], true);
  });

  test('a filesystem without holes is zeroed by writing', async (context) => {
    const path = image(8192, mounted(context, 'ramfs', 'mode=700'));
    const disk = await open(path);
    await disk.write(0, [filled(1, 8192)], false);
    await disk.zero(1, 14);
    expect(fs.readFileSync(path)).toEqual(Buffer.concat([filled(1), filled(0, 14 * 512), filled(1)]));
  });

  test('a block device: its size, its sectors, and one writer', async (context) => {
    const path = image(2 ** 20);
    const device = loopDevice(context, path, '--sector-size', '4096');
    expect(await describeImage(device, RW)).toMatchObject({ kind: 'device', sizeBytes: 2 ** 20 });
    const disk = await open(device);
    expect([disk.sizeBytes, disk.sectorBytes]).toEqual([2 ** 20, 4096]);
    await disk.write(1, [filled(4, 32 * 512)], true);
    await disk.zero(2, 30);
    await disk.sync();
    const expected = Buffer.concat([filled(0), filled(4), filled(0, 30 * 512), filled(4), filled(0)]);
    expect(fs.readFileSync(path).subarray(0, expected.length)).toEqual(expected);
    expect(await disk.extentAt(8)).toEqual({ mapped: true, lengthFbas: 2040 });
    await expect(disk.grow(2 ** 21)).rejects.toMatchObject({ code: 'ENOTSUP' });
    await expect(openImage(device, { ...RW, lockHeld: true })).rejects.toMatchObject({ code: 'EBUSY' });
  });

  test('a read-only device needs --read-only', async (context) => {
    const device = loopDevice(context, image(4096), '--read-only');
    await expect(openImage(device, RW)).rejects.toThrow(/--read-only/);
    expect((await open(device, RO)).readOnly).toBe(true);
  });

  test("the kernel's failed write-back fails every sync under way, and only those", async (context) => {
    const small = mounted(context, 'tmpfs', 'size=1m');
    const disk = await open(loopDevice(context, image(2 ** 23, small)));
    await disk.write(0, [filled(1, 2 ** 21)], false);
    const results = await Promise.allSettled([disk.sync(), disk.sync(), disk.sync()]);
    expect(results.map(({ status }) => status)).toEqual(['rejected', 'rejected', 'rejected']);
    execFileSync('mount', ['-o', 'remount,size=8m', small]);
    await disk.write(0, [filled(1, 2 ** 21)], true);
    await disk.sync();
  });
});
