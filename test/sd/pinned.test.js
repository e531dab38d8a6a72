import { describe, expect, test } from 'vitest';
import { HIT, PINNABLE, WRBUF, WRTHRU } from '../../src/index.js';
import { settle, track } from '../scsi/twins.js';
import { expectBytes, patched } from '../support/bytes.js';
import { expectCode, fbas, PAST_TIMEOUT_MS, part, rig, SMALLEST_CACHE } from './rig.js';

const DATA = fbas(12, 1);
const PINNED = [{ fba: 5, lengthFbas: 12 }];

const touches = (fba) => (call) =>
  call.name === 'write' && call.offsetBytes <= fba * 512 && fba * 512 < call.offsetBytes + call.lengthBytes;

/** A rig whose disk has refused DATA at FBA 5. `heard` has the callbacks. */
async function pinnedRig({ flags = PINNABLE, ...options } = {}) {
  const made = await rig(options);
  const { sd, cd, medium, original, put } = made;
  const heard = [];
  const unregister = sd.registerPinned((...args) => heard.push(['pinned', ...args]));
  sd.registerUnpinned((...args) => heard.push(['unpinned', ...args]));
  medium.fail('write', 'ENOSPC');
  expect(await put(5, DATA, flags)).toBe(HIT);
  await expectCode(() => sd.flush(cd), 'ENOSPC');
  return { ...made, heard, unregister, written: patched(original, DATA, 5 * 512) };
}

describe('data that the disk refuses', () => {
  test('is pinned, listed and announced once, and stays readable under any pressure', async () => {
    const { sd, cd, clock, heard, get, written } = await pinnedRig({ cacheBytes: SMALLEST_CACHE });
    await clock.advance(10_000);
    expect(heard).toEqual([['pinned', cd, 5, 12]]);
    expect(sd.pinned(cd)).toEqual(PINNED);
    expect(sd.stats(cd)).toMatchObject({ dirtyBytes: DATA.length, pinnedBytes: DATA.length });
    for (let fba = 2048 - 64; fba >= 0; fba -= 64) expectBytes(await get(fba, 64), part(written, fba, 64));
  });

  test("fails the disk: new writes and every flush give the disk's errno", async () => {
    const { sd, cd } = await pinnedRig();
    expect(sd.info(cd).state).toBe('failed');
    await expectCode(() => sd.allocBuf(cd, 100, 1, WRBUF), 'ENOSPC');
    await expectCode(() => sd.flush(cd), 'ENOSPC');
    await expectCode(() => sd.flush(), 'ENOSPC');
  });

  test('is retried at doubling intervals of up to five seconds, and unpinned when the disk takes it', async () => {
    const { sd, cd, clock, medium, heard, put, written } = await pinnedRig();
    await settle();
    const timesMs = [0];
    medium.fail(({ name }) => name === 'write' && timesMs.push(clock.nowMs()));
    await clock.advance(17_000);
    const intervalsMs = timesMs.slice(1).map((timeMs, index) => timeMs - timesMs[index]);
    expect(intervalsMs.filter(Boolean)).toEqual([100, 200, 400, 800, 1600, 3200, 5000, 5000]);

    medium.mend();
    await clock.advance(5000);
    expectBytes(medium.durable, written);
    expect(heard.at(-1)).toEqual(['unpinned', cd, 5, 12]);
    expect([sd.info(cd).state, sd.pinned(cd), sd.stats(cd).pinnedBytes]).toEqual(['attached', [], 0]);
    expect(await put(0, fbas(1))).toBe(HIT);
  });

  test('is retried at once by flush', async () => {
    const { sd, cd, medium, written } = await pinnedRig();
    medium.mend();
    await sd.flush(cd);
    expectBytes(medium.durable, written);
  });

  test('is announced again by notifyAllPin, to those who are still registered', async () => {
    const { sd, cd, heard, unregister } = await pinnedRig();
    sd.notifyAllPin(cd);
    unregister();
    sd.notifyAllPin(cd);
    expect(heard).toEqual([
      ['pinned', cd, 5, 12],
      ['pinned', cd, 5, 12],
    ]);
  });

  test('without PINNABLE is kept and retried, but neither announced nor discarded', async () => {
    const { sd, cd, medium, heard, written } = await pinnedRig({ flags: 0 });
    expect(sd.pinned(cd)).toEqual(PINNED);
    sd.notifyAllPin(cd);
    await expectCode(() => sd.discardPinned(cd, 5, 12), 'EINVAL');
    medium.mend();
    await sd.flush(cd);
    expectBytes(medium.durable, written);
    expect(heard).toEqual([]);
  });

  test('makes detach and close EIO, and a change of module fail', async () => {
    const { sd, cd } = await pinnedRig();
    await expectCode(() => sd.detach(cd), 'EIO');
    await expectCode(() => sd.close(cd), 'EIO');
    await expectCode(() => sd.setModule('direct'), 'ENOSPC');
    expect([sd.module, sd.pinned(cd)]).toEqual(['cache', PINNED]);
  });

  test('is pinned also when its write was WRTHRU, and has failed', async () => {
    const { sd, cd, medium, put } = await rig();
    medium.fail('write');
    await expectCode(() => put(5, DATA, WRTHRU), 'EIO');
    expect(sd.pinned(cd)).toEqual(PINNED);
  });

  test('is only the block with the bad FBA, once retries have written its neighbours', async () => {
    const { sd, cd, clock, medium, put } = await rig();
    medium.fail(touches(18));
    await put(0, fbas(64, 1));
    await put(100, fbas(8, 2));
    await expectCode(() => sd.flush(cd), 'EIO');
    expectBytes(part(medium.durable, 100, 8), fbas(8, 2));
    await clock.advance(60_000);
    expect(sd.pinned(cd)).toEqual([{ fba: 16, lengthFbas: 8 }]);
  });

  test('is saved at shutdown, pinned again by the next attach, and written when the disk takes it', async () => {
    const { sd, medium, restart, written } = await pinnedRig();
    await expectCode(() => sd.shutdown(), 'EIO');
    const next = await restart();
    const heard = [];
    next.sd.registerPinned((...args) => heard.push(args));
    await next.sd.attach(next.cd);
    expect(heard).toEqual([[next.cd, 5, 12]]);
    expectBytes(await next.get(5, 12), DATA);
    medium.mend();
    await next.sd.shutdown();
    expectBytes(medium.durable, written);
  });
});

