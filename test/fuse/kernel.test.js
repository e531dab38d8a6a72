import { constants, readFileSync } from 'node:fs';
import * as fs from 'node:fs/promises';
import { expect, test } from 'vitest';
import { findMount, unmount } from '../../dist/os/mount.js';
import { isRunning } from '../support/run.js';
import { fioVerify, mountServer, run, textAt } from './harness.js';

test('a page that is read while a direct write is under way does not stay stale', async () => {
  const { disk, ask } = await mountServer('kernel');
  const writer = await fs.open(disk, constants.O_WRONLY | constants.O_DIRECT);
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

test('hundreds of stuck requests hold up no others', async () => {
  const { disk, ask } = await mountServer('kernel');
  await ask('hold');
  const stuck = fioVerify(disk, '--direct=1', '--ioengine=libaio', '--iodepth=300', '--size=2m');
  await expect.poll(() => ask('get', 'gated')).toBe(300);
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

test('the helper that drops pages has ended before its server does', async () => {
  const { disk, mountpoint, child, ask } = await mountServer('kernel');
  const reader = await fs.open(disk, 'r');
  await textAt(reader, 0, 1);
  await ask('dropDisk');
  const helper = Number(await run('pgrep', '--parent', String(child.pid)));
  // So it cannot end by itself.
  process.kill(helper, 'SIGSTOP');
  await reader.close();
  await unmount(mountpoint, { lazy: true });
  await child.ended;
  expect(isRunning(helper)).toBe(false);
});
