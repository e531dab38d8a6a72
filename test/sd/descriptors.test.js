import { readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test, vi } from 'vitest';
import { createSd, RDBUF, WRBUF } from '../../src/index.js';
import { settle, track } from '../scsi/twins.js';
import { expectBytes, noise, patched } from '../support/bytes.js';
import { accessTo, expectCode, fbas, MODULES, part, publicSd, rig, scratchDir } from './rig.js';

const ORIGINAL = noise(10_000);

function withImage(options) {
  const dir = scratchDir();
  const path = join(dir, 'disk.img');
  writeFileSync(path, ORIGINAL);
  return { dir, path, sd: publicSd(dir, options) };
}

test.each([{ cacheBytes: 4096 }, { cacheBytes: 2 ** 40 }, { cacheBytes: NaN }, { module: 'other' }])(
  'createSd refuses %o',
  (options) => expectCode(() => createSd({ safeStore: false, ...options }), 'EINVAL'),
);

describe.each(MODULES)('descriptors with the %s module', (module) => {
  test('an image has one descriptor under any path, and one close ends it for everyone', async () => {
    const { sd, dir, path } = withImage({ module });
    symlinkSync(path, join(dir, 'link'));
    const [cd, ...others] = await Promise.all([sd.open(path), sd.open(path), sd.open(join(dir, 'link'))]);
    expect(others).toEqual([cd, cd]);
    await sd.close(cd);
    for (const call of ['close', 'attach', 'detach', 'info', 'flush', 'stats', 'pinned', 'notifyAllPin']) {
      await expectCode(() => sd[call](cd), 'EINVAL');
    }
    await expectCode(() => sd.allocBuf(cd, 0, 1, RDBUF), 'EINVAL');
  });

  test('what cannot be opened gives its errno', async () => {
    const { sd, dir } = withImage({ module });
    await expectCode(() => sd.open(join(dir, 'missing')), 'ENOENT');
    await expectCode(() => sd.open(dir), 'EISDIR');
  });

  test('a disk is used only between attach and detach, each of which may be repeated', async () => {
    const { sd, path } = withImage({ module });
    const cd = await sd.open(path);
    expect(sd.info(cd)).toEqual({ path, state: 'detached', sizeBytes: 10_000, readOnly: false });
    await expectCode(() => sd.allocBuf(cd, 0, 1, RDBUF), 'ENXIO');
    await Promise.all([sd.attach(cd), sd.attach(cd)]);
    expect(sd.info(cd).state).toBe('attached');
    expectBytes(await accessTo(sd, cd).get(0, 20), Buffer.concat([ORIGINAL], 20 * 512));
    await Promise.all([sd.detach(cd), sd.detach(cd)]);
    await expectCode(() => sd.allocBuf(cd, 0, 1, RDBUF), 'ENXIO');
  });

  test('one node at a time owns an image, and detach hands it on with its data', async () => {
    const { sd, dir, path } = withImage({ module });
    const second = publicSd(dir, { module });
    const [cd, secondCd] = [await sd.open(path), await second.open(path)];
    await sd.attach(cd);
    await accessTo(sd, cd).put(1, fbas(2, 1));
    await expectCode(() => second.attach(secondCd), 'EBUSY');
    await sd.detach(cd);
    await second.attach(secondCd);
    expectBytes(await accessTo(second, secondCd).get(1, 2), fbas(2, 1));
  });

  test('a read-only disk gives no write buffer', async () => {
    const { sd, path } = withImage({ module });
    const cd = await sd.open(path, { readOnly: true });
    await sd.attach(cd);
    await expectCode(() => sd.allocBuf(cd, 0, 1, WRBUF), 'EROFS');
    expectBytes(await accessTo(sd, cd).get(0, 1), part(ORIGINAL, 0, 1));
  });

  test.each(['detach', 'close', 'shutdown'])('%s is EAGAIN while a buffer is held, and then flushes', async (call) => {
    const { sd, cd, medium, original, put } = await rig({ module });
    const end = () => (call === 'shutdown' ? sd.shutdown() : sd[call](cd));
    await put(5, fbas(9, 1));
    const handle = await sd.allocBuf(cd, 100, 1, RDBUF);
    await expectCode(end, 'EAGAIN');
    expect(sd.info(cd).state).toBe('attached');
    sd.freeBuf(handle);
    await end();
    expectBytes(medium.durable, patched(original, fbas(9, 1), 5 * 512));
    expect(medium.closed).toBe(true);
  });

  test('detach forgets what was cached', async () => {
    const { sd, cd, medium, get } = await rig({ module });
    await get(0, 8);
    await sd.detach(cd);
    medium.bytes.set(fbas(8, 1));
    await sd.attach(cd);
    expectBytes(await get(0, 8), fbas(8, 1));
  });

  test('detach is EAGAIN when the flush makes no progress, and loses nothing', async () => {
    const { sd, cd, clock, medium, put } = await rig({ module });
    await put(0, fbas(8, 1));
    medium.hang();
    const detached = track(sd.detach(cd));
    await clock.advance(11_000);
    expect([detached.state, sd.info(cd).state]).toEqual(['EAGAIN', 'attached']);
    medium.mend();
    await sd.detach(cd);
    expectBytes(part(medium.durable, 0, 8), fbas(8, 1));
  });

  test('an attach that is called during a detach comes after it', async () => {
    const { sd, cd, put } = await rig({ module });
    await put(0, fbas(8, 1));
    await Promise.all([sd.detach(cd), sd.attach(cd)]);
    expect(sd.info(cd).state).toBe('attached');
  });

  test('after shutdown the image has its data, no store is left, and calls are EINVAL', async () => {
    const { sd, dir, path } = withImage({ module });
    const down = vi.fn();
    sd.registerDown(down);
    const cd = await sd.open(path);
    await sd.attach(cd);
    await accessTo(sd, cd).put(1, fbas(2, 1));
    await sd.shutdown();
    expectBytes(readFileSync(path), patched(ORIGINAL, fbas(2, 1), 512));
    expect(readdirSync(dir)).toEqual(['disk.img']);
    await expectCode(() => sd.allocBuf(cd, 0, 1, RDBUF), 'EINVAL');
    await expectCode(() => sd.open(path), 'EINVAL');
    expect(down, 'a node without a peer hears of none going down').not.toHaveBeenCalled();
  });

  test('an open that shutdown overtakes is EINVAL', async () => {
    const { sd, path } = withImage({ module, safeStore: false });
    await Promise.all([expectCode(() => sd.open(path), 'EINVAL'), sd.shutdown()]);
  });

  test('a second shutdown waits for the first', async () => {
    const { sd, medium, put } = await rig({ module });
    await put(0, fbas(8, 1));
    medium.hang();
    const both = [track(sd.shutdown()), track(sd.shutdown())];
    await settle();
    expect(both.map(({ state }) => state)).toEqual(['pending', 'pending']);
    medium.mend();
    await settle();
    expect(both.map(({ state }) => state)).toEqual(['done', 'done']);
  });
});
