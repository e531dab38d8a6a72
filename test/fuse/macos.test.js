// What we do for macFUSE, as far as Linux can show it.
import { expect, test } from 'vitest';
import { libfuseOptions } from '../../dist/os/mount.js';
import { mountServer, run } from './harness.js';
import { python } from './python.js';

test('macFUSE waits for us as long as it can', () => {
  expect(libfuseOptions({ allowOther: false }, 'darwin')).toContain('daemon_timeout=600');
});

test('every write is durable, no page is kept, and a truncation is only its own program’s', async () => {
  const { disk, image, ask } = await mountServer('fuse-napi', { platform: 'darwin' });
  const user = python(disk);
  await user('fd = os.open(disk, O_RDWR); pread(fd, 3, 0)');
  await run('perl', '-e', 'open F, "+<", $ARGV[0]; print F "new"', image);
  expect(await user('pread(fd, 3, 0)')).toBe('new');

  // A child shares the handle, as any program would there.
  await user('os.ftruncate(fd, 0); os.fork() or os._exit(pwrite(fd, b"x", 7)); os.wait(); pwrite(fd, b"y", 8)');
  await user('os.close(os.dup(fd)); pwrite(fd, b"z", 9)');
  expect(await ask('takeCalls')).toEqual([
    { call: 'truncate', handle: 2, sizeBytes: 0 },
    { call: 'write', handle: 1, offset: 7, durable: true },
    { call: 'write', handle: 2, offset: 8, durable: true },
    { call: 'write', handle: 1, offset: 9, durable: true },
  ]);
});

test.runIf(parseInt(process.versions.node) < 22)(
  'fuse-native, which cannot tell whose it is, refuses one',
  async () => {
    const { disk, ask } = await mountServer('fuse-native', { platform: 'darwin' });
    expect(await python(disk)('os.ftruncate(os.open(disk, O_RDWR), 0)')).toBe('Operation not supported');
    expect(await ask('takeCalls')).toEqual([]);
  },
);
