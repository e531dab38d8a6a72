import { readFileSync } from 'node:fs';
import { setImmediate as tick } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { beginStore, publish } from '../../src/cache/store/place.js';
import { Allocation } from '../../src/fs/allocation.js';
import { attachMedium } from '../../src/hba/attach-medium.js';
import { WRTHRU } from '../../src/index.js';
import { bootId } from '../../src/os/boot-id.js';
import { createNode } from '../../src/recovery/node.js';
import { MemoryMedium } from '../scsi/twins.js';
import { expectBytes, MIB, patched } from '../support/bytes.js';
import { expectCode, fbas, part, rig, scratchDir, SMALLEST_CACHE } from './rig.js';

const zeros = (lengthFbas) => Buffer.alloc(lengthFbas * 512);
const namesOf = (medium) => medium.calls.map(({ name }) => name).filter((name) => name !== 'read');

test('zeroed ranges wait in the cache, take no page, are read without the disk, and go out merged', async () => {
  const { sd, cd, medium, original, get } = await rig();
  for (let fba = 3; fba < 1603; fba += 200) await sd.punch(cd, fba, 200);
  expect(sd.descriptors.modules.cache.arena.space.available).toBe(MIB / 4096);
  expectBytes(await get(8, 64), zeros(64));
  expect(medium.calls).toEqual([]);
  expect(sd.stats(cd).dirtyBytes).toBe(1600 * 512);
  const expected = patched(original, zeros(1600), 3 * 512);
  expectBytes(await get(1590, 20), part(expected, 1590, 20));
  const allocation = new Allocation(sd.disk(cd));
  await allocation.measure();
  expect(allocation.estimate()).toBe(MIB - 1600 * 512);

  medium.calls = [];
  await sd.flush(cd);
  expect(namesOf(medium)).toEqual(['zero', 'sync']);
  expectBytes(medium.durable, expected);
  expect(sd.stats(cd).dirtyBytes).toBe(0);
});

test('ranges and the writes between them go out together', async () => {
  const { sd, cd, medium, put } = await rig();
  for (let fba = 0; fba < 64; fba += 16) await Promise.all([sd.punch(cd, fba, 8), put(fba + 8, fbas(8, 1))]);
  medium.hang();
  const flushed = sd.flush(cd);
  await expect.poll(() => namesOf(medium).length).toBe(8);
  medium.mend();
  await flushed;
});

test('with the wrthru hint a range is durable at once', async () => {
  const { sd, cd, medium } = await rig();
  sd.setHint(cd, WRTHRU);
  await sd.punch(cd, 8, 16);
  expectBytes(part(medium.durable, 8, 16), zeros(16));
});

test('a disk that has its share of the table waits, and no other does', async () => {
  const { sd, cd, medium, addDisk } = await rig({ cacheBytes: SMALLEST_CACHE });
  const other = await addDisk();
  medium.hang();
  let done = 0;
  const punches = (async () => {
    for (; done < 20; done++) await sd.punch(cd, done * 16, 8);
  })();
  await tick();
  expect(done).toBe(7);
  await sd.punch(other.cd, 0, 8);
  await sd.punch(other.cd, 16, 8);
  medium.mend();
  await punches;
});

test('a refused range is pinned with what lies over it, can be discarded in part, and is saved', async () => {
  const { sd, cd, medium, original, put, get, restart } = await rig();
  await sd.punch(cd, 8, 64);
  await put(16, fbas(8, 1));
  medium.fail('zero');
  await expectCode(() => sd.flush(cd), 'EIO');
  expect(sd.pinned(cd)).toEqual([{ fba: 8, lengthFbas: 64 }]);
  await expectCode(() => sd.punch(cd, 100, 8), 'EIO');
  await expectCode(() => sd.detach(cd), 'EIO');

  expectBytes(await get(40, 8), zeros(8));
  await expectCode(() => sd.discardPinned(cd, 70, 4), 'EINVAL');
  await sd.discardPinned(cd, 41, 4);
  expect(sd.pinned(cd)).toEqual([
    { fba: 8, lengthFbas: 33 },
    { fba: 45, lengthFbas: 27 },
  ]);
  const expected = patched(patched(original, zeros(33), 8 * 512), zeros(27), 45 * 512);
  expected.set(fbas(8, 1), 16 * 512);
  expectBytes(await get(0, 80), part(expected, 0, 80));

  await expect(sd.shutdown()).rejects.toThrow(/are saved in/);
  medium.mend();
  const next = await restart();
  await next.sd.attach(next.cd);
  expectBytes(medium.durable, expected);
});

test('discarding all that is pinned leaves a sound disk as it was', async () => {
  const { sd, cd, medium, original, get } = await rig();
  await sd.punch(cd, 3, 64);
  medium.fail('zero');
  await expectCode(() => sd.flush(cd), 'EIO');
  await sd.discardAllPinned(cd);
  expect([sd.info(cd).state, sd.stats(cd)]).toMatchObject(['attached', { dirtyBytes: 0, pinnedBytes: 0 }]);
  expectBytes(await get(0, 80), part(original, 0, 80));
});

test('with a safe store of version 1, which an older supervisor may have to recover, ranges go through', async () => {
  const stateDir = scratchDir();
  const header = { saved: false, pageCount: 64, entryCount: 1, zeroCount: 0, createdMs: 0, mountpointCrc: 0 };
  const memory = publish(beginStore(stateDir, '', { ...header, bootId: bootId() }, 64));
  const { sd } = createNode({ memory, places: { stateDir }, reporter: { notice() {}, warn() {} } });
  const medium = new MemoryMedium(MIB);
  const cd = await sd.open({ name: 'disk', connect: () => attachMedium(medium, { readOnly: false }) });
  await sd.attach(cd);
  await sd.punch(cd, 8, 8);
  expect(namesOf(medium)).toEqual(['zero', 'sync']);
  expect(readFileSync(memory.path).readUInt32LE(8)).toBe(1);
  await sd.shutdown();
});

test.each([
  ['nbd://localhost', ['write', 'write', 'write']],
  ['disk.img', ['write', 'write', 'write', 'sync']],
])('a flush of three blocks of %s costs %j', async (path, calls) => {
  const { sd, cd, medium, put } = await rig();
  sd.disk(cd).storage.path = path;
  for (const fba of [8, 80, 800]) await put(fba, fbas(8, 1));
  await sd.flush(cd);
  expect(namesOf(medium)).toEqual(calls);
  for (const fba of [8, 80, 800]) expectBytes(part(medium.durable, fba, 8), fbas(8, 1));
});
