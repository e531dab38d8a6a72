// The fingerprint of an attached disk, on a clock and a device that the test steers.
import { setImmediate as turn } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { Entry } from '../../src/cache/store/entry.js';
import { FingerprintKeeper } from '../../src/recovery/fingerprint.js';
import { FingerprintedDevice } from '../../src/recovery/fingerprinted-device.js';
import { WitnessGuard } from '../../src/recovery/guard.js';
import { ManualClock } from '../scsi/twins.js';
import { KIB, MIB, noise } from '../support/bytes.js';

const START_MS = 1e12;
const HOUR_MS = 3_600_000;
const BLOCK = noise(4 * KIB, 9);

async function attached({ bytes = noise(MIB, 1), hasLooseTimes = true } = {}) {
  const clock = new ManualClock();
  clock.wallMs = () => START_MS + clock.nowMs();
  const info = { identity: 'place:a', location: 'a', sizeBytes: bytes.length, modifiedMs: 5000, hasLooseTimes };
  const raw = {
    sizeBytes: bytes.length,
    read: async (fba, [data]) => void bytes.copy(data, 0, fba * 512),
    write: async (fba, [data]) => bytes.set(data, fba * 512),
    sync: async () => {},
    grow: async (sizeBytes) => void (raw.sizeBytes = sizeBytes),
  };
  const disk = { node: { clock }, stats: { dirtyBytes: 0 }, io: {}, storage: { describe: async () => ({ ...info }) } };
  disk.fail = (error) => (disk.failure = error);
  const keeper = new FingerprintKeeper(disk, raw, { ...info });
  await keeper.readWitnesses();
  const entry = new Entry();
  entry.write(keeper.identity);
  keeper.accept(entry);
  const guard = Object.assign(new WitnessGuard(disk), { keeper });
  const pass = async (ms) => {
    await clock.advance(ms);
    await turn();
  };
  const read = async (block, into) => void bytes.copy(into, 0, block * 4 * KIB);
  return { bytes, clock, info, raw, disk, entry, guard, pass, read, device: new FingerprintedDevice(raw, keeper) };
}

describe('the guard', () => {
  test('does not blame an unsynced write that was lost, and watches the block again once it is synced', async () => {
    const { bytes, device, guard, pass, read } = await attached();
    await device.write(0, [BLOCK], false);
    await pass(100);
    bytes.fill(0, 0, 4 * KIB);
    expect(await guard.changeSeenBy(read)).toBeUndefined();
    await device.write(0, [BLOCK], false);
    await device.sync();
    await pass(100);
    expect(await guard.changeSeenBy(read)).toBeUndefined();
    bytes.fill(0, 0, 4 * KIB);
    expect(await guard.changeSeenBy(read)).toMatch(/written by something else/);
  });

  test('does not blame a write that begins while it reads, or one that a sync has passed', async () => {
    const { bytes, raw, device, guard, pass, read } = await attached();
    const written = Promise.resolve().then(() => device.write(0, [BLOCK], false));
    expect(await guard.changeSeenBy((block, into) => written.then(() => read(block, into)))).toBeUndefined();
    raw.sync = () => device.write(0, [BLOCK], false);
    await device.sync();
    await pass(100);
    bytes.fill(0, 0, 4 * KIB);
    expect(await guard.changeSeenBy(read)).toBeUndefined();
  });

  test('trusts no block of a failed sync until the cache has written it again', async () => {
    const { raw, disk, entry, device, pass } = await attached();
    disk.stats.dirtyBytes = BLOCK.length;
    await device.write(0, [BLOCK], false);
    raw.sync = () => Promise.reject(new Error('dropped'));
    await expect(device.sync()).rejects.toThrow('dropped');
    raw.sync = async () => {};
    await device.sync();
    await pass(100);
    expect(entry.witnesses[0]).toBe(0);
    await device.write(0, [BLOCK], false);
    await device.sync();
    disk.stats.dirtyBytes = 0;
    await pass(100);
    expect(entry.witnesses[0]).not.toBe(0);
  });

  test('calls an image overwritten when most of what was not blank has changed', async () => {
    const { bytes, guard, read } = await attached({ bytes: Buffer.alloc(MIB).fill(7, 0, 12 * KIB) });
    bytes.fill(0, 0, 4 * KIB);
    expect(await guard.isOverwritten(read)).toBe(false);
    bytes.fill(0);
    expect(await guard.isOverwritten(read)).toBe(true);
  });

  test("fails the disk of a lost image, whose later time then does not pass for the owner's", async () => {
    const { clock, info, disk, entry, device, guard, pass } = await attached({ hasLooseTimes: false });
    const error = new Error('shrunk');
    guard.lost(error);
    await pass(5000);
    info.modifiedMs = clock.wallMs();
    await device.sync();
    await pass(100);
    expect(disk.failure).toBe(error);
    expect(entry.explains(info.modifiedMs)).toBe(false);
  });
});

describe('a loose time', () => {
  test('must stay exactly as it was if the image was never written', async () => {
    const { clock, entry, device, pass } = await attached();
    await device.sync();
    await pass(100);
    expect([5000, 6000, clock.wallMs()].map((ms) => entry.explains(ms))).toEqual([true, false, false]);
  });

  test.each([0, HOUR_MS, -HOUR_MS])('may be set at the close, but no later, by a clock %d ms ahead', async (skewMs) => {
    const { clock, info, entry, device, pass } = await attached();
    await device.write(0, [BLOCK], true);
    const writtenMs = clock.wallMs() + skewMs;
    await pass(skewMs > 0 ? 3000 : 0);
    info.modifiedMs = writtenMs - (writtenMs % 2000);
    for (let second = 0; second < 60; second++) await pass(1000);
    const closedMs = clock.wallMs() + skewMs;
    const times = [5000, writtenMs, closedMs, closedMs + 5000];
    expect(times.map((ms) => entry.explains(ms))).toEqual([false, true, true, false]);
  });
});

test('an exact time must be the last one seen, once the disk is at rest', async () => {
  const { clock, info, entry, device, pass } = await attached({ hasLooseTimes: false });
  await device.write(0, [BLOCK], true);
  info.modifiedMs = clock.wallMs();
  await pass(100);
  expect([0, 1].map((ms) => entry.explains(info.modifiedMs + ms))).toEqual([true, false]);
});

test('both sizes count while a disk grows, and only the new one afterwards', async () => {
  const { entry, device } = await attached();
  const explained = () => [1, 2, 3].map((mib) => entry.explainsSize(mib * MIB));
  const grown = device.grow(2 * MIB);
  expect(explained()).toEqual([true, true, false]);
  await grown;
  expect(explained()).toEqual([false, true, false]);
});
