import { readdir, readFile } from 'node:fs/promises';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { expectContent, expectErrno, GIB, MIB, noise, writeAt } from '../support/bytes.js';
import { Sandbox } from '../support/sandbox.js';
import { transports } from '../support/transports.js';

const COUNTERS = [
  'readHits',
  'readMisses',
  'writeHits',
  'writeMisses',
  'diskReadBytes',
  'diskWriteBytes',
  'dirtyBytes',
  'pinnedBytes',
];

describe.each(transports)('control files over $name', (transport) => {
  let box;
  let mount;

  beforeAll(async () => {
    box = new Sandbox(transport);
    box.image('a.img', MIB);
    box.image('b.img', 2 * GIB);
    mount = await box.mount('a.img', 'big=b.img', 'mnt');
  });
  afterAll(() => box.dispose());

  const disks = async () => (await readdir(mount.path)).filter((name) => name !== '.sdctl').sort();

  test('the tree lists the disks and their control files', async () => {
    const list = (directory) => readdir(mount.control(directory));
    expect(await disks()).toEqual(['a.img', 'big']);
    expect((await list('dev')).sort()).toEqual(['a.img', 'big']);
    expect(await list('')).toEqual(
      expect.arrayContaining('open close attach detach hints flush devices stats last-error pid dev'.split(' ')),
    );
    expect(await list('dev/big')).toEqual(
      expect.arrayContaining('cd path state hints flush stats geometry caps'.split(' ')),
    );
    expect(await list('dev/big/caps')).toEqual(
      expect.arrayContaining(['sector-size', 'total-sectors', 'dma-max', 'geometry']),
    );
  });

  test('cat shows what each disk is', async () => {
    expect(await box.sh('cd mnt/.sdctl/dev/big; cat path state hints')).toBe(`${box.path('b.img')}\nattached\nnone\n`);
    const descriptors = [await mount.get('dev/a.img/cd'), await mount.get('dev/big/cd')];
    expect(descriptors.join()).toMatch(/^\d+,\d+$/);
    expect(descriptors[0]).not.toBe(descriptors[1]);
    expect(await mount.get('devices')).toMatch(/a\.img.*attached[^]*big.*attached/);
  });

  test('pid names the serving process', async () => {
    expect(await mount.get('pid')).toBe(String(mount.pid));
    expect(mount.runningPids).toContain(mount.pid);
  });

  test('the negotiated geometry and capabilities describe the image', async () => {
    const geometry = async (name) => (await mount.get(`dev/${name}/geometry`)).match(/\d+/g).map(Number);
    expect(await geometry('a.img')).toEqual([1, 64, 32]);
    expect(await geometry('big')).toEqual([261, 255, 63]);
    expect(await mount.get('dev/big/caps/sector-size')).toBe('512');
    expect(await mount.get('dev/big/caps/total-sectors')).toBe(String((2 * GIB) / 512));
    expect(await mount.get('dev/big/caps/geometry')).toBe(String((255 << 16) | 63));
  });

  test('a capability is set only where the adapter allows it', async () => {
    await mount.set('dev/big/caps/tagged-qing', '0');
    expect(await mount.get('dev/big/caps/tagged-qing')).toBe('0');
    await mount.set('dev/big/caps/tagged-qing', '1');
    await expectErrno(mount.set('dev/big/caps/interconnect-type', '2'), 'EPERM');
    await expectErrno(mount.set('dev/big/caps/sector-size', '1000'), 'EINVAL', 'EPERM');
    expect(await mount.get('dev/big/caps/sector-size')).toBe('512');
  });

  test('open and close add and remove a disk, and close writes its data out', async () => {
    const image = box.image('late.img', 4096);
    await box.sh('echo "$1" > mnt/.sdctl/open', image);
    await writeAt(mount.disk('late.img'), 0, noise(4096));
    await mount.set('close', await mount.get('dev/late.img/cd'));
    expect(await disks()).toEqual(['a.img', 'big']);
    await expectErrno(readFile(mount.disk('late.img')), 'ENOENT');
    await expectContent(image, noise(4096));
  });

  test('a name that is used again shows the new image', async () => {
    for (const size of [8192, 100, 20_000]) {
      await mount.set('open', `again=${box.image(`${size}.img`, noise(size, size % 256))}`);
      await expectContent(mount.disk('again'), noise(size, size % 256));
      await mount.set('close', 'again');
    }
  });

  test('detach writes the data out, and attach sees what changed meanwhile', async () => {
    await writeAt(mount.disk('a.img'), 0, noise(MIB, 1));
    await expectContent(mount.disk('a.img'), noise(MIB, 1));
    await mount.set('detach', 'a.img');
    expect(await mount.get('dev/a.img/state')).toBe('detached');
    await expectContent(box.path('a.img'), noise(MIB, 1));

    await writeAt(box.path('a.img'), 0, noise(MIB, 2));
    await mount.set('attach', await mount.get('dev/a.img/cd'));
    expect(await mount.get('dev/a.img/state')).toBe('attached');
    await expectContent(mount.disk('a.img'), noise(MIB, 2));
  });

  test.each(['hints', 'dev/big/hints'])('%s are replaced, changed and cleared', async (file) => {
    for (const [input, expected] of [
      ['wrthru nocache', 'wrthru nocache'],
      ['-wrthru\n', 'nocache'],
      ['\uFEFF  +WrThru \r\n', 'wrthru nocache'],
      ['wrthru', 'wrthru'],
      ['NONE', 'none'],
    ]) {
      await mount.set(file, input);
      expect(await mount.get(file), input).toBe(expected);
    }
  });

  test.each([
    ['flush', undefined],
    ['dev/a.img/flush', 'a.img'],
  ])('%s writes dirty data out, and stats count it', async (file, name) => {
    await mount.set('flush', '1');
    await mount.set(name ? `dev/${name}/stats` : 'stats', 'reset');
    expect(await mount.stats(name)).toMatchObject(Object.fromEntries(COUNTERS.map((counter) => [counter, 0])));

    await writeAt(mount.disk('a.img'), 0, noise(MIB, file.length));
    await box.sh('echo > "$1"', mount.control(file));
    await expectContent(box.path('a.img'), noise(MIB, file.length));
    const stats = await mount.stats(name);
    expect(stats).toMatchObject({ dirtyBytes: 0, diskWriteBytes: MIB });
    expect(stats.writeHits + stats.writeMisses).toBeGreaterThan(0);
  });

  test.each([
    ['hints', 'wrthru sideways', 'EINVAL', /sideways/],
    ['hints', '\0\xff\x1b', 'EINVAL', /hint|text/],
    ['dev/big/hints', '+', 'EINVAL', /hint/],
    ['stats', 'clear', 'EINVAL', /reset/],
    ['dev/big/caps/tagged-qing', 'yes', 'EINVAL', /yes/],
    ['open', 'relative.img', 'EINVAL', /absolute/],
    ['open', '/no/such/image', 'ENOENT', /\/no\/such\/image/],
    ['open', 'root=/', 'EISDIR', /directory/],
    ['close', 'nobody', 'ENOENT', /nobody/],
    ['detach', '999', 'ENOENT', /999/],
    ['attach', 'nobody', 'ENOENT', /nobody/],
  ])('%s refuses %j with %s, says why and changes nothing', async (file, input, code, reason) => {
    await expectErrno(mount.set(file, input), code);
    expect(await mount.get('last-error')).toMatch(reason);
    expect(await mount.get('last-error')).not.toMatch(/\n/);
    expect([await mount.get('hints'), await mount.get('dev/big/hints')]).toEqual(['none', 'none']);
    expect(await disks()).toEqual(['a.img', 'big']);
  });

  test('open refuses a name that is taken', async () => {
    await expectErrno(mount.set('open', `big=${box.image('other.img', 512)}`), 'EEXIST');
    expect(await mount.get('dev/big/path')).toBe(box.path('b.img'));
  });

  test('more than 64 KiB is refused', async () => {
    await expectErrno(mount.set('hints', 'wrthru'.padEnd(65_537)), 'EINVAL', 'E2BIG', 'EFBIG');
    expect(await mount.get('hints')).toBe('none');
  });

  test('a file that only shows a value cannot be written, even by root', async () => {
    await expectErrno(mount.set('pid', '1'), 'EACCES', 'EPERM');
  });
});
