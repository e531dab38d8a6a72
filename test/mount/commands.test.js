import { existsSync, mkdirSync, readFileSync } from 'node:fs';
import { readdir, truncate } from 'node:fs/promises';
import { describe, expect, test } from 'vitest';
import { expectContent, expectErrno, MIB, noise, writeAt } from '../support/bytes.js';
import { outputOf } from '../support/run.js';
import { asUser, sandbox } from '../support/sandbox.js';
import { sampledTransports } from '../support/transports.js';

describe.each(sampledTransports('fuse-native'))('commands over $name', (transport) => {
  test('create, mount, status and unmount work together', async () => {
    const box = sandbox(transport);
    outputOf(await box.sdbc('create', 'a.img', '1.5M'));
    box.image('b.img', 100);
    const mount = await box.mount('--cache-size', '16 MiB', '--hint', 'nocache', 'a.img', 'data=b.img', 'new/mnt');

    const status = JSON.parse(outputOf(await box.sdbc('status', 'new/mnt', '--json')));
    const stats = expect.objectContaining({ dirtyBytes: 0, pinnedBytes: 0 });
    const counting = { latency: { read: [], write: [] }, countedSinceMs: expect.any(Number) };
    const content = { format: 'raw', overlay: null, snapshot: false, partitions: [], partitionProblems: [] };
    const disk = {
      ...counting,
      ...content,
      cd: expect.any(Number),
      state: 'attached',
      readOnly: false,
      hints: [],
      stats,
    };
    expect(status).toEqual({
      version: 1,
      mountpoint: mount.path,
      pid: Number(await mount.get('pid')),
      supervisorPid: expect.any(Number),
      transport: transport.transport,
      module: 'cache',
      hints: ['nocache'],
      peer: 'none',
      cacheBytes: 16 * MIB,
      cacheDir: null,
      writeLog: false,
      safeStore: expect.toSatisfy(existsSync),
      stateDir: box.path('state/sdbc'),
      logFile: expect.stringContaining(box.path('state/sdbc')),
      stats,
      disks: [
        { ...disk, name: 'a.img', path: box.path('a.img'), sizeBytes: 1.5 * MIB },
        { ...disk, name: 'data', path: box.path('b.img'), sizeBytes: 100 },
      ],
    });
    expect(outputOf(await box.sdbc('status', 'new/mnt'))).toMatch(/^a\.img +\d+ +attached +1\.5 MiB +rw /m);
    expect((await box.run([...asUser(999), 'ls', mount.path])).stderr).toMatch(/Permission denied/);

    outputOf(await box.sdbc('umount', 'new/mnt'));
    const log = readFileSync(status.logFile, 'utf8').trimEnd().split('\n');
    expect(log.map((line) => JSON.parse(line))).toContainEqual(
      expect.objectContaining({ msg: expect.stringMatching(/mount/) }),
    );
  });

  test('the direct module works without a safe store or polling, and logs where it is told', async () => {
    const box = sandbox(transport);
    const image = box.image('disk.img', 5000);
    const options = ['--module', 'direct', '--no-safe-store', '--no-poll', '--log-file', 'my.log'];
    const mount = await box.mount(...options, 'disk.img', 'mnt');
    expect(mount.safeStore).toBeNull();
    await writeAt(mount.disk(), 0, noise(5000));
    await expectContent(image, noise(5000));
    await box.unmount();
    expect(readFileSync(box.path('my.log'), 'utf8')).toMatch(/mount/);
  });

  test('--read-only serves an image on read-only storage, to two mounts at once', async () => {
    const box = sandbox(transport);
    await box.tmpfs('media', '2M');
    const image = box.image('media/disk.img', noise(MIB));
    await box.sh('mount -o remount,ro media');
    for (const mountpoint of ['one', 'two']) {
      const mount = await box.mount('--read-only', image, mountpoint);
      await expectErrno(writeAt(mount.disk(), 0, noise(1)), 'EROFS');
      await expectErrno(truncate(mount.disk(), 2 * MIB), 'EROFS');
      await expectContent(mount.disk(), noise(MIB));
      await mount.set('hints', 'nocache');
      expect(await mount.get('hints')).toBe('nocache');
    }
  });

  test('odd names stay as they are', async () => {
    const box = sandbox(transport);
    const names = [
      'with space',
      'a,ro,b',
      `"it's"`,
      '$(touch x) $HOME `y`',
      'żółć 磁盘',
      'back\\040',
      '007',
      '1e3',
      '-n',
    ];
    const mountpoint = `m ${names.slice(0, 6).join(' ')}`;
    mkdirSync(box.path('dir=1'));
    for (const [seed, name] of names.entries()) box.image(name, noise(600, seed));
    box.image('dir=1/x', 600);
    const mount = await box.mount('--', ...names, 'é, "y"=dir=1/x', mountpoint);

    expect((await readdir(mount.path)).sort()).toEqual([...names, 'é, "y"', '.sdctl'].sort());
    for (const [seed, name] of names.entries()) {
      expect(await mount.get(`dev/${name}/path`)).toBe(box.path(name));
      await expectContent(mount.disk(name), noise(600, seed));
      await writeAt(mount.disk(name), 0, noise(600, seed + 100));
      await mount.set('detach', name);
      expect(await mount.get(`dev/${name}/state`), name).toBe('detached');
      await mount.set('attach', name);
    }
    await box.unmount(mountpoint);
    expect(box.isMounted(mountpoint)).toBe(false);
    for (const [seed, name] of names.entries()) await expectContent(box.path(name), noise(600, seed + 100));
    expect(existsSync(box.path('x'))).toBe(false);
  });
});