test('after a failed sync, flush fails until what it lost has been written again and synced', async () => {
  const { sd, cd, medium, original, put } = await rig();
  await put(0, fbas(8, 1));
  await put(64, fbas(8, 2));
  medium.fail(({ name, fua }) => name === 'sync' || fua);
  for (let tries = 0; tries < 3; tries++) await expectCode(() => sd.flush(cd), 'EIO');
  expect(sd.stats(cd).pinnedBytes).toBe(8192);
  expectBytes(medium.bytes, original);
  medium.mend();
  await sd.flush(cd);
  expectBytes(medium.durable, patched(patched(original, fbas(8, 1), 0), fbas(8, 2), 64 * 512));
});

describe('discardPinned', () => {
  test("gives a part up for good: reads show the disk's data, and only the rest is written", async () => {
    const { sd, cd, medium, original, get, written } = await pinnedRig();
    await sd.discardPinned(cd, 7, 3);
    expect(sd.pinned(cd)).toEqual([
      { fba: 5, lengthFbas: 2 },
      { fba: 10, lengthFbas: 7 },
    ]);
    const expected = patched(written, part(original, 7, 3), 7 * 512);
    expectBytes(await get(0, 24), part(expected, 0, 24));
    medium.mend();
    await sd.flush(cd);
    expectBytes(medium.durable, expected);
  });

  test('of everything ends the failure, with no unpinned callback and no further retry', async () => {
    const { sd, cd, clock, medium, original, heard } = await pinnedRig();
    await sd.discardPinned(cd, 5, 12);
    expect(sd.info(cd).state).toBe('attached');
    medium.mend();
    await clock.advance(10_000);
    await sd.detach(cd);
    expectBytes(medium.bytes, original);
    expect(heard).toHaveLength(1);
  });

  test.each([
    [4, 2],
    [16, 2],
    [100, 8],
    [5, 0],
    [5, 5000],
  ])('of FBA %i for %i, which is not all pinned, is EINVAL and changes nothing', async (fba, lengthFbas) => {
    const { sd, cd } = await pinnedRig();
    await expectCode(() => sd.discardPinned(cd, fba, lengthFbas), 'EINVAL');
    expect(sd.pinned(cd)).toEqual(PINNED);
  });

  test('of data that is merely dirty is EINVAL', async () => {
    const { sd, cd, put } = await rig();
    await put(5, DATA);
    await expectCode(() => sd.discardPinned(cd, 5, 12), 'EINVAL');
  });

  test.each([
    ['succeeds', 'EINVAL', 'written'],
    ['fails', 'done', 'original'],
  ])('waits for a retry under way; when that %s it is %s, and disk and cache agree', async (end, state, content) => {
    const made = await pinnedRig();
    const { sd, cd, clock, medium, get } = made;
    medium.hang('write');
    await clock.advance(100);
    expect(medium.held).not.toEqual([]);
    const discarded = track(sd.discardPinned(cd, 5, 12));
    await settle();
    expect(discarded.state).toBe('pending');
    medium.mend();
    if (end === 'fails') medium.fail('write');
    await settle();
    medium.mend();
    await clock.advance(10_000);
    expect(discarded.state).toBe(state);
    expectBytes(medium.bytes, made[content]);
    expectBytes(await get(0, 24), part(made[content], 0, 24));
  });

  test.each([0, 1])('is EBUSY while a write that timed out may land, after %i newer writes', async (rewrites) => {
    const { sd, cd, clock, medium, put, get } = await rig();
    // Like a server, this disk has its own copy of the data while it hangs.
    const write = medium.write.bind(medium);
    medium.write = (offsetBytes, data, fua) => write(offsetBytes, [Buffer.concat(data)], fua);
    medium.hang('write');
    await put(5, DATA);
    await clock.advance(2000);
    if (rewrites) await put(5, fbas(12, 2));
    await clock.advance(PAST_TIMEOUT_MS);
    expect(sd.pinned(cd)).toEqual(PINNED);
    const discarded = track(sd.discardPinned(cd, 5, 12).then(() => get(5, 12)));
    await clock.advance(1000);
    medium.mend();
    await clock.advance(10_000);
    expectBytes(await get(5, 12), part(medium.bytes, 5, 12));
    expect(discarded.state).toBe('EBUSY');
  });
});
