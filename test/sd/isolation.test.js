import { describe, expect, test } from 'vitest';
import { settle, track } from '../scsi/twins.js';
import { expectBytes, MIB, noise } from '../support/bytes.js';
import { fbas, MODULES, PAST_TIMEOUT_MS, part, rig, SMALLEST_CACHE } from './rig.js';

/** Passes four times the cache through a disk and back, with no time going by. */
async function expectWorking({ sd, cd, medium, put, get }) {
  const data = noise(MIB, 9);
  const work = async () => {
    for (let fba = 0; fba < 2048; fba += 8) await put(fba, part(data, fba, 8));
    await sd.flush(cd);
    for (let fba = 0; fba < 2048; fba += 8) expectBytes(await get(fba, 8), part(data, fba, 8));
  };
  const outcome = track(work());
  await settle();
  expect(outcome).toEqual({ state: 'done' });
  expectBytes(medium.durable, data);
}

async function writeWithoutEnd({ put }) {
  for (let fba = 0; ; fba = (fba + 8) % 2048) await put(fba, fbas(8));
}

function readAllAtOnce({ get }) {
  for (let fba = 0; fba < 2048; fba += 8) track(get(fba, 8));
}

describe.each(MODULES)('with the %s module, another disk goes on beside one', (module) => {
  async function twoDisks() {
    const sick = await rig({ module, cacheBytes: SMALLEST_CACHE });
    return { sick, sound: await sick.addDisk() };
  }

  test('that has failed with all the dirty data it could take', async () => {
    const { sick, sound } = await twoDisks();
    sick.medium.fail('write');
    await expect(writeWithoutEnd(sick)).rejects.toMatchObject({ code: 'EIO' });
    await expectWorking(sound);
  });

  describe.each([
    ['a writer', (sick) => track(writeWithoutEnd(sick))],
    ['readers', readAllAtOnce],
  ])('that hangs under %s', (_, load) => {
    test.each([0, 1, 5])('after %i timeouts', async (timeouts) => {
      const { sick, sound } = await twoDisks();
      sick.medium.hang();
      load(sick);
      for (let round = 0; round < timeouts; round++) {
        await sick.clock.advance(PAST_TIMEOUT_MS);
        load(sick);
      }
      await settle();
      await expectWorking(sound);
    });
  });

  test('that hangs while it is being detached', async () => {
    const { sick, sound } = await twoDisks();
    await sick.put(0, fbas(8));
    sick.medium.hang();
    track(sick.sd.detach(sick.cd));
    await expectWorking(sound);
  });

  test.each([
    ['flush', async ({ put }) => put(0, fbas(8))],
    ['read', async ({ medium, get }) => void (medium.hang(), track(get(0, 8)))],
  ])('whose hung %s keeps the module from being switched', async (_, begin) => {
    const { sick, sound } = await twoDisks();
    await begin(sick);
    sick.medium.hang();
    const switched = track(sick.sd.setModule(MODULES.find((other) => other !== module)));
    await settle();
    await expectWorking(sound);
    await sick.clock.advance(11_000);
    expect([switched.state, sick.sd.module]).toEqual(['EAGAIN', module]);
  });

  test('whose timed-out reads end late, into memory that must not have been reused', async () => {
    const { sick, sound } = await twoDisks();
    sick.medium.hang();
    const read = track(sick.get(0, 64));
    await sick.clock.advance(PAST_TIMEOUT_MS);
    expect(read.state).toBe('ETIMEDOUT');
    await sound.get(0, 256);
    sick.medium.mend();
    await settle();
    expectBytes(await sound.get(0, 256), part(sound.original, 0, 256));
    await expectWorking(sick);
  });
});
