import { randomBytes } from 'node:crypto';
import { mkdirSync, readdirSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { expect, test } from 'vitest';
import { createSd, RDBUF } from '../../dist/index.js';
import { makeImage } from '../formats/rig.js';
import { nbdkit, uriOf } from '../nbd/servers.js';
import { isolate } from '../support/namespace.js';
import { outputOf } from '../support/run.js';
import { sandbox } from '../support/sandbox.js';

const MIB = 2 ** 20;
const CACHED = ['--cache-dir', 'cache'];

/** Mounts, reads all of the disk, and gives what the directory was unable to serve. */
async function missesOf(box, expected, ...words) {
  const mount = await box.mount(...CACHED, ...words, 'mnt');
  expect((await readFile(mount.disk('d'))).equals(expected)).toBe(true);
  const { cacheDirMisses } = await mount.stats();
  await box.unmount();
  return cacheDirMisses;
}

const patch = (box, target, bytes, atBytes) => {
  writeFileSync(box.path('patch'), bytes);
  return box.sh('dd if=patch of="$1" bs=1M oflag=seek_bytes seek="$2" conv=notrunc,fsync', target, String(atBytes));
};

test('a file stays warm over writes, a kill and prefetch, and goes cold when another writes it', async () => {
  const box = sandbox();
  const bytes = randomBytes(20 * MIB + 700);
  box.image('a.img', bytes);
  const mount = await box.mount(...CACHED, '--module=direct', 'd=a.img', 'mnt');
  outputOf(await box.sdbc('prefetch', 'mnt'));
  expect(outputOf(await box.sdbc('status', 'mnt'))).toMatch(/cache dir .* 20 MiB stored/);
  expect(await mount.get('metrics')).toContain('sdbc_cache_dir_write_bytes_total{disk="d"} 20975616');
  expect(outputOf(await box.sdbc('cache', 'list', 'cache'))).toMatch(/20(\.\d)? MiB +in use +\S+a\.img/);
  await mount.kill();

  await box.mount(...CACHED, 'd=a.img', 'mnt');
  await patch(box, 'mnt/d', bytes.fill(7, 5 * MIB, 6 * MIB).subarray(5 * MIB, 6 * MIB), 5 * MIB);
  await box.unmount();
  expect(await missesOf(box, bytes, 'd=a.img')).toBe(0);
  for (const name of ['.', ...readdirSync(box.path('cache/chunks'))]) {
    expect(statSync(box.path('cache/chunks', name)).mode & 0o77).toBe(0);
  }

  // While it is mounted, and then while it is not.
  await box.mount(...CACHED, 'd=a.img', 'mnt');
  await patch(box, 'a.img', bytes.fill(8, 100_000, 100_010).subarray(100_000, 100_010), 100_000);
  await patch(box, 'mnt/d', bytes.subarray(0, 4096), 0);
  await box.unmount();
  expect(await missesOf(box, bytes, 'd=a.img')).toBeGreaterThan(0);
  await patch(box, 'a.img', bytes.fill(9, 100_000, 100_010).subarray(100_000, 100_010), 100_000);
  expect(await missesOf(box, bytes, '--read-only', 'd=a.img')).toBeGreaterThan(0);

  mkdirSync(box.path('cache/logs'), { recursive: true });
  for (const name of ['chunks/notes', 'logs/a.log']) writeFileSync(box.path('cache', name), 'kept');
  expect(outputOf(await box.sdbc('cache', 'clear', 'cache'))).toMatch(/Freed 20.* MiB\.\nLeft 4 KiB of write logs/);
  expect(readdirSync(box.path('cache'), { recursive: true }).sort()).toEqual([
    'chunks',
    'chunks/notes',
    'logs',
    'logs/a.log',
  ]);
});

test('NBD is warm only with --exclusive, and not after a mount without the directory or with other witnesses', async () => {
  const box = sandbox();
  const bytes = randomBytes(4 * MIB);
  await nbdkit(box, 'file', box.image('a.img', bytes));
  const disk = `d=${uriOf(box)}`;
  const { stdout, stderr } = await box.run(box.mountCommand(...CACHED, disk, 'mnt'));
  await box.adopt();
  expect(stdout + stderr).toMatch(/cold cache.*--exclusive/);
  await box.unmount();
  expect(await missesOf(box, bytes, '--exclusive=d', disk)).toBeGreaterThan(0);
  expect(await missesOf(box, bytes, '--exclusive', '--state-dir=elsewhere', disk)).toBe(0);
  expect(await missesOf(box, bytes, '-o', 'exclusive', disk)).toBe(0);

  await box.mount(disk, 'mnt');
  await patch(box, 'mnt/d', bytes.fill(1, 100_000, 100_010).subarray(100_000, 100_010), 100_000);
  await box.unmount();
  expect(await missesOf(box, bytes, '--exclusive', disk)).toBeGreaterThan(0);
  await patch(box, 'a.img', bytes.fill(2, 0, 10).subarray(0, 10), 0);
  expect(await missesOf(box, bytes, '--exclusive', disk)).toBeGreaterThan(0);
});

test('a block device is warm only with --exclusive, also after its write log was left by a kill', async () => {
  const box = sandbox();
  const bytes = randomBytes(4 * MIB);
  const { device } = await box.loopDevice(box.image('a.img', bytes));
  const disk = `d=${device}`;
  for (const words of [[], [], ['--exclusive']]) expect(await missesOf(box, bytes, ...words, disk)).toBeGreaterThan(0);

  const mount = await box.mount(...CACHED, '--exclusive', '--write-log', '--no-safe-store', '--faults', disk, 'mnt');
  await mount.set('dev/d/faults', 'hang');
  await patch(box, 'mnt/d', bytes.fill(1, MIB, 2 * MIB).subarray(MIB, 2 * MIB), MIB);
  await mount.kill();
  await missesOf(box, bytes, '--exclusive', disk);
  expect(await missesOf(box, bytes, '--exclusive', disk)).toBe(0);
  expect((await readFile(box.path('a.img'))).equals(bytes)).toBe(true);
  await patch(box, device, bytes.fill(2, 0, 10).subarray(0, 10), 0);
  expect(await missesOf(box, bytes, '--exclusive', disk)).toBeGreaterThan(0);
});

test('a qcow2 stays warm until its backing file changes, and an encrypted one is not cached', async () => {
  const box = sandbox();
  const bytes = randomBytes(4 * MIB);
  box.image('base.img', bytes);
  await box.sh('qemu-img create -f qcow2 -b base.img -F raw a.qcow2');
  const mount = await box.mount(...CACHED, 'd=a.qcow2', 'mnt');
  await mount.set('dev/d/prefetch', 'all');
  await patch(box, 'mnt/d', bytes.fill(7, MIB, 2 * MIB).subarray(MIB, 2 * MIB), MIB);
  await box.unmount();
  expect(await missesOf(box, bytes, 'd=a.qcow2')).toBe(0);
  await patch(box, 'base.img', bytes.fill(1, 100_000, 100_010).subarray(100_000, 100_010), 100_000);
  expect(await missesOf(box, bytes, 'd=a.qcow2')).toBeGreaterThan(0);

  writeFileSync(box.path('key'), 'word');
  const secret = '--object secret,id=s,file=key -o encrypt.format=luks,encrypt.key-secret=s,encrypt.iter-time=10';
  await makeImage(box, 'create', '-f', 'qcow2', ...secret.split(' '), 'b.qcow2', '1M');
  await box.mount('--cache-dir=other', '--key-file=key', 'd=b.qcow2', 'mnt');
  await patch(box, 'mnt/d', bytes.subarray(0, 8192), 0);
  await box.unmount();
  expect(readdirSync(box.dir)).not.toContain('other');
});

test('a directory that is full, deleted or impossible costs nothing but speed', async () => {
  const box = sandbox();
  const bytes = randomBytes(8 * MIB);
  box.image('a.img', bytes);
  await box.tmpfs('small', '1M');
  for (const spoil of [() => {}, () => rmSync(box.path('small/cache'), { recursive: true })]) {
    const mount = await box.mount(
      '--cache-dir=small/cache',
      '--cache-dir-size=1G',
      '--module=direct',
      'd=a.img',
      'mnt',
    );
    expect((await readFile(mount.disk('d'))).equals(bytes)).toBe(true);
    spoil();
    randomBytes(2 * MIB).copy(bytes);
    await patch(box, 'mnt/d', bytes.subarray(0, 2 * MIB), 0);
    expect((await readFile(mount.disk('d'))).equals(bytes)).toBe(true);
    await box.unmount();
  }
  await missesOf(box, bytes, '--cache-dir=a.img/no', 'd=a.img');
});

test('two mounts keep to one bound', async () => {
  const box = sandbox();
  const mounts = [];
  for (const name of ['a', 'b']) {
    box.image(`${name}.img`, randomBytes(40 * MIB));
    mounts.push(await box.mount(...CACHED, '--cache-dir-size=32M', `d=${name}.img`, name));
  }
  await Promise.all(mounts.map((mount) => mount.set('dev/d/prefetch', 'all')));
  const usedBytes = parseInt(await box.sh('du -sB1 cache'));
  expect(usedBytes).toBeLessThanOrEqual(32 * MIB);
  expect(usedBytes).toBeGreaterThan(16 * MIB);
});

test("an ordinary user's directory stays warm", async () => {
  const box = sandbox();
  (await isolate(box)).dropRoot();
  await box.sh('head -c 1M /dev/urandom > a.img');
  for (const misses of [/[1-9]/, /^0$/]) {
    outputOf(await box.run(box.mountCommand(...CACHED, 'a.img', 'mnt')));
    const stats = await box.sh('cmp a.img mnt/a.img; cat mnt/.sdctl/stats');
    await box.unmount();
    expect(String(JSON.parse(stats).cacheDirMisses)).toMatch(misses);
  }
});

test('the library keeps a cache directory too', async () => {
  const box = sandbox();
  const image = box.image('a.img', randomBytes(MIB));
  for (const cacheDirHits of [0, 1]) {
    const sd = createSd({
      cacheDir: box.path('cache'),
      stateDir: box.path('state'),
      module: 'direct',
      safeStore: false,
    });
    const cd = await sd.open(image);
    await sd.attach(cd);
    sd.freeBuf(await sd.allocBuf(cd, 0, 64, RDBUF));
    expect(sd.stats(cd)).toMatchObject({ cacheDirHits });
    await sd.shutdown();
  }
  expect(() => createSd({ writeLog: true })).toThrow(/need a cacheDir/);
});

test.each([
  [['--write-log'], /--write-log needs a cache directory/],
  [['--exclusive'], /--exclusive needs a cache directory/],
  [[...CACHED, '--cache-dir-size=1K'], /out of range/],
  [[...CACHED, '--write-log', '--peer=127.0.0.1:1'], /survivor could not read/],
  [['--cache-dir=mnt/cache'], /would hide .* the cache directory/],
])('%j is refused', async (words, cause) => {
  const box = sandbox();
  const { stderr } = await box.sdbc('mount', ...words, box.image('a.img', MIB), 'mnt');
  expect(stderr).toMatch(cause);
});
