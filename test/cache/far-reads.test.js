// What is fetched beside what was asked for. Times are simulated, so they are exact.
import { describe, expect, test } from 'vitest';
import { LinkMeter } from '../../src/storage/link-meter.js';
import { NOCACHE } from '../../src/sd/flags.js';
import { Chance, World } from '../sim/world.js';
import { MIB } from '../support/bytes.js';
import { DISK_BLOCKS, Link, LINKS, LOCAL, withFarDisk } from './far-disk.js';

const FAR = LINKS['10 ms, 1 Gbit/s'];
const times = (length, make) => Array.from({ length }, (_, index) => make(index));
const bytesOf = (reads) => reads.reduce((sum, [, count]) => sum + count * 4096, 0);
const run = (first, requests, count) => times(requests, (index) => [first + index * count, count]);

function scattered(count, blocks = DISK_BLOCKS, seed = 1) {
  const chance = new Chance(seed);
  return times(count, () => [chance.below(blocks), 1]);
}

/** As an archiver reads a tree: directory after directory, and the small files of each in no order. */
function tree() {
  const chance = new Chance(2);
  const shuffled = (items) =>
    items
      .map((item) => [chance.fraction(), item])
      .sort(([a], [b]) => a - b)
      .map(([, item]) => item);
  let next = 30_000;
  const file = (count) => [(next += count) - count, count];
  return shuffled(times(30, () => shuffled(times(20, () => file(1 + chance.below(12)))))).flat();
}

/** The time that a cache with blocks of one size would take, if it had no costs of its own. */
function fixedBlocksMs(reads, { tripMs, bytesPerMs }, size) {
  const cached = new Set();
  return reads.reduce((ms, [block, count]) => {
    const before = cached.size;
    for (let at = block; at < block + count; at++) cached.add(Math.floor(at / size));
    return cached.size === before ? ms : ms + tripMs + ((cached.size - before) * size * 4096) / bytesPerMs;
  }, 0);
}

describe.each(Object.entries(LINKS))('at %s', (_, far) => {
  test('a tree is read about as fast as with the best of 4K, 64K and 1M blocks, or faster', () =>
    withFarDisk(far, async ({ replay, link }) => {
      const reads = tree();
      expect(await replay(reads)).toBeLessThan(
        1.1 * Math.min(...[1, 16, 256].map((size) => fixedBlocksMs(reads, far, size))),
      );
      expect(link.bytes).toBeLessThan(2 * bytesOf(reads));
    }));

  test('random reads soon fetch nothing more, and guessing resumes when it would pay', () =>
    withFarDisk(far, async ({ replay, link, stats }) => {
      const tripMs = far.tripMs + 4096 / far.bytesPerMs;
      expect(await replay(scattered(100))).toBeLessThan(110 * tripMs);
      link.bytes = 0;
      expect(await replay(scattered(200, DISK_BLOCKS, 3))).toBeLessThan(200.1 * tripMs);
      expect(link.bytes).toBeLessThanOrEqual(200 * 4096);
      stats.readMisses = 0;
      await replay(tree());
      expect(stats.readMisses).toBeLessThan(tree().length / 5);
    }));

  test.each([4, 256])('a stream of %i blocks at a time fills the link within eight round trips', (count) =>
    withFarDisk(far, async ({ replay }) => {
      const reads = run(0, 4096 / count, count);
      expect(await replay(reads)).toBeLessThan(bytesOf(reads) / far.bytesPerMs / 0.98 + 8 * far.tripMs);
    }),
  );
});

test('a window grows to fill a long, wide link', () =>
  withFarDisk({ tripMs: 50, bytesPerMs: 125_000 }, async ({ replay }) => {
    await replay(run(0, 256, 32));
    const reads = run(256 * 32, 512, 32);
    expect(bytesOf(reads) / (await replay(reads))).toBeGreaterThan(0.9 * 125_000);
  }));

describe('on a local disk', () => {
  test('a miss reads only what was asked for', () =>
    withFarDisk(LOCAL, async ({ replay, link }) => {
      await replay(times(200, (index) => [((index * 37) % 200) * 2, 1]));
      expect(link.bytes).toBe(200 * 4096);
    }));

  test('short runs hit from their fourth read on, and waste little', () =>
    withFarDisk({ ...LOCAL, cacheBytes: 32 * MIB }, async ({ replay, link, stats }) => {
      const reads = scattered(200, DISK_BLOCKS - 1000).flatMap(([block], index) => run(block, 4 + (index % 10), 8));
      await replay(reads);
      expect(stats.readMisses).toBeLessThanOrEqual(3 * 200);
      expect(link.bytes).toBeLessThan(1.3 * bytesOf(reads));
    }));
});

