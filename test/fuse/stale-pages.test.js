// Whatever a program reads is what the disk holds: each way in which the kernel's pages could come to differ.
import { readFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { restartServer } from '../crash/rig.js';
import { mirroring, runningPair } from '../mirror/rig.js';
import { writeAt } from '../support/bytes.js';
import { isRunning, waitFor } from '../support/run.js';
import { sandbox } from '../support/sandbox.js';
import { transports } from '../support/transports.js';
import { holdMemory, holdMount, makeScratch, MIB, mountServer, run, startServer } from './harness.js';
import { python } from './python.js';

const MAP = 'fd = os.open(disk, O_RDWR); view = mmap.mmap(fd, 0)';
const zeros = (count) => '\0'.repeat(count);

describe.each(transports)('$name', (transport) => {
  test('truncating disturbs no other program, and what is then skipped reads as zeros', async () => {
    const box = sandbox(transport);
    box.image('disk.img', Buffer.alloc(MIB, 'o'));
    const mount = await box.mount('disk.img', 'mnt');
    const [other, copier] = [python(mount.disk()), python(mount.disk())];
    await other(`${MAP}; view[-4:] = b"mine"; log = os.open(disk, O_WRONLY | O_APPEND); len(view[:])`);

    await copier('fd = os.open(disk, O_RDWR | O_TRUNC); pwrite(fd, b"x", 0)');
    expect(await other('os.write(log, b"appended")')).toBe('No space left on device');
    expect(await other('view[:2] + view[-5:]')).toBe('xoomine');

    // Within a page, up to a page's middle, and up to whole pages.
    await copier('pwrite(fd, b"y", 3)');
    expect(await other('view[:5]')).toBe('x\0\0yo');
    await copier('pwrite(fd, b"z", 70000)');
    expect(await other('view[4:6] + view[69998:70002]')).toBe(`${zeros(4)}zo`);
    await copier('pwrite(fd, b"w" * 65536, 131072)');
    expect(await other('view[131070:131073]')).toBe('\0\0w');

    // A dirty page cannot be written back while the kernel waits for a truncation.
    for (const end of [300_000, 400_000]) {
      await other(`view[${end - 50_000}] = 33; len(view[:])`);
      await copier(`os.ftruncate(fd, ${end})`);
      expect(await other(`view[${end - 2}:${end + 1}] + view[${end - 50_000}:${end - 49_999}]`)).toBe('\0\0o!');
    }
    // Of what lies between two writes of the other program, nothing is spared.
    await other('pwrite(fd, b"a", 410000), pwrite(fd, b"b", 420000)');
    await copier('os.ftruncate(fd, 430000)');
    expect(await other('view[409999:410002] + view[419999:420002] + view[429999:430001]')).toBe('\0a\0\0b\0\0o');
    expect(await other('os.fstat(fd).st_size, pread(fd, 9, len(view) - 4)')).toEqual([MIB, 'mine']);
    if (transport.sparseCalls) {
      await other('len(view[:])');
      await copier('fallocate(fd, 0, 490000, 10000)');
      expect(await other('view[430000:430001] + view[499999:500001]')).toBe('\0\0o');
    }
  });

  test('truncate(2) is never taken for a truncating open', async () => {
    const box = sandbox(transport);
    box.image('disk.img', Buffer.alloc(MIB, 'o'));
    const user = python((await box.mount('disk.img', 'mnt')).disk());
    for (const path of ['disk', 'f"/proc/self/fd/{fd}"']) {
      const line = `fd = os.open(disk, O_RDWR); os.truncate(${path}, 0); pwrite(fd, b"x", 2); pread(fd, 4, 0)`;
      expect(await user(line)).toBe('ooxo');
    }
    expect(await user('fd = os.open(disk, O_RDWR | O_TRUNC); pwrite(fd, b"x", 2); pread(fd, 4, 0)')).toBe('\0\0xo');
  });
});

describe.each(transports.map(({ name }) => name))('%s', (via) => {
  test.each([4096, 100])('a page that is dropped and read under a buffered write of %i bytes', async (length) => {
    const { disk, ask } = await mountServer(via);
    const [writer, reader] = [python(disk), python(disk)];
    await reader('direct = os.open(disk, O_RDWR | O_DIRECT); 0');
    await writer('fd = os.open(disk, O_RDWR); pread(fd, 1, 0)');
    await ask('hold', 'write');
    const writing = writer(`pwrite(fd, b"n" * ${length}, 0)`);
    await expect.poll(() => ask('get', 'gated')).toBe(1);
    // The mapping stays: on older kernels its close would wait for the write.
    await reader('fd = os.open(disk, O_RDONLY); kept = mmap.mmap(direct, 0); 0');
    await ask('dropDisk');
    expect(await reader('pread(fd, 1, 0)')).toBe('\0');
    await ask('letGo');
    await writing;
    expect(await reader('pread(fd, 1, 0)')).toBe('n');
  });

  test('an open keeps the pages of other readers, which ask for nothing; a failed write-back does not', async () => {
    const { disk, ask } = await mountServer(via);
    const user = python(disk);
    await user(`${MAP}; view[:3] = b"new"; second = os.open(disk, O_RDONLY); 0`);
    const calls = await ask('get', 'attributeCalls');
    expect(await user('pread(second, 3, 0)')).toBe('new');
    expect(await ask('get', 'attributeCalls')).toBe(calls);
    expect(await ask('takeCalls')).toEqual([]);

    await ask('failWith', 'EIO');
    expect(await user('view.flush()')).toBe('Input/output error');
    await ask('failWith');
    await expect.poll(() => user('pread(fd, 3, 0)')).toBe(zeros(3));
  });
});

test('an asynchronous direct write that spans a kill, however long it then takes', async () => {
  const scratch = makeScratch();
  const fd = await holdMount(scratch);
  const memoryFd = holdMemory();
  const first = await startServer('kernel', scratch, { fd, memoryFd });
  const reader = python(scratch.disk);
  await first.ask('hold', 'write');
  const job = ['--name=one', `--filename=${scratch.disk}`, '--rw=write', '--size=4k', '--fallocate=none'];
  const writing = run('fio', ...job, '--direct=1', '--ioengine=libaio', '--buffer_pattern="n"');
  await expect.poll(() => first.ask('get', 'gated')).toBe(1);
  expect(await reader('fd = os.open(disk, O_RDONLY); pread(fd, 1, 0)')).toBe('\0');
  first.child.kill('SIGKILL');
  await first.child.ended;
  await startServer('kernel', scratch, { fd, memoryFd, resumeMinor: first.minor, writeDelayMs: 400 });
  await writing;
  expect(await reader('pread(fd, 1, 0)')).toBe('n');
});

test('a takeover by the peer, and back', async () => {
  const { a, b } = await runningPair({ 'fence-command': 'true' });
  const reader = python(a.disk());
  const before = await reader('fd = os.open(disk, O_RDONLY); pread(fd, 3, 0)');
  expect(before).not.toBe('new');
  a.freeze();
  await b.owns();
  await writeAt(b.disk(), 0, Buffer.from('new'));
  await restartServer(a.mount);
  await a.shows('dev/disk.img/state', 'peer');
  await mirroring(a, b);
  await b.stop();
  await a.owns();
  expect(await reader('pread(fd, 3, 0)')).toBe('new');
});

test.each(['taken', 'not yet taken'])(
  'with supervisor and server killed, a drop that waits for a read (%s) hangs nobody',
  async (state) => {
    const scratch = makeScratch();
    // Nobody else has the device open.
    const { ask, child } = await startServer('kernel', scratch);
    const user = python(scratch.disk);
    await user('fd = os.open(disk, O_RDONLY); pread(fd, 1, 0)');
    await ask('dropDisk');
    await user('pread(fd, 1, 0)');
    const helper = Number(await run('pgrep', '--parent', String(child.pid)));
    const stateOf = (pid) => run('ps', '-Lo', 'stat=', '-p', String(pid));

    process.kill(helper, 'SIGSTOP');
    await ask('hold', 'read');
    await ask('startDrop');
    if (state !== 'taken') process.kill(child.pid, 'SIGSTOP');
    await user(`os.posix_fadvise(fd, ${8 * MIB}, 4096, os.POSIX_FADV_WILLNEED)`);
    if (state === 'taken') await expect.poll(() => ask('get', 'gated')).toBe(1);
    process.kill(helper, 'SIGCONT');
    await expect.poll(() => stateOf(helper)).toContain('D');
    child.kill('SIGKILL');

    expect(await user('os.stat(disk)')).toMatch(/not connected|connection abort/);
    await waitFor('the helper to end', () => !isRunning(helper));
    await expect.poll(() => user('os.stat(disk)')).toBe('Transport endpoint is not connected');
  },
);

test('a mount asks for no more than 1 MiB in a read', async () => {
  const { folder } = await mountServer('kernel');
  const line = readFileSync('/proc/self/mountinfo', 'utf8')
    .split('\n')
    .find((entry) => entry.includes(folder));
  expect(line).toContain(`max_read=${MIB}`);
});
