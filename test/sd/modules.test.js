import { describe, expect, test } from 'vitest';
import { RDBUF, WRBUF } from '../../src/index.js';
import { settle, track } from '../scsi/twins.js';
import { expectBytes, patched } from '../support/bytes.js';
import { expectCode, fbas, fill, MODULES, part, rig, SMALLEST_CACHE } from './rig.js';

describe('setModule', () => {
  test('refuses a module that does not exist', async () => {
    const { sd } = await rig();
    await expectCode(() => sd.setModule('other'), 'EINVAL');
  });

  test('makes dirty data durable, and leaves nothing stale for the way back', async () => {
    const { sd, medium, put, get } = await rig();
    await put(0, fbas(8, 1));
    await sd.setModule('direct');
    expect(sd.module).toBe('direct');
    expectBytes(part(medium.durable, 0, 8), fbas(8, 1));
    await put(0, fbas(8, 2));
    await sd.setModule('cache');
    expectBytes(part(medium.durable, 0, 8), fbas(8, 2));
    expectBytes(await get(0, 8), fbas(8, 2));
  });

  test.each([MODULES, MODULES.toReversed()])('from %s to %s waits for a buffer that is held', async (module, next) => {
    const { sd, cd, medium } = await rig({ module });
    const handle = await sd.allocBuf(cd, 0, 8, WRBUF);
    const switching = sd.setModule(next);
    await settle();
    expect(sd.module).toBe(module);
    fill(handle, fbas(8, 1));
    await sd.write(handle, 0, 8);
    sd.freeBuf(handle);
    await switching;
    expectBytes(part(medium.durable, 0, 8), fbas(8, 1));
  });

  test('is EAGAIN when a buffer is never freed', async () => {
    const { sd, cd, clock } = await rig();
    await sd.allocBuf(cd, 0, 8, RDBUF);
    const switched = track(sd.setModule('direct'));
    await clock.advance(11_000);
    expect([switched.state, sd.module]).toEqual(['EAGAIN', 'cache']);
  });

  test('under load on two disks fails no call, and loses no write', async () => {
    const first = await rig({ cacheBytes: SMALLEST_CACHE });
    const disks = [first, await first.addDisk()].map((disk) => ({ ...disk, expected: Buffer.from(disk.original) }));
    let switches = 0;
    const work = async ({ put, get, expected }, lane) => {
      for (let turn = 0; switches < 20; turn++) {
        const fba = lane * 500 + ((turn * 37) % 480);
        const data = fbas(1 + (turn % 19), turn % 256);
        await put(fba, data);
        expected.set(data, fba * 512);
        expectBytes(await get(fba, 20), part(expected, fba, 20));
      }
    };
    for (const { medium } of disks) medium.before = settle;
    const load = Promise.all(disks.flatMap((disk) => [0, 1, 2, 3].map((lane) => work(disk, lane))));
    for (; switches < 20; switches++) {
      await first.sd.setModule(MODULES[(switches + 1) % 2]);
      await settle();
    }
    await load;
    await first.sd.flush();
    for (const { medium, expected } of disks) expectBytes(medium.durable, expected);
  });
});

describe('the direct module', () => {
  test('takes every read and write to the disk', async () => {
    const { sd, cd, medium, original, put, get } = await rig({ module: 'direct' });
    await put(3, fbas(2, 1));
    expectBytes(medium.bytes, patched(original, fbas(2, 1), 3 * 512));
    await get(3, 2);
    await get(3, 2);
    expect(sd.stats(cd)).toMatchObject({ readHits: 0, writeHits: 0, diskReadBytes: 2048, dirtyBytes: 0 });
  });

  test('gives a failed write to its caller, and pins nothing', async () => {
    const { sd, cd, medium, put } = await rig({ module: 'direct' });
    medium.fail('write', 'ENOSPC');
    await expectCode(() => put(0, fbas(8)), 'ENOSPC');
    expect([sd.info(cd).state, sd.pinned(cd)]).toEqual(['attached', []]);
    await expectCode(() => sd.discardPinned(cd, 0, 8), 'EINVAL');
  });

  test('never vouches for writes that a failed sync lost, until the disk is attached anew', async () => {
    const { sd, cd, medium, put } = await rig({ module: 'direct' });
    await put(0, fbas(8));
    medium.fail('sync');
    await expectCode(() => sd.flush(cd), 'EIO');
    medium.mend();
    await expectCode(() => sd.flush(cd), 'EIO');
    await expectCode(() => put(0, fbas(8)), 'EIO');
    await sd.detach(cd);
    await sd.attach(cd);
    await put(0, fbas(8, 1));
    await sd.flush(cd);
    expectBytes(part(medium.durable, 0, 8), fbas(8, 1));
  });

  test.each(['detach', 'close'])('reports writes that the sync of %s itself lost', async (call) => {
    const { sd, cd, medium, put } = await rig({ module: 'direct' });
    await put(0, fbas(8));
    medium.fail('sync');
    await expectCode(() => sd[call](cd), 'EIO');
  });
});