describe('guesses', () => {
  const MISS = 100_000;
  const withMeasuredDisk = (options, story) =>
    withFarDisk({ ...FAR, ...options }, async (disk) => {
      await disk.replay(run(0, 64, 4));
      await disk.world.sleep(1000);
      await story(disk);
    });

  test('do not delay the miss that they are around', () =>
    withMeasuredDisk({}, async ({ replay, world }) => {
      expect(await replay([[MISS, 1]])).toBeLessThan(FAR.tripMs + 0.1);
      await world.sleep(100);
      expect(
        await replay([
          [MISS - 20, 1],
          [MISS + 20, 1],
        ]),
      ).toBe(0);
    }));

  test.each([
    ['fail', () => Promise.reject(new Error('bad sector')), 2],
    ['hang', () => new Promise(() => {}), 20],
  ])('that %s hold up no writer, and a reader only briefly', (_, fate, mostTrips) =>
    withMeasuredDisk({}, async ({ replay, medium, link, write, msOf }) => {
      medium.travel = (block, count) => (count > 1 ? fate() : link.carry(4096));
      expect(await replay([[MISS, 1]])).toBeLessThan(FAR.tripMs + 0.1);
      expect(await msOf(() => write(MISS + 5, 7))).toBe(0);
      expect(await replay([[MISS + 9, 1]])).toBeLessThan(mostTrips * FAR.tripMs);
      expect(await replay([[MISS + 12, 1]])).toBeLessThan(FAR.tripMs + 0.1);
    }),
  );

  test('never bring back what was written over or zeroed while they were on their way', () =>
    withMeasuredDisk({ cacheBytes: 16 * MIB }, async ({ sd, cd, world, medium, arena, read, write }) => {
      medium.travel = (block, count) => world.sleep(count > 1 ? 5000 : FAR.tripMs);
      await read(MISS);
      await write(MISS + 3, -1, NOCACHE);
      await sd.punch(cd, (MISS + 5) * 8, 8);
      await sd.flush(cd);
      arena.drop(arena.table.find(cd, MISS + 3));
      await world.sleep(6000);
      expect(arena.table.find(cd, MISS + 4)).not.toBe(0);
      expect(await read(MISS + 2, 5)).toEqual([MISS + 2, -1, MISS + 4, 0, MISS + 6]);
    }));

  test('leave every read right among writes, zeros, evictions, failures and late replies', () =>
    withMeasuredDisk({ cacheBytes: 4 * MIB }, async ({ sd, cd, world, medium, read, write }) => {
      const { chance } = world;
      const expected = times(3000, (block) => block);
      medium.travel = async (block, count) => {
        await world.sleep(count > 4 && chance.happens(0.2) ? 400 : FAR.tripMs);
        if (count > 4 && chance.happens(0.05)) throw new Error('bad sector');
      };
      for (let step = 1, block = 0; step <= 1500; step++) {
        block = chance.happens(0.05) ? chance.below(2990) : (block + chance.below(12)) % 2990;
        if (chance.happens(0.6)) expect(await read(block, 4)).toEqual(expected.slice(block, block + 4));
        else if (chance.happens(0.5)) await write(block, (expected[block] = -step), NOCACHE).then(() => sd.flush(cd));
        else await sd.punch(cd, block * 8, 8).then(() => (expected[block] = 0));
      }
    }));

  test('give their pages back when the disk is detached under them', () =>
    withMeasuredDisk({}, async ({ sd, cd, world, arena, read }) => {
      await read(MISS);
      expect(arena.pool.loanCount).toBeGreaterThan(0);
      await sd.detach(cd);
      await world.sleep(1000);
      expect(arena.space.available).toBe(arena.space.capacity);
      expect(arena.table.slotsIn(cd)).toEqual([]);
    }));

  test('work in a full cache, and leave its hot blocks alone', () =>
    withMeasuredDisk({ cacheBytes: 32 * MIB }, async ({ replay, stats }) => {
      const hot = run(200_000, 128, 32);
      await replay([...hot, ...hot, ...run(300_000, 512, 32)]);
      stats.readMisses = 0;
      await replay(tree());
      expect(stats.readMisses).toBeLessThan(tree().length / 5);
      await replay(scattered(300));
      expect(await replay(hot)).toBe(0);
    }));
});

describe('the measure of a link', () => {
  const TRIP_BLOCKS = (FAR.tripMs * FAR.bytesPerMs) / 4096;

  async function tripBlocksAfter(story) {
    const world = new World(1);
    const meter = new LinkMeter(world.clockFor({ alive: true }));
    const link = new Link(world, FAR);
    const read = (bytes, travel = () => link.carry(bytes)) => meter.measure(bytes, travel);
    await world.run(story({ world, read }), 1e7);
    expect(world.violations).toEqual([]);
    return meter.tripBlocks;
  }

  test.each([0, 0.5])(
    'holds with a long queue, and when a share of %f comes from a cache on the way',
    async (share) => {
      const measured = await tripBlocksAfter(async ({ world, read }) => {
        const readSome = (bytes) => read(bytes, world.chance.happens(share) ? () => world.sleep(0.2) : undefined);
        for (let round = 0; round < 20; round++) {
          await readSome(4096);
          await Promise.all(times(40, () => readSome(MIB)));
        }
      });
      expect(measured / TRIP_BLOCKS).toBeCloseTo(1, 1);
    },
  );

  test('does not take a busy process for a far disk', async () => {
    const measured = await tripBlocksAfter(async ({ world, read }) => {
      for (let round = 0; round < 100; round++)
        await read(4096, () => world.sleep(0.1).then(() => (world.timeMs += 20)));
    });
    expect(measured).toBe(0);
  });

  test('follows a disk that comes near', async () => {
    const measured = await tripBlocksAfter(async ({ world, read }) => {
      for (let round = 0; round < 40; round++) await read(4096, round < 20 ? undefined : () => world.sleep(0.1));
    });
    expect(measured).toBe(0);
  });
});
