// Servers that show a new connection the export without what was flushed on the last.
import { constants } from 'node:os';
import { expect, test } from 'vitest';
import { Entry } from '../../src/cache/store/entry.js';
import { checkSamples, RecentWrites } from '../../src/recovery/recent-writes.js';
import { expectBytes, fsync, MIB, noise, readAt, writeAt } from '../support/bytes.js';
import { sandbox } from '../support/sandbox.js';
import { nbdServer, qemuNbd, relay } from './servers.js';

/** No witness block lies here. */
const OFFSET = 301 * 4096;

async function written(box, module, uri) {
  const mount = await box.mount('--module', module, `d=${uri}`, 'mnt');
  await writeAt(mount.disk('d'), OFFSET, noise(4096, 1));
  await fsync(mount.disk('d'));
  return mount;
}

async function copyOnWrite(module, isOn = true) {
  const box = sandbox();
  await nbdServer(box, box.image('disk.img', noise(8 * MIB)), `copyonwrite = ${isOn}`);
  const { uri, cut } = await relay(box);
  return { box, cut, mount: await written(box, module, `${uri}/disk`) };
}

async function expectLost(mount) {
  const stale = { errno: -constants.errno.ESTALE };
  await expect(readAt(mount.disk('d'), 5 * MIB, 4096)).rejects.toMatchObject(stale);
  await expect(writeAt(mount.disk('d'), 0, noise(4096))).rejects.toMatchObject(stale);
  await expect(fsync(mount.disk('d'))).rejects.toMatchObject(stale);
}

test.each(['cache', 'direct'])('a fresh view after a broken link fails the disk: %s', async (module) => {
  const { cut, mount } = await copyOnWrite(module);
  cut();
  await expectLost(mount);
});

test.each(['cache', 'direct'])('a fresh view after a restart of ours fails the disk: %s', async (module) => {
  const { box, mount } = await copyOnWrite(module);
  process.kill(mount.pid, 'SIGKILL');
  await box.adopt();
  await expect(readAt(mount.disk('d'), OFFSET, 4096)).rejects.toThrow();
  const { status, stderr } = await box.sdbc('unmount', 'mnt');
  expect([status, stderr]).toEqual([1, expect.stringMatching(/lost flushed writes/)]);
});

test('a server that keeps its data goes on through both', async () => {
  const { box, cut, mount } = await copyOnWrite('cache', false);
  cut();
  await writeAt(mount.disk('d'), OFFSET, noise(4096, 2));
  await fsync(mount.disk('d'));
  process.kill(mount.pid, 'SIGKILL');
  await box.adopt();
  expectBytes(await readAt(mount.disk('d'), OFFSET, 4096), noise(4096, 2));
  await box.unmount();
});

test('qemu-nbd that is started again with a new snapshot fails the disk', async () => {
  const box = sandbox();
  box.image('disk.img', noise(8 * MIB));
  const serve = () => qemuNbd(box, '-f', 'raw', '--snapshot', 'disk.img');
  const server = await serve();
  const { uri, cut } = await relay(box);
  const mount = await written(box, 'cache', uri);
  cut();
  await server.done;
  await serve();
  await expectLost(mount);
});

function sampled() {
  const image = noise(MIB);
  const device = { sizeBytes: MIB, read: async (fba, [into]) => void image.copy(into, 0, fba * 512) };
  const recent = new RecentWrites(device);
  const entry = new Entry();
  entry.write({ identity: 'nbd://a', location: 'nbd://a', sizeBytes: MIB });
  recent.add(entry, false);
  const begin = (fba, data) => recent.beginWrite(fba, data.length / 512, [data.subarray(0, 700), data.subarray(700)]);
  const write = (fba, data, isDurable) => {
    const begun = begin(fba, data);
    image.set(data, fba * 512);
    recent.endWrite(begun, isDurable);
  };
  return { image, device, recent, entry, begin, write, check: () => checkSamples(entry, device) };
}

test('a sector that is being written again may be old or new, and nothing else', async () => {
  const { image, begin, write, check } = sampled();
  write(8, noise(4096, 1), true);
  begin(8, noise(4096, 2));
  for (const [seed, verdict] of [
    [1, 'agree'],
    [2, 'agree'],
    [3, 'differ'],
  ]) {
    image.set(noise(4096, seed), 4096);
    expect(await check()).toBe(verdict);
  }
});

test('a write that a failure may have dropped is not expected after a later sync', async () => {
  const { image, recent, write, check } = sampled();
  write(8, noise(4096, 1), false);
  recent.noteFailure();
  recent.beginSync()();
  image.set(noise(MIB));
  expect(await check()).toBe('agree');
});

test.each([0, 2040])('the write at FBA %i still shows among many that change nothing', async (fba) => {
  const { image, write, check } = sampled();
  const same = noise(MIB);
  for (let at = 0; at < 2048; at += 8)
    write(at, at === fba ? noise(4096, 1) : same.subarray(at * 512, at * 512 + 4096), true);
  expect(await check()).toBe('agree');
  image.set(same);
  expect(await check()).toBe('differ');
});

test('a write that is reported durable only after a reconnection is checked then', async () => {
  const { recent, begin } = sampled();
  const write = begin(8, noise(4096, 1));
  expect(await recent.areLostOn(async () => {})).toBe(false);
  expect(recent.endWrite(write, true)).toBe(true);
  expect(await recent.areLostNow()).toBe(true);
});

test('samples lie where the format says, go with a copy, and yield to a long text', () => {
  const memory = new ArrayBuffer(5120);
  const [entry, copy, long] = [new Entry(memory), new Entry(), new Entry()];
  const image = { identity: 'nbd://a', location: 'nbd://a', sizeBytes: MIB };
  const samples = [{ fba: 2, durable: 0xfffffffe, next: 3 }];
  entry.write(image);
  entry.writeSamples(samples);
  const hex = (from, to) => Buffer.from(memory).toString('hex', from, to);
  expect([hex(72, 76), hex(3072, 3088)]).toEqual(['01000000', '0000000000000040feffffff03000000']);
  copy.write(image, entry);
  long.write({ ...image, location: 'a'.repeat(3000) }, entry);
  expect([copy.readSamples(), long.readSamples(), long.read().sizeBytes]).toEqual([samples, [], MIB]);
});
