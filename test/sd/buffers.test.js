import { join } from 'node:path';
import { writeFileSync } from 'node:fs';
import { describe, expect, test, vi } from 'vitest';
import * as sdbc from '../../src/index.js';
import { settle } from '../scsi/twins.js';
import { expectBytes, MIB, patched } from '../support/bytes.js';
import { contentOf, expectCode, fbas, fill, MODULES, part, publicSd, rig, scratchDir } from './rig.js';

const { DONE, HIT, MAX_FBAS, NOBLOCK, NOCACHE, PENDING, RDBUF, RDWRBUF, WRBUF, WRTHRU } = sdbc;
const spies = () => ({ disconnect: vi.fn(), read: vi.fn(), write: vi.fn() });

test('the library exports these values and no others', () => {
  expect({ ...sdbc }).toEqual({
    createSd: expect.any(Function),
    mount: expect.any(Function),
    SdbcError: expect.any(Function),
    ...{ RDBUF: 1, WRBUF: 2, RDWRBUF: 3, PINNABLE: 4, NOBLOCK: 8 },
    ...{ WRTHRU: 0x10000, FORCED_WRTHRU: 0x20000, NOCACHE: 0x40000 },
    ...{ DONE: 0, PENDING: -1, HIT: -2, MAX_FBAS: 32768, FBA_BYTES: 512 },
  });
});

test('every flag that the library does not export is EINVAL', async () => {
  const dir = scratchDir();
  writeFileSync(join(dir, 'image'), fbas(8));
  const sd = publicSd(dir);
  const cd = await sd.open(join(dir, 'image'));
  await sd.attach(cd);
  for (let flag = 0x10; flag < 2 ** 31; flag *= 2) {
    if (Object.values(sdbc).includes(flag) && flag >= WRTHRU) continue;
    await expectCode(async () => sd.freeBuf(await sd.allocBuf(cd, 0, 8, flag)), 'EINVAL');
    const handle = await sd.allocBuf(cd, 0, 8, WRBUF);
    await expectCode(() => sd.write(handle, 0, 8, flag), 'EINVAL').finally(() => sd.freeBuf(handle));
  }
});

