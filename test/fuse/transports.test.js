// What every transport owes the filesystem interface.
import { constants, readFileSync, writeFileSync } from 'node:fs';
import * as fs from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, onTestFinished, test } from 'vitest';
import { findMount, isDeadMount, unmount } from '../../dist/os/mount.js';
import { fioVerify, makeScratch, MIB, mountServer, run, start, startServer, textAt } from './harness.js';

async function open(path, flags) {
  const file = await fs.open(path, flags);
  onTestFinished(() => file.close());
  return file;
}

// Under Node 22 and later fuse-napi is always preferred.
const bindings = parseInt(process.versions.node) < 22 ? ['fuse-native', 'fuse-napi'] : ['fuse-napi'];

describe.each(['kernel', ...bindings])('%s', (via) => {
  test('shows in the mount table, refuses to go while busy, and ends when unmounted', async () => {
    const { mountpoint, disk, child, binding } = await mountServer(via);
    if (via !== 'kernel') expect(binding).toBe(via);
    expect(findMount(mountpoint)).toMatchObject({ type: 'fuse.sdbc', source: 'sdbc', isSdbc: true, ownerUid: 0 });
    expect(await isDeadMount(mountpoint)).toBe(false);
    const file = await open(disk, 'r');
    await expect(unmount(mountpoint)).rejects.toMatchObject({ code: 'EBUSY', message: /^[^\n]*busy[^\n]*$/ });
    await file.close();
    await unmount(mountpoint);
    expect(await child.ended).toEqual([0, null]);
  });

  test('serves open files after a lazy unmount, until they are closed', async () => {
    const { mountpoint, disk, child } = await mountServer(via);
    const file = await open(disk, 'r+');
    await unmount(mountpoint, { lazy: true });
    await sleep(250);
    expect((await file.write('late')).bytesWritten).toBe(4);
    await file.close();
    expect(await child.ended).toEqual([0, null]);
  });

  test('leaves a dead mount when killed', async () => {
    const { mountpoint, child } = await mountServer(via);
    await fs.stat(mountpoint);
    child.kill('SIGKILL');
    await child.ended;
    expect(await isDeadMount(mountpoint)).toBe(true);
  });

  test('lists a long directory, and lets nobody change the tree', async () => {
    const { mountpoint, disk, sizeBytes } = await mountServer(via, { extraFiles: 1500 });
    const names = await fs.readdir(mountpoint);
    expect(new Set(names).size).toBe(1503);
    expect((await fs.stat(join(mountpoint, 'é, "$1499'))).isFile()).toBe(true);
    const { blocks, bsize } = await fs.statfs(mountpoint);
    expect(blocks * bsize).toBe(sizeBytes);

    const other = join(mountpoint, 'other');
    for (const change of [
      () => fs.writeFile(other, ''),
      () => fs.mkdir(other),
      () => fs.symlink('disk', other),
      () => fs.link(disk, other),
      () => fs.rename(disk, other),
      () => fs.unlink(disk),
      () => fs.chmod(disk, 0o600),
      () => fs.chown(disk, 1, -1),
      () => fs.chown(disk, -1, 1),
    ]) {
      await expect(change()).rejects.toMatchObject({ code: 'EPERM' });
    }
    await fs.chmod(disk, 0o644);
    await fs.chown(disk, 0, -1);
    await fs.utimes(disk, 1, 1);
    expect(await fs.stat(disk)).toMatchObject({ size: sizeBytes, mode: constants.S_IFREG | 0o644 });
  });

  test.each([false, true])('keeps every byte, direct, buffered and mapped (deferred: %s)', async (slow) => {
    const { disk } = await mountServer(via, { slow });
    const direct = ['--direct=1', '--ioengine=libaio', '--iodepth=32', '--bsrange=512-1m'];
    for (const how of [direct, ['--bsrange=512-256k'], ['--ioengine=mmap', '--size=2m']]) {
      expect(await fioVerify(disk, ...how)).toContain('err= 0');
    }
  });

  test('reaches offsets past 2 TiB', async () => {
    const offset = 3 * 2 ** 40 + 2 ** 31 + 5;
    const { disk, image } = await mountServer(via, { sizeBytes: 4 * 2 ** 40 });
    await (await open(disk, 'r+')).write('far', offset);
    expect((await fs.stat(disk)).size).toBe(4 * 2 ** 40);
    expect(await textAt(await open(disk, 'r'), offset, 3)).toBe('far');
    expect(await textAt(await open(image, 'r'), offset, 3)).toBe('far');
  });

  test('gives a truncation to the handle that asked, and shows the size again at once', async () => {
    const { disk, sizeBytes, ask } = await mountServer(via);
    const reader = await open(disk, 'r');
    const file = await open(disk, 'w');
    expect((await reader.read(Buffer.alloc(8), 0, 8, MIB)).bytesRead).toBe(8);
    expect((await file.stat()).size).toBe(sizeBytes);
    await file.write('x');
    await file.truncate(7);
    expect((await file.stat()).size).toBe(sizeBytes);
    await run('perl', '-e', 'truncate $ARGV[0], 9 or die', disk);
    expect(await ask('takeCalls')).toEqual([
      { call: 'truncate', handle: 2, sizeBytes: 0 },
      { call: 'write', handle: 2, offset: 0, durable: false },
      { call: 'truncate', handle: 2, sizeBytes: 7 },
      { call: 'truncate', handle: 0, sizeBytes: 9 },
    ]);
  });

  test('marks synchronous writes as durable, and the write-back of pages as no handle’s', async () => {
    const { disk, ask } = await mountServer(via);
    for (const flags of [constants.O_SYNC | constants.O_RDWR, constants.O_DSYNC | constants.O_WRONLY]) {
      await (await open(disk, flags)).write('x');
      expect((await ask('takeCalls'))[0]).toMatchObject({ call: 'write', durable: true });
    }
    await fioVerify(disk, '--ioengine=mmap', '--size=4k', '--end_fsync=1');
    expect((await ask('takeCalls'))[0]).toEqual({ call: 'write', handle: 0, offset: 0, durable: false });
  });

  test('passes errors on, and never one that would switch fsync off', async () => {
    const { disk, ask } = await mountServer(via);
    const file = await open(disk, 'r+');
    await ask('failWith', 'ENOSPC');
    await expect(file.write('x')).rejects.toMatchObject({ code: 'ENOSPC' });
    await expect(file.sync()).rejects.toMatchObject({ code: 'ENOSPC' });
    await ask('failWith', 'ENOSYS');
    await expect(file.sync()).rejects.toMatchObject({ code: 'EIO' });
  });

  test('never caches a control file, and drops a disk’s pages when told', async () => {
    const { mountpoint, disk, image, ask } = await mountServer(via);
    const counter = await open(join(mountpoint, 'counter'), 'r');
    expect([await textAt(counter, 0, 1), await textAt(counter, 0, 1)]).toEqual(['1', '2']);

    const file = await open(disk, 'r');
    expect(await textAt(file, 0, 3)).toBe('\0\0\0');
    writeFileSync(image, 'new', { flag: 'r+' });
    await ask('dropDisk');
    expect(await textAt(file, 0, 3)).toBe('new');

    await ask('failWith', 'ENXIO');
    await ask('dropDisk');
    await expect(textAt(file, 0, 3)).rejects.toMatchObject({ code: 'ENXIO' });
  });

  test('shows at once that a name has gone', async () => {
    const { mountpoint, ask } = await mountServer(via);
    await fs.stat(join(mountpoint, 'events'));
    await ask('removeEvents');
    await expect(fs.stat(join(mountpoint, 'events'))).rejects.toMatchObject({ code: 'ENOENT' });
  });

  test.each(['SIGINT', 'SIGKILL'])('lets %s end a blocked reader, while another reads on', async (signal) => {
    const { mountpoint, ask } = await mountServer(via);
    const [victim, bystander] = [0, 1].map(() => start('cat', [join(mountpoint, 'events')]));
    await expect.poll(() => ask('get', 'blockedReads')).toBe(2);
    victim.kill(signal);
    expect(await victim.ended).toEqual([null, signal]);
    await expect.poll(() => ask('get', 'blockedReads')).toBe(1);
    bystander.kill(signal);
    expect(await bystander.ended).toEqual([null, signal]);
    await unmount(mountpoint);
  });

  test('mounts with its options, over a directory that is not empty', async () => {
    const scratch = makeScratch();
    writeFileSync(join(scratch.mountpoint, 'hidden'), '');
    const { disk } = await startServer(via, scratch, { allowOther: true });
    expect((await fs.stat(disk)).isFile()).toBe(true);
    const line = readFileSync('/proc/self/mountinfo', 'utf8')
      .split('\n')
      .find((entry) => entry.includes(scratch.folder));
    expect(line).toMatch(/rw,nosuid,nodev.*default_permissions,allow_other/);
  });

  // fuse-native has neither call.
  if (via !== 'fuse-native') {
    test('passes on fallocate and SEEK_HOLE', async () => {
      const { disk, sizeBytes, ask } = await mountServer(via, { sizeBytes: 2 ** 34 });
      await run('fallocate', '--punch-hole', `--offset=${2 ** 32 + 1}`, `--length=${2 ** 33 + MIB}`, disk);
      const punch = { call: 'allocate', mode: 3, offset: 2 ** 32 + 1, lengthBytes: 2 ** 33 + MIB };
      expect(await ask('takeCalls')).toContainEqual(punch);
      const seek = 'open F, "<", $ARGV[0]; print sysseek(F, 5, 3), " ", sysseek(F, 5, 4)';
      expect(await run('perl', '-e', seek, disk)).toBe(`5 ${sizeBytes}`);
    });
  }
});
