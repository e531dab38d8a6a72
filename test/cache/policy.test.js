// What the cache keeps, reads ahead and paces.
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { createNode } from '../../src/recovery/node.js';
import { Throttle } from '../../src/cache/throttle.js';
import { attachMedium } from '../../src/hba/attach-medium.js';
import { NOCACHE, RDBUF, WRBUF } from '../../src/sd/flags.js';
import { Handle } from '../../src/sd/handle.js';
import { MemoryMedium } from '../scsi/twins.js';
import { expectBytes, KIB, MIB, noise } from '../support/bytes.js';

const CACHE_BYTES = 16 * MIB;
const DISK_BYTES = 6 * CACHE_BYTES;

async function cachedDisk() {
  const stateDir = mkdtempSync(join(tmpdir(), 'sdbc-policy-'));
  const reporter = { notice: expect.unreachable, warn: expect.unreachable };
  const { sd } = createNode({ memory: CACHE_BYTES, places: { stateDir }, reporter });
  onTestFinished(() => sd.shutdown().finally(() => rmSync(stateDir, { recursive: true })));
  const medium = new MemoryMedium(DISK_BYTES);
  const cd = await sd.open({ name: 'disk', connect: () => attachMedium(medium, { readOnly: false }) });
  await sd.attach(cd);
  await sd.flush(cd);

  async function access(flags, offset, lengthBytes) {
    const handle = await sd.allocBuf(cd, offset / 512, lengthBytes / 512, flags, Handle.brief());
    const data = flags & RDBUF ? Buffer.concat(handle.vec) : await sd.write(handle, handle.fba, handle.lengthFbas);
    sd.freeBuf(handle);
    return data;
  }
  const sweep = async (flags, from, to, stepBytes) => {
    for (let offset = from; offset < to; offset += stepBytes) await access(flags, offset, stepBytes);
  };
  /** Looks from the end backwards, so that looking reads nothing ahead. */
  const cachedShare = (from, to) => {
    let cached = 0;
    for (let offset = to - 4096; offset >= from; offset -= 4096) {
      const handle = Handle.brief();
      if (sd.allocBufNow(cd, offset / 512, 8, RDBUF, handle) && ++cached) sd.freeBuf(handle);
    }
    return cached / ((to - from) / 4096);
  };
  return { sd, cd, medium, access, sweep, cachedShare, stats: sd.disk(cd).stats };
}

describe('a scan of a large disk leaves the hot set cached', () => {
  const HOT_BYTES = CACHE_BYTES / 2;

  test.each([
    ['reading in 1M', RDBUF, MIB],
    ['reading in 4K', RDBUF, 4 * KIB],
    ['reading in 512 bytes', RDBUF, 512],
    ['writing in 256K', WRBUF, 256 * KIB],
    ['writing in 1K', WRBUF, KIB],
  ])('%s', async (_, flags, stepBytes) => {
    const { sweep, cachedShare } = await cachedDisk();
    for (let pass = 0; pass < 2; pass++) await sweep(RDBUF, 0, HOT_BYTES, 64 * KIB);
    for (let pass = 0; pass < 2; pass++) await sweep(flags, CACHE_BYTES, 4 * CACHE_BYTES, stepBytes);
    expect(cachedShare(0, HOT_BYTES)).toBeGreaterThanOrEqual(0.9);
  });
});

describe('readahead', () => {
  test('serves several interleaved streams in few, large reads, with the right data', async () => {
    const { medium, access, stats } = await cachedDisk();
    const starts = [0, 1, 2, 3].map((index) => index * 16 * MIB);
    for (const [seed, start] of starts.entries()) medium.bytes.set(noise(2 * MIB, seed), start);
    medium.calls.length = 0;
    for (let offset = 0; offset < 2 * MIB; offset += 4 * KIB) {
      for (const at of starts.map((start) => start + offset)) {
        expectBytes(await access(RDBUF, at, 4 * KIB), medium.bytes.subarray(at, at + 4 * KIB));
      }
    }
    expect(stats.readMisses).toBeLessThanOrEqual(4 * starts.length);
    expect(medium.calls.length).toBeLessThan((starts.length * 512) / 10);
  });

  test('reads nothing more for random access, or with NOCACHE', async () => {
    const { access, sweep, stats } = await cachedDisk();
    for (let index = 0; index < 200; index++) await access(RDBUF, ((index * 7919) % 10_000) * 8 * KIB, 4 * KIB);
    await sweep(RDBUF | NOCACHE, 80 * MIB, 81 * MIB, 4 * KIB);
    expect(stats.diskReadBytes).toBe(200 * 4 * KIB + MIB);
  });

  test('keeps a bad sector ahead from failing the reads before it', async () => {
    const { medium, access, sweep } = await cachedDisk();
    medium.before = ({ offsetBytes, lengthBytes }) => {
      if (offsetBytes <= MIB && MIB < offsetBytes + lengthBytes) throw new Error('bad sector');
    };
    await sweep(RDBUF, 0, MIB, 4 * KIB);
    await expect(access(RDBUF, MIB, 4 * KIB)).rejects.toMatchObject({ code: 'EIO' });
  });
});

describe('prefetch', () => {
  test('loads a range into a full cache, where it outlasts a scan', async () => {
    const { sd, cd, sweep, cachedShare } = await cachedDisk();
    await sweep(RDBUF, 2 * CACHE_BYTES, 4 * CACHE_BYTES, 64 * KIB);
    await sd.prefetch(cd, 0, CACHE_BYTES / 2 / 512);
    await sweep(RDBUF, 4 * CACHE_BYTES, 6 * CACHE_BYTES, 64 * KIB);
    expect(cachedShare(0, CACHE_BYTES / 2)).toBe(1);
  });

  test('reads no more than the cache holds, and leaves dirty data alone', async () => {
    const { sd, cd, access, stats } = await cachedDisk();
    const handle = await sd.allocBuf(cd, 3, 1, WRBUF);
    handle.vec[0].fill(7);
    await sd.write(handle, 3, 1);
    sd.freeBuf(handle);
    const readBefore = stats.diskReadBytes;
    await sd.prefetch(cd, 0, DISK_BYTES / 512);
    expect(stats.diskReadBytes - readBefore).toBe(CACHE_BYTES - 512);
    expectBytes(await access(RDBUF, 3 * 512, 512), Buffer.alloc(512, 7));
  });
});

test('the throttle paces writers from twice the speed of the disk down to half of it', () => {
  const delayAt = (fill) => {
    const throttle = new Throttle({ nowMs: () => 1000 });
    throttle.noteDrained(100, 100);
    throttle.noteDirtied(21, fill);
    return throttle.delayMs;
  };
  expect(delayAt(0.5)).toBe(0);
  expect(delayAt(0.70001)).toBeCloseTo(21 / 2 - 1);
  expect(delayAt(0.9)).toBeCloseTo(21 - 1);
  expect(delayAt(1)).toBeCloseTo(42 - 1);
});
