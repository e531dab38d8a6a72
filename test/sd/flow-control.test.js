import { expect, test } from 'vitest';
import { DONE, HIT, RDBUF, WRBUF } from '../../src/index.js';
import { settle, track } from '../scsi/twins.js';
import { expectBytes, MIB, noise, patched } from '../support/bytes.js';
import { expectCode, fbas, part, rig, SMALLEST_CACHE } from './rig.js';

const smallRig = () => rig({ cacheBytes: SMALLEST_CACHE });

test('dirty data is written by itself within two seconds, with neighbours in one transfer', async () => {
  const { sd, cd, clock, medium, original, put } = await rig();
  for (const fba of [16, 0, 8]) expect(await put(fba, part(fbas(24, 1), fba, 8))).toBe(HIT);
  expect(medium.count('write')).toBe(0);
  await clock.advance(2000);
  expectBytes(medium.durable, patched(original, fbas(24, 1), 0));
  expect(sd.stats(cd).dirtyBytes).toBe(0);
  expect(medium.count('write')).toBeLessThanOrEqual(2);
});

test('a writer that outruns the disk waits, and goes on when the disk does', async () => {
  const { sd, cd, medium, put } = await smallRig();
  const data = noise(MIB, 1);
  const writeAll = async () => {
    for (let fba = 0; fba < 2048; fba += 16) await put(fba, part(data, fba, 16));
  };
  medium.hang();
  const writing = writeAll();
  const outcome = track(writing);
  await settle();
  expect(outcome.state).toBe('pending');
  expect(sd.stats(cd).dirtyBytes).toBeGreaterThan(SMALLEST_CACHE / 2);
  expect(sd.stats(cd).dirtyBytes).toBeLessThan(SMALLEST_CACHE);
  medium.mend();
  await writing;
  await sd.flush(cd);
  expectBytes(medium.durable, data);
  expect(sd.stats(cd).writeMisses).toBeGreaterThan(0);
});

test("a writer that waits for room gets the disk's errno when the disk fails", async () => {
  const { medium, put } = await smallRig();
  medium.fail('write', 'ENOSPC');
  await expectCode(async () => {
    for (let fba = 0; fba < 2048; fba += 8) await put(fba, fbas(8));
  }, 'ENOSPC');
});

test('a block that is written during its write-back reaches the disk in its last version', async () => {
  const { sd, cd, medium, put } = await rig();
  await put(0, fbas(8, 1));
  medium.hang('write');
  const first = sd.flush(cd);
  await settle();
  expect(await put(2, fbas(2, 2))).toBe(HIT);
  const second = sd.flush(cd);
  await settle();
  expect(medium.held, 'two versions never race').toHaveLength(1);
  medium.mend();
  await Promise.all([first, second]);
  expectBytes(part(medium.durable, 0, 8), patched(fbas(8, 1), fbas(2, 2), 1024));
});

test('a read larger than the cache is E2BIG, and works in parts', async () => {
  const { get, original } = await smallRig();
  await expectCode(() => get(0, 1024), 'E2BIG');
  for (let fba = 0; fba < 1024; fba += 256) expectBytes(await get(fba, 256), part(original, fba, 256));
});

test('allocBuf is E2BIG while other buffers hold the room, and works later', async () => {
  const { sd, cd, get, original } = await smallRig();
  const held = await sd.allocBuf(cd, 0, 320, RDBUF);
  await expectCode(() => get(1024, 320), 'E2BIG');
  sd.freeBuf(held);
  expectBytes(await get(1024, 320), part(original, 1024, 320));
});

test('a buffer that is granted can be read, whatever room other buffers take', async () => {
  const { sd, cd } = await smallRig();
  const handle = await sd.allocBuf(cd, 0, 128, WRBUF);
  await expectCode(async () => {
    for (let fba = 1024; ; fba += 8) await sd.allocBuf(cd, fba, 8, RDBUF);
  }, 'E2BIG');
  expect(await sd.read(handle, 0, 128)).toBe(DONE);
});

test('dirty data makes a large read wait, and not fail', async () => {
  const { put, get, original } = await smallRig();
  for (let fba = 0; fba < 240; fba += 8) await put(fba, fbas(8));
  expectBytes(await get(1024, 400), part(original, 1024, 400));
});

test.each([8, 64, 200, 320])('every write buffer of %i FBAs that is granted can be written', async (lengthFbas) => {
  const { sd, cd } = await smallRig();
  const granted = [];
  await expectCode(async () => {
    for (let fba = 0; ; fba += lengthFbas) granted.push(await sd.allocBuf(cd, fba, lengthFbas, WRBUF));
  }, 'E2BIG');
  for (const handle of [...granted, ...granted]) expect(await sd.write(handle, handle.fba, lengthFbas)).toBe(HIT);
});
