import { once } from 'node:events';
import { constants, readFileSync } from 'node:fs';
import * as fs from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { findMount } from '../../dist/os/mount.js';
import { fioVerify, holdMount, makeScratch, mountServer, run, start, startServer, textAt } from './harness.js';

async function killAndResume(server, fd, options) {
  server.child.kill('SIGKILL');
  await server.child.ended;
  const { mountpoint, image, sizeBytes } = server;
  return startServer('kernel', { mountpoint, image, sizeBytes }, { fd, resumeMinor: server.minor, ...options });
}

test('a restarted server answers the requests that were in flight', async () => {
  const scratch = makeScratch();
  const fd = await holdMount(scratch);
  let server = await startServer('kernel', scratch, { fd, slow: true });
  expect(server).toMatchObject({ minor: 40, canResume: true });

  const load = ['--direct=1', '--ioengine=libaio', '--iodepth=16', '--bsrange=4k-64k', '--verify_backlog=64'];
  for (let kills = 0; kills < 3; kills++) {
    const verifying = fioVerify(scratch.disk, ...load, `--randseed=${kills}`);
    await server.ask('hold');
    await expect.poll(() => server.ask('get', 'gated'), { timeout: 10_000 }).toBeGreaterThan(0);
    server = await killAndResume(server, fd, { slow: true });
    expect(await verifying).toContain('err= 0');
  }
});

test('a read that was resent can still be interrupted', async () => {
  const scratch = makeScratch();
  const fd = await holdMount(scratch);
  const first = await startServer('kernel', scratch, { fd });
  const reader = start('cat', [join(scratch.mountpoint, 'events')]);
  await expect.poll(() => first.ask('get', 'blockedReads')).toBe(1);
  const second = await killAndResume(first, fd);
  await expect.poll(() => second.ask('get', 'blockedReads')).toBe(1);
  reader.kill('SIGINT');
  expect(await reader.ended).toEqual([null, 'SIGINT']);
});

test('a page that is read while a direct write is under way does not stay stale', async () => {
  const { disk, ask } = await mountServer('kernel');
  const writer = await fs.open(disk, constants.O_WRONLY);
  const reader = await fs.open(disk, 'r');

  await ask('hold');
  const writing = writer.write('new');
  await expect.poll(() => ask('get', 'gated')).toBe(1);
  await ask('stopHolding');
  expect(await textAt(reader, 0, 3)).toBe('\0\0\0');
  await ask('letGo');
  await writing;
  expect(await textAt(reader, 0, 3)).toBe('new');
  await Promise.all([reader.close(), writer.close()]);
});

test('a server that is killed while a notification waits for one of its replies can be replaced', async () => {
  const scratch = makeScratch();
  const fd = await holdMount(scratch);
  const first = await startServer('kernel', scratch, { fd });
  await first.ask('hold');
  const reader = start('head', ['--bytes=1', scratch.disk]);
  reader.stdout.resume();
  await expect.poll(() => first.ask('get', 'gated')).toBeGreaterThan(0);
  first.child.send(['dropDisk']);
  await sleep(300);
  await killAndResume(first, fd);
  expect(await reader.ended).toEqual([0, null]);
});

test('a restarted server drops the pages of a file that was opened before it', async () => {
  const scratch = makeScratch();
  const fd = await holdMount(scratch);
  const first = await startServer('kernel', scratch, { fd });
  // Not a file of ours: starting the next server would close a copy of it, and wait for that very server.
  const script = 'open F, "<", $ARGV[0]; $| = 1; do { sysseek F, 0, 0; sysread F, $b, 3; print $b } while <STDIN>';
  const reader = start('perl', ['-e', script, scratch.disk]);
  const nextRead = async () => String((await once(reader.stdout, 'data'))[0]);
  expect(await nextRead()).toBe('\0\0\0');
  const second = await killAndResume(first, fd);
  await fs.writeFile(scratch.image, 'new', { flag: 'r+' });
  await second.ask('dropDisk');
  reader.stdin.end('again\n');
  expect(await nextRead()).toBe('new');
  await reader.ended;
});

test('hundreds of stuck requests hold up no others', async () => {
  const { disk, ask } = await mountServer('kernel');
  await ask('hold');
  const stuck = fioVerify(disk, '--direct=1', '--ioengine=libaio', '--iodepth=300', '--size=2m');
  await expect.poll(() => ask('get', 'gated'), { timeout: 10_000 }).toBe(300);
  await ask('stopHolding');
  expect(await run('cmp', '--ignore-initial=8M', '--bytes=4M', disk, '/dev/zero')).toBe('');
  await ask('letGo');
  expect(await stuck).toContain('err= 0');
});

test('sleeps when idle, and reads ahead by 1 MiB', async () => {
  const { disk, mountpoint, child } = await mountServer('kernel');
  await fioVerify(disk, '--direct=1', '--size=1m');
  const state = () => /^State:\s*(\w)/m.exec(readFileSync(`/proc/${child.pid}/status`, 'utf8'))[1];
  await expect.poll(state).toBe('S');
  expect(readFileSync(`/sys/class/bdi/${findMount(mountpoint).device}/read_ahead_kb`, 'utf8')).toBe('1024\n');
});