describe.each(MODULES)('buffers of the %s module', (module) => {
  const absorbed = module === 'cache' ? HIT : DONE;

  test.each([
    [0, 1],
    [7, 2],
    [8, 8],
    [3, 301],
    [2047, 1],
  ])('RDBUF at FBA %i for %i gives exactly those bytes in a vector that cannot be changed', async (fba, lengthFbas) => {
    const { sd, cd, original } = await rig({ module });
    const handle = await sd.allocBuf(cd, fba, lengthFbas, RDBUF);
    expect(handle).toMatchObject({ cd, fba, lengthFbas, flags: RDBUF, status: DONE, error: undefined });
    expectBytes(contentOf(handle), part(original, fba, lengthFbas));
    expect(() => handle.vec.push(new Uint8Array(512))).toThrow(TypeError);
    expect(sd.freeBuf(handle)).toBe(DONE);
    expect(handle.vec).toEqual([]);
  });

  test('a buffer may be MAX_FBAS long, wherever it starts, and no longer', async () => {
    const { sd, cd, get, original } = await rig({ module, cacheBytes: 20 * MIB, sizeBytes: 17 * MIB });
    expectBytes(await get(3, MAX_FBAS), part(original, 3, MAX_FBAS));
    await expectCode(() => sd.allocBuf(cd, 0, MAX_FBAS + 1, RDBUF), 'EINVAL');
  });

  test('bad arguments to allocBuf are EINVAL, and leave the handle usable', async () => {
    const { sd, cd } = await rig({ module });
    const handle = sd.allocHandle();
    for (const [fba, lengthFbas] of [
      [-1, 1],
      [0, 0],
      [0.5, 1],
      [0, NaN],
      ['0', 1],
      [2047, 2],
    ]) {
      await expectCode(() => sd.allocBuf(cd, fba, lengthFbas, RDBUF, handle), 'EINVAL');
    }
    await expectCode(() => sd.allocBuf(cd + 1, 0, 1, RDBUF, handle), 'EINVAL');
    await expectCode(() => sd.allocBuf(cd, 0, 1, sdbc.FORCED_WRTHRU, handle), 'EINVAL');
    await expectCode(() => sd.allocBuf(cd, 0, 1, RDBUF, {}), 'EINVAL');
    await expectCode(() => sd.allocBuf(cd, 0, 1, RDBUF | NOBLOCK), 'EINVAL');
    expect(await sd.allocBuf(cd, 0, 1, RDBUF, handle)).toBe(handle);
  });

  test('a handle from allocHandle serves buffer after buffer until it is freed', async () => {
    const { sd, cd, original } = await rig({ module });
    const handle = sd.allocHandle();
    for (const lengthFbas of [1, 100, 9]) {
      await sd.allocBuf(cd, lengthFbas, lengthFbas, RDBUF, handle);
      expectBytes(contentOf(handle), part(original, lengthFbas, lengthFbas));
      await expectCode(() => sd.allocBuf(cd, 1000, 1, RDBUF, handle), 'EINVAL');
      await expectCode(() => sd.freeHandle(handle), 'EINVAL');
      sd.freeBuf(handle);
    }
    await expectCode(() => sd.freeBuf(handle), 'EINVAL');
    sd.freeHandle(handle);
    await expectCode(() => sd.allocBuf(cd, 0, 1, RDBUF, handle), 'EINVAL');
    await expectCode(() => sd.freeHandle(handle), 'EINVAL');
  });

  test('a handle that allocBuf made is freed by freeBuf, and not by freeHandle', async () => {
    const { sd, cd } = await rig({ module });
    const handle = await sd.allocBuf(cd, 0, 1, RDBUF);
    await expectCode(() => sd.freeHandle(handle), 'EINVAL');
    sd.freeBuf(handle);
    await expectCode(() => sd.allocBuf(cd, 0, 1, RDBUF, handle), 'EINVAL');
  });

  test.each(['EIO', 'EACCES'])("the disk's %s comes from allocBuf, and leaves no buffer or lock", async (code) => {
    const { sd, cd, medium, original } = await rig({ module });
    const handle = sd.allocHandle();
    medium.fail('read', code);
    for (const flags of [RDBUF, RDWRBUF]) await expectCode(() => sd.allocBuf(cd, 0, 16, flags, handle), code);
    expect(handle.error.code).toBe(code);
    await expectCode(() => sd.freeBuf(handle), 'EINVAL');
    medium.mend();
    expectBytes(contentOf(await sd.allocBuf(cd, 0, 16, RDBUF, handle)), part(original, 0, 16));
    expect(handle.error).toBeUndefined();
  });

  test.each([0, WRBUF])('without RDBUF (flags %i) nothing is read until read fills a part', async (flags) => {
    const { sd, cd, medium, original } = await rig({ module });
    const handle = sd.allocBuf(cd, 4, 40, flags);
    expect(handle.status).toBe(HIT);
    expect(medium.calls).toEqual([]);
    expect(await sd.read(handle, 10, 11)).toBe(DONE);
    expect(medium.calls).toMatchObject([{ name: 'read', offsetBytes: 10 * 512, lengthBytes: 11 * 512 }]);
    expectBytes(part(contentOf(handle), 6, 11), part(original, 10, 11));
    expect(await sd.read(handle, 10, 11)).toBe(absorbed);
  });

  test('a call outside the buffer is EINVAL, and so is a change to one without WRBUF', async () => {
    const { sd, cd } = await rig({ module });
    const writable = await sd.allocBuf(cd, 10, 4, RDWRBUF);
    const readable = await sd.allocBuf(cd, 20, 4, RDBUF);
    for (const call of ['read', 'write', 'zero', 'uncommit']) {
      await expectCode(() => sd[call](writable, 9, 2), 'EINVAL');
      await expectCode(() => sd[call](writable, 13, 2), 'EINVAL');
      await expectCode(() => sd[call](writable, 10, 0), 'EINVAL');
      if (call !== 'read') await expectCode(() => sd[call](readable, 20, 4), 'EINVAL');
    }
    await expectCode(() => sd.copy(writable, readable, 10, 20, 4), 'EINVAL');
    await expectCode(() => sd.copy(readable, writable, 21, 10, 4), 'EINVAL');
    await expectCode(() => sd.copy(readable, writable, 20, 11, 4), 'EINVAL');
    await expectCode(() => sd.read(readable, 20, 4, WRTHRU), 'EINVAL');
  });

  test('a buffer is written again and again, and only what each write names is committed', async () => {
    const { sd, cd, medium, original, get } = await rig({ module });
    const handle = await sd.allocBuf(cd, 5, 30, WRBUF);
    fill(handle, fbas(30, 1));
    expect(await sd.write(handle, 5, 20)).toBe(absorbed);
    expectBytes(contentOf(handle), fbas(30, 1));
    fill(handle, fbas(30, 2));
    expect(await sd.write(handle, 9, 3)).toBe(absorbed);
    fill(handle, fbas(30, 3));
    sd.freeBuf(handle);

    const expected = patched(patched(original, fbas(20, 1), 5 * 512), part(fbas(30, 2), 4, 3), 9 * 512);
    expect(medium.count('read'), 'a partial block needs no read').toBe(0);
    expectBytes(await get(0, 64), part(expected, 0, 64));
    await sd.flush(cd);
    expectBytes(medium.durable, expected);
  });

  test('zero commits zeros, and gives DONE', async () => {
    const { sd, cd, medium, original } = await rig({ module });
    const handle = await sd.allocBuf(cd, 0, 32, RDWRBUF);
    expect(await sd.zero(handle, 3, 18)).toBe(DONE);
    const expected = patched(original, Buffer.alloc(18 * 512), 3 * 512);
    expectBytes(contentOf(handle), part(expected, 0, 32));
    await sd.flush(cd);
    expectBytes(medium.durable, expected);
    expect(await sd.zero(handle, 30, 1, WRTHRU)).toBe(DONE);
    expectBytes(medium.durable, patched(expected, Buffer.alloc(512), 30 * 512));
  });

  test('copy moves data between disks, and commits nothing until write', async () => {
    const { sd, cd, original, addDisk } = await rig({ module });
    const other = await addDisk();
    const from = await sd.allocBuf(cd, 3, 40, RDBUF);
    const to = await sd.allocBuf(other.cd, 101, 40, RDWRBUF);
    expect(sd.copy(from, to, 5, 106, 30)).toBe(DONE);
    await sd.flush();
    expectBytes(other.medium.bytes, other.original);
    await sd.write(to, 101, 40, WRTHRU);
    expectBytes(other.medium.durable, patched(other.original, part(original, 5, 30), 106 * 512));
  });

  test.each([
    [0, 5],
    [5, 0],
  ])('copy from FBA %i to %i within one buffer may overlap', async (fromFba, toFba) => {
    const { sd, cd, original } = await rig({ module });
    const handle = await sd.allocBuf(cd, 0, 40, RDWRBUF);
    sd.copy(handle, handle, fromFba, toFba, 30);
    expectBytes(contentOf(handle), patched(part(original, 0, 40), part(original, fromFba, 30), toFba * 512));
  });

  test('uncommit takes a part back to its last write, or to the disk where there was none', async () => {
    const { sd, cd, original } = await rig({ module });
    const handle = await sd.allocBuf(cd, 0, 24, WRBUF);
    fill(handle, fbas(24, 1));
    await sd.write(handle, 0, 10);
    fill(handle, fbas(24, 2));
    expect(await sd.uncommit(handle, 0, 20)).toBe(DONE);
    expectBytes(contentOf(handle), Buffer.concat([fbas(10, 1), part(original, 10, 10), part(fbas(24, 2), 20, 4)]));
  });

  test('NOBLOCK allocBuf disconnects before the disk is asked, gives PENDING, and calls read once', async () => {
    const { sd, cd, medium, original } = await rig({ module });
    const callbacks = { ...spies(), disconnect: vi.fn(() => medium.count('read')) };
    const handle = sd.allocHandle(callbacks);
    medium.hang();
    expect(sd.allocBuf(cd, 0, 16, RDBUF | NOBLOCK, handle)).toBe(handle);
    await settle();
    expect(handle.status).toBe(PENDING);
    expect(callbacks.disconnect).toHaveReturnedWith(0);
    expect(callbacks.read).not.toHaveBeenCalled();
    await expectCode(() => sd.freeBuf(handle), 'EINVAL');
    medium.mend();
    await settle();
    expect(callbacks.read).toHaveBeenCalledExactlyOnceWith(handle);
    expect(callbacks.disconnect).toHaveBeenCalledExactlyOnceWith(handle);
    expect(callbacks.write).not.toHaveBeenCalled();
    expect(handle.status).toBe(DONE);
    expectBytes(contentOf(handle), part(original, 0, 16));
  });

  describe.each([
    ['read', 'read', NOBLOCK, (original) => part(original, 0, 8)],
    ['write', 'write', NOBLOCK | WRTHRU, () => fbas(8, 1)],
    ['zero', 'write', NOBLOCK | WRTHRU, () => Buffer.alloc(4096)],
  ])('NOBLOCK %s', (call, kind, flags, expected) => {
    test.each([undefined, 'EIO'])(`gives PENDING, and calls ${kind} with the error %s`, async (code) => {
      const { sd, cd, medium, original } = await rig({ module });
      const callbacks = spies();
      const handle = sd.allocBuf(cd, 0, 8, WRBUF, sd.allocHandle(callbacks));
      fill(handle, fbas(8, 1));
      if (code) medium.fail(kind, code);
      expect(sd[call](handle, 0, 8, flags)).toBe(PENDING);
      await expectCode(() => sd[call](handle, 0, 8, flags), 'EINVAL');
      await settle();
      expect(callbacks[kind]).toHaveBeenCalledExactlyOnceWith(handle);
      expect(callbacks.disconnect).toHaveBeenCalledOnce();
      expect([handle.status, handle.error?.code]).toEqual([DONE, code]);
      if (!code) expectBytes(contentOf(handle), expected(original));
      if (!code) expectBytes(part(medium.durable, 0, 8), expected(original));
      expect(sd.freeBuf(handle)).toBe(DONE);
    });
  });

  test('a NOBLOCK allocBuf that fails tells the read callback, and holds no buffer', async () => {
    const { sd, cd, medium } = await rig({ module });
    medium.fail('read');
    const handle = await new Promise((read) => sd.allocBuf(cd, 0, 8, RDBUF | NOBLOCK, sd.allocHandle({ read })));
    expect(handle.error.code).toBe('EIO');
    sd.freeHandle(handle);
  });

  test('a call without NOBLOCK disconnects, but completes without its callback', async () => {
    const { sd, cd } = await rig({ module });
    const callbacks = spies();
    const handle = await sd.allocBuf(cd, 0, 8, RDWRBUF, sd.allocHandle(callbacks));
    await sd.write(handle, 0, 8, WRTHRU);
    await settle();
    expect(Object.values(callbacks).map((spy) => spy.mock.calls.length)).toEqual([2, 0, 0]);
  });

  test('RDBUF | WRTHRU | NOCACHE reads past the cache, but never past a write', async () => {
    const { medium, put, get } = await rig({ module });
    await get(0, 16);
    medium.bytes.set(fbas(16, 1));
    await put(3, fbas(2, 2));
    const expected = patched(fbas(16, 1), fbas(2, 2), 3 * 512);
    expectBytes(await get(0, 16, WRTHRU | NOCACHE), expected);
    expectBytes(await get(0, 16), expected);
  });
});

