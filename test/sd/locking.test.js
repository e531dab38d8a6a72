import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { DONE, NOBLOCK, PENDING, RDBUF, RDWRBUF, WRBUF } from '../../src/index.js';
import { settle, track } from '../scsi/twins.js';
import { expectBytes } from '../support/bytes.js';
import { contentOf, fbas, fill, MODULES, rig } from './rig.js';

describe.each(MODULES)('overlapping buffers of the %s module', (module) => {
  test('buffers that share no block, or no disk, are held together', async () => {
    const { sd, cd, addDisk } = await rig({ module });
    const other = await addDisk();
    const held = [sd.allocBuf(cd, 0, 8, WRBUF), sd.allocBuf(cd, 8, 8, WRBUF), sd.allocBuf(other.cd, 0, 8, WRBUF)];
    expect(held.map((handle) => handle.vec.length)).toEqual([1, 1, 1]);
  });

  test('a buffer waits for as long as one in the same block is held, and then sees its write', async () => {
    const { sd, cd, clock } = await rig({ module });
    const first = await sd.allocBuf(cd, 0, 4, WRBUF);
    const second = sd.allocBuf(cd, 3, 1, RDBUF);
    const outcomes = [track(second), track(sd.allocBuf(cd, 7, 1, RDBUF))];
    fill(first, Buffer.alloc(2048, 7));
    await sd.write(first, 0, 4);
    await clock.advance(60_000);
    expect(outcomes.map(({ state }) => state)).toEqual(['pending', 'pending']);
    sd.freeBuf(first);
    expectBytes(contentOf(await second), Buffer.alloc(512, 7));
  });

  test('a long buffer is not starved by short ones that come after it', async () => {
    const { sd, cd } = await rig({ module });
    const order = [];
    const use = async (name, fba, lengthFbas) => {
      const handle = await sd.allocBuf(cd, fba, lengthFbas, WRBUF);
      order.push(name);
      sd.freeBuf(handle);
    };
    const first = sd.allocBuf(cd, 0, 8, WRBUF);
    const all = [use('long', 0, 64), use('short', 56, 8), use('shorter', 60, 1), use('apart', 64, 8)];
    await settle();
    expect(order).toEqual(['apart']);
    sd.freeBuf(first);
    await Promise.all(all);
    expect(order).toEqual(['apart', 'long', 'short', 'shorter']);
  });

  test('a NOBLOCK write buffer that has to wait is PENDING, and then DONE', async () => {
    const { sd, cd } = await rig({ module });
    const first = sd.allocBuf(cd, 0, 8, WRBUF);
    const second = await new Promise((read) => {
      expect(sd.allocBuf(cd, 0, 8, WRBUF | NOBLOCK, sd.allocHandle({ read })).status).toBe(PENDING);
      sd.freeBuf(first);
    });
    expect(second.status).toBe(DONE);
  });

  test('a waiter that fails lets the next one in', async () => {
    const { sd, cd, medium, put } = await rig({ module });
    medium.fail('read');
    const first = sd.allocBuf(cd, 0, 8, WRBUF);
    const outcomes = [track(sd.allocBuf(cd, 0, 8, RDBUF)), track(put(0, fbas(8, 1)))];
    sd.freeBuf(first);
    await settle();
    expect(outcomes.map(({ state }) => state)).toEqual(['EIO', 'done']);
  });

  test('any crowd of overlapping changes ends, and each sees all that were asked for before it', async () => {
    const range = fc.tuple(fc.nat(63), fc.integer({ min: 1, max: 32 }));
    const property = fc.asyncProperty(fc.array(range, { minLength: 2, maxLength: 30 }), async (ranges) => {
      const { sd, cd, original, get } = await rig({ module, sizeBytes: 96 * 512 });
      const expected = Buffer.from(original);
      const change = (bytes, turn) => bytes.set(bytes.map((byte) => byte * 3 + turn));
      await Promise.all(
        ranges.map(async ([fba, lengthFbas], turn) => {
          change(expected.subarray(fba * 512, (fba + lengthFbas) * 512), turn);
          const handle = await sd.allocBuf(cd, fba, lengthFbas, RDWRBUF);
          if (turn % 2) await settle();
          for (const segment of handle.vec) change(segment, turn);
          await sd.write(handle, fba, lengthFbas);
          sd.freeBuf(handle);
        }),
      );
      expectBytes(await get(0, 96), expected);
      await sd.shutdown();
    });
    await fc.assert(property, { seed: 3, numRuns: 25 });
  });
});
