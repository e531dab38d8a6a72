// The ring and the thread pool, under the same tests.
import { randomBytes } from 'node:crypto';
import { closeSync, constants, openSync, readdirSync, readFileSync, readSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { promisify } from 'node:util';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { errnoNumber } from '../../src/os/errors.js';
import { sandbox } from '../support/sandbox.js';

const workersOf = (pid) =>
  readdirSync(`/proc/${pid}/task`).filter((id) => /^iou-wrk/.test(readFileSync(`/proc/${pid}/task/${id}/comm`)));

function opened(path, flags = 'r+') {
  const fd = openSync(path, flags);
  onTestFinished(() => closeSync(fd));
  return fd;
}

describe.each([
  ['the ring, if the kernel allows one', '1'],
  ['the pool', '0'],
])('%s', (_, setting) => {
  async function files() {
    vi.resetModules();
    vi.stubEnv('SDBC_IO_URING', setting);
    onTestFinished(() => vi.unstubAllEnvs());
    const { FileWrites } = await import('../../src/storage/file/file-writes.js');
    return () => {
      const writes = new FileWrites();
      return { plain: promisify(writes.plain), durable: promisify(writes.durable), sync: (fd) => writes.sync(fd) };
    };
  }

  test('puts each of many scattered writes in its place, among syncs and durable writes', async () => {
    const file = (await files())();
    const path = sandbox().image('disk.img', 2 ** 41);
    const [fd, durableFd] = [opened(path), opened(path, constants.O_WRONLY | constants.O_DSYNC)];
    const pieces = Array.from({ length: 200 }, (_, index) => ({
      offset: index * (2 ** 33 + 512),
      data: [randomBytes(512), randomBytes(9000).subarray(index, index + 4096)],
    }));
    const done = pieces.map(async ({ offset, data }, index) => {
      if (index % 16 === 5) await file.sync(fd);
      return index % 7 === 3 ? file.durable(durableFd, data, offset) : file.plain(fd, data, offset);
    });
    expect(new Set(await Promise.all(done))).toEqual(new Set([4608]));
    for (const { offset, data } of pieces) {
      const found = Buffer.alloc(4608);
      readSync(fd, found, 0, found.length, offset);
      expect(found.equals(Buffer.concat(data))).toBe(true);
    }
  });

  test('passes on the error of a write and of a sync', async () => {
    const file = (await files())();
    const fd = opened('/dev/full');
    await expect(file.plain(fd, [Buffer.alloc(512)], 0)).rejects.toMatchObject({ errno: -errnoNumber('ENOSPC') });
    await expect(file.sync(fd)).rejects.toMatchObject({ errno: -errnoNumber('EINVAL') });
  });

  test('lets a hung file stall no other', async () => {
    const newFile = await files();
    const box = sandbox();
    const mount = await box.mount(box.image('disk.img', 1 << 20), 'mnt');
    const handle = await open(mount.disk(), 'r+');
    box.defer(() => handle.close());
    process.kill(mount.pid, 'SIGSTOP');
    const hung = newFile().plain(handle.fd, [Buffer.alloc(512)], 0);
    try {
      const [other, fd] = [newFile(), opened(box.image('other.img', 0))];
      expect(await other.plain(fd, [Buffer.alloc(512)], 0)).toBe(512);
      await other.sync(fd);
    } finally {
      process.kill(mount.pid, 'SIGCONT');
    }
    expect(await hung).toBe(512);
  });
});

test('a mount uses the ring exactly when the kernel gives it one', async () => {
  const box = sandbox();
  const image = box.image('disk.img', 1 << 20);
  for (const fault of [[], ['-e', 'inject=io_uring_setup:error=EPERM']]) {
    const trace = ['strace', '--seccomp-bpf', '-Dfo', 'trace', '-e', 'trace=io_uring_setup', ...fault];
    await box.sh('"$@" >/dev/null 2>&1', ...trace, ...box.mountCommand(image, 'mnt'));
    const mount = await box.adopt();
    const data = randomBytes(4096);
    await box.sh('timeout 20 dd if="$1" of=mnt/disk.img conv=notrunc,fsync', box.image('data', data));
    expect(readFileSync(image).subarray(0, 4096)).toEqual(data);
    const isGiven = /io_uring_setup\(32,.* = \d+$/m.test(readFileSync(box.path('trace'), 'utf8'));
    expect(workersOf(mount.pid).length > 0).toBe(isGiven && fault.length === 0);
    await box.unmount();
  }
});
