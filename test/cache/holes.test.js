// A stream through a hole is shown zeros, and never where there is data. Times are simulated.
import { expect, test } from 'vitest';
import { RDBUF } from '../../src/sd/flags.js';
import { Chance } from '../sim/world.js';
import { MIB } from '../support/bytes.js';
import { LINKS, withFarDisk } from './far-disk.js';

const hole = { first: 1003, end: 20_005 };
const SPARSE = { ...LINKS['10 ms, 1 Gbit/s'], hole };
const REQUEST_BLOCKS = 32;

/** Reads from `first` to `end`, and expects the disk as it began but for `changed`. */
async function stream({ read }, first, end, changed = new Map()) {
  for (let block = first; block < end; block += REQUEST_BLOCKS) {
    (await read(block, REQUEST_BLOCKS)).forEach((value, index) => {
      const at = block + index;
      const expected = changed.get(at) ?? (at >= hole.first && at < hole.end ? 0 : at);
      if (value !== expected) throw new Error(`block ${at} has ${value}, not ${expected}`);
    });
  }
}

test('of a hole of 74 MiB, little more than its edges is fetched', () =>
  withFarDisk(SPARSE, async (disk) => {
    await stream(disk, hole.first - 100, hole.end + 100);
    expect(disk.link.bytes).toBeLessThan(12 * MIB);
  }));

test('a write into a known hole is read back, dirty or flushed', () =>
  withFarDisk(SPARSE, async (disk) => {
    const changed = new Map([[9000, 7]]);
    await stream(disk, 2000, 4000);
    await disk.write(9000, 7);
    await stream(disk, 4000, 10_000, changed);
    await disk.sd.flush(disk.cd);
    await stream(disk, 2000, 12_000, changed);
  }));

test('an answer is not believed if the disk was written while it was on its way', () =>
  withFarDisk(SPARSE, async (disk) => {
    const { medium, link, world } = disk;
    medium.travel = (_, count) => (count === 0 ? world.sleep(1000) : link.carry(count * 4096));
    await stream(disk, 2000, 2100);
    await disk.write(9000, 7);
    await disk.sd.flush(disk.cd);
    await world.sleep(1000);
    await stream(disk, 8900, 9100, new Map([[9000, 7]]));
  }));

test("the library's buffer has memory of the cache's, so a stray write to it spoils no other hole", () =>
  withFarDisk(SPARSE, async (disk) => {
    await stream(disk, 2000, 6000);
    const handle = await disk.sd.allocBuf(disk.cd, 19_000 * 8, 8, RDBUF);
    handle.vec[0].fill(1);
    disk.sd.freeBuf(handle);
    await stream(disk, 6000, 7000);
  }));

test.each([1, 2, 3])('streams among writes, zeroing and flushes read what was written last: seed %i', (seed) =>
  withFarDisk({ ...SPARSE, seed, cacheBytes: 8 * MIB }, async (disk) => {
    const { sd, cd } = disk;
    const chance = new Chance(seed);
    const changed = new Map();
    for (let step = 1, block = 0; step <= 150; step++) {
      const near = block + chance.below(2000);
      if (chance.below(3) > 0) {
        await disk.write(near, step);
        changed.set(near, step);
      } else {
        await sd.punch(cd, near * 8, 600 * 8);
        for (let at = near; at < near + 600; at++) changed.set(at, 0);
      }
      if (chance.below(4) > 0) await sd.flush(cd);
      await stream(disk, block, block + 10 * REQUEST_BLOCKS, changed);
      block = (block + 10 * REQUEST_BLOCKS) % hole.end;
    }
  }),
);
