// Misses that the disk can serve without waiting, as from the host's page cache.
import { expect, test } from 'vitest';
import { scatter } from '../../src/scsi/segments.js';
import { RDBUF } from '../../src/sd/flags.js';
import { Handle } from '../../src/sd/handle.js';
import { expectBytes } from '../support/bytes.js';
import { contentOf, fbas, part, rig } from '../sd/rig.js';

async function quickDisk() {
  const disk = await rig();
  const { sd, cd, medium } = disk;
  medium.tryRead = (offsetBytes, data) => scatter(medium.bytes.subarray(offsetBytes), data) > 0;
  function getNow(fba, lengthFbas) {
    const handle = Handle.brief();
    if (!sd.allocBufNow(cd, fba, lengthFbas, RDBUF, handle)) return undefined;
    const bytes = contentOf(handle);
    sd.freeBuf(handle);
    return bytes;
  }
  return { ...disk, getNow, stats: sd.disk(cd).stats };
}

test('one is served in its tick around dirty data, counts as a miss, and stays cached', async () => {
  const { original, put, getNow, stats } = await quickDisk();
  await put(10, fbas(2, 1));
  const expected = Buffer.concat([part(original, 5, 5), fbas(2, 1), part(original, 12, 9)]);
  expectBytes(getNow(5, 16), expected);
  expect(stats).toMatchObject({ readHits: 0, readMisses: 1, diskReadBytes: 14 * 512 });
  expectBytes(getNow(5, 16), expected);
  expect(stats).toMatchObject({ readHits: 1, readMisses: 1, diskReadBytes: 14 * 512 });
});

test('what a failed try leaves in a page is never served', async () => {
  const { medium, original, get, getNow, stats } = await quickDisk();
  await get(0, 1);
  medium.tryRead = (_, data) => data.some((segment) => !segment.fill(0xee));
  expect(getNow(0, 16)).toBeUndefined();
  expectBytes(await get(0, 16), part(original, 0, 16));
  expect(stats).toMatchObject({ readHits: 0, readMisses: 2 });
});

test('one waits its turn behind a buffer that overlaps it', async () => {
  const { sd, cd, original, getNow } = await quickDisk();
  const handle = await sd.allocBuf(cd, 0, 1, RDBUF);
  expect(getNow(1, 16)).toBeUndefined();
  sd.freeBuf(handle);
  expectBytes(getNow(1, 16), part(original, 1, 16));
});

test('a partial sector, and the first read after a reset, go the long way', async () => {
  const { sd, cd, original, get, getNow } = await quickDisk();
  const { device } = sd.disk(cd);
  await device.reset('target');
  expect(getNow(0, 8)).toBeUndefined();
  await get(0, 8);
  device.setCapability('sector-size', 4096);
  expect(getNow(17, 2)).toBeUndefined();
  expectBytes(getNow(16, 8), part(original, 16, 8));
});