describe('cache hits', () => {
  test.each([0, NOBLOCK])('with flags %i complete at once, with no disk call and no callback', async (flags) => {
    const { sd, cd, medium, get } = await rig();
    await get(0, 16);
    medium.calls = [];
    const callbacks = spies();
    const handle = sd.allocHandle(callbacks);
    expect(sd.allocBuf(cd, 2, 12, RDWRBUF | flags, handle)).toBe(handle);
    expect(handle.status).toBe(HIT);
    expect(sd.read(handle, 2, 12, flags)).toBe(HIT);
    expect(sd.write(handle, 2, 12, flags)).toBe(HIT);
    await settle();
    expect(medium.calls).toEqual([]);
    for (const spy of Object.values(callbacks)) expect(spy).not.toHaveBeenCalled();
    expect(sd.stats(cd)).toMatchObject({ readMisses: 1, readHits: 2, writeHits: 1, dirtyBytes: 12 * 512 });
  });

  test('a partial hit reads only the FBAs that are missing', async () => {
    const { sd, cd, put, get, original } = await rig();
    await put(3, fbas(2, 1));
    expectBytes(await get(0, 8), patched(part(original, 0, 8), fbas(2, 1), 3 * 512));
    expect(sd.stats(cd).diskReadBytes).toBe(6 * 512);
  });
});
