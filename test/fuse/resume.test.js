// A server takes over a mount: the kernel sends the unanswered requests again, or else they are found in shared memory.
import { once } from 'node:events';
import { readFileSync, writeSync } from 'node:fs';
import * as fs from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { gunzipSync } from 'node:zlib';
import { describe, expect, test } from 'vitest';
import { Intake } from '../../dist/fuse/kernel/intake.js';
import { KeptRequests } from '../../dist/fuse/kernel/kept-requests.js';
import { RequestMemory } from '../../dist/fuse/kernel/request-memory.js';
import { findUnanswered } from '../../dist/fuse/kernel/unanswered.js';
import { fioVerify, holdMemory, holdMount, makeScratch, MIB, run, start, startServer } from './harness.js';

async function kill(server) {
  server.child.kill('SIGKILL');
  await server.child.ended;
}

async function resume({ mountpoint, image, sizeBytes, minor, held }, options) {
  const scratch = { mountpoint, image, sizeBytes };
  return { ...(await startServer('kernel', scratch, { ...held, resumeMinor: minor, ...options })), held };
}

async function killAndResume(server, options) {
  await kill(server);
  return resume(server, options);
}

describe.each([
  ['this kernel', 40],
  ['the protocol of Linux 6.1', 37],
])('with %s', (_, mostMinor) => {
  async function firstServer(scratch, options) {
    const held = { fd: await holdMount(scratch), memoryFd: holdMemory(), mostMinor };
    return { ...(await startServer('kernel', scratch, { ...held, ...options })), held };
  }

  test('a restarted server answers the requests that were in flight', async () => {
    const scratch = makeScratch();
    let server = await firstServer(scratch, { slow: true });
    expect(server.canResume).toBe(true);
    expect(server.minor).toBeLessThanOrEqual(mostMinor);

    const load = ['--direct=1', '--ioengine=libaio', '--iodepth=16', '--bsrange=4k-64k', '--verify_backlog=64'];
    for (let kills = 0; kills < 2; kills++) {
      const verifying = fioVerify(scratch.disk, ...load, `--randseed=${kills}`);
      await server.ask('hold');
      await expect.poll(() => server.ask('get', 'gated')).toBeGreaterThan(0);
      server = await killAndResume(server, { slow: true });
      expect(await verifying).toContain('err= 0');
    }
  });

  test('a read that has gone to the next server can still be interrupted', async () => {
    const scratch = makeScratch();
    const first = await firstServer(scratch);
    const reader = start('cat', [join(scratch.mountpoint, 'events')]);
    await expect.poll(() => first.ask('get', 'blockedReads')).toBe(1);
    const second = await killAndResume(first);
    await expect.poll(() => second.ask('get', 'blockedReads')).toBe(1);
    reader.kill('SIGINT');
    expect(await reader.ended).toEqual([null, 'SIGINT']);
  });

  test('a server that is killed while a notification waits for one of its replies can be replaced', async () => {
    const scratch = makeScratch();
    const first = await firstServer(scratch);
    await first.ask('hold');
    const reader = start('head', ['--bytes=1', scratch.disk]);
    reader.stdout.resume();
    await expect.poll(() => first.ask('get', 'gated')).toBeGreaterThan(0);
    first.child.send(['dropDisk']);
    await sleep(300);
    await killAndResume(first);
    expect(await reader.ended).toEqual([0, null]);
  });

  test('a restarted server drops the pages of a file that was opened before it', async () => {
    const scratch = makeScratch();
    const first = await firstServer(scratch);
    // Not a file of ours: starting the next server would close a copy of it, and wait for that very server.
    const script = 'open F, "<", $ARGV[0]; $| = 1; do { sysseek F, 0, 0; sysread F, $b, 3; print $b } while <STDIN>';
    const reader = start('perl', ['-e', script, scratch.disk]);
    const nextRead = async () => String((await once(reader.stdout, 'data'))[0]);
    expect(await nextRead()).toBe('\0\0\0');
    const second = await killAndResume(first);
    await fs.writeFile(scratch.image, 'new', { flag: 'r+' });
    await second.ask('dropDisk');
    reader.stdin.end('again\n');
    expect(await nextRead()).toBe('new');
    await reader.ended;
  });

  test('an interrupt that came while no server ran is not lost', async () => {
    const scratch = makeScratch();
    const first = await firstServer(scratch);
    const reader = start('cat', [join(scratch.mountpoint, 'events')]);
    await expect.poll(() => first.ask('get', 'blockedReads')).toBe(1);
    await kill(first);
    reader.kill('SIGINT');
    await resume(first);
    expect(await reader.ended).toEqual([null, 'SIGINT']);
  });

  test('a write that was answered is not carried out again', async () => {
    const scratch = makeScratch();
    const first = await firstServer(scratch);
    // It stays open, so that the write is the last request.
    const script = 'open F, "+<", $ARGV[0]; $| = 1; syswrite F, "old"; print "done"; <STDIN>';
    const writer = start('perl', ['-e', script, scratch.disk]);
    await once(writer.stdout, 'data');
    const second = await killAndResume(first);
    await run('stat', '--file-system', scratch.mountpoint);
    expect(await second.ask('takeCalls')).toEqual([]);
  });

  test('writes of every size wait through one kill after another, and each is answered', async () => {
    const scratch = makeScratch();
    let server = await firstServer(scratch);
    await server.ask('hold');
    const load = [
      '--direct=1',
      '--ioengine=libaio',
      '--iodepth=64',
      '--bssplit=512/25:4k/25:68k/25:512k/25',
      '--size=15m',
    ];
    const verifying = fioVerify(scratch.disk, ...load);
    await expect.poll(() => server.ask('get', 'gated')).toBe(64);
    for (let kills = 0; kills < 2; kills++) {
      server = await killAndResume(server, { writeDelayMs: 60_000 });
      const calls = [];
      await expect.poll(async () => calls.push(...(await server.ask('takeCalls')))).toBe(64);
    }
    await killAndResume(server);
    expect(await verifying).toContain('err= 0');
  });
});

describe('the memory of version 1', () => {
  // Slots with the writes 10 and 12, and an idle one that held 8. In the intake: 12 again, the writes 14 and 16, an
  // interrupt of 10, and past the newest read an old payload that looks like request 18. A write's bytes are its id.
  const sample = gunzipSync(readFileSync(join(import.meta.dirname, 'requests-v1.gz')));

  function unansweredIn(fd, awaited) {
    const memory = new RequestMemory(fd, true);
    const kept = new KeptRequests(memory);
    const found = findUnanswered(new Intake(-1, memory, kept), kept, ({ idLow }) => awaited.includes(idLow & ~1));
    return found.map(({ idLow, payload }) => [idLow, payload.length, ...new Set(payload)]);
  }

  test('gives each awaited request once, in order, as often as it is opened', () => {
    const fd = holdMemory();
    writeSync(fd, sample, 0, sample.length, MIB);
    const expected = [10, 12, 16].map((id) => [id, id * 512, id]);
    for (let opens = 0; opens < 2; opens++) expect(unansweredIn(fd, [8, 10, 12, 16, 18])).toEqual(expected);
  });

  test('is refused under another version', () => {
    const fd = holdMemory();
    writeSync(fd, Buffer.concat([Buffer.of(2), sample.subarray(1)]), 0, sample.length, MIB);
    expect(() => unansweredIn(fd, [10])).toThrow(/unknown format/);
  });
});
