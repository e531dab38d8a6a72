// A cached disk at the far end of a link, in simulated time.
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { attachMedium } from '../../src/hba/attach-medium.js';
import { createNode } from '../../src/recovery/node.js';
import { RDBUF, WRBUF } from '../../src/sd/flags.js';
import { Handle } from '../../src/sd/handle.js';
import { customStorage } from '../../src/storage/custom.js';
import { World } from '../sim/world.js';
import { MIB } from '../support/bytes.js';

export const LINKS = {
  '10 ms, 1 Gbit/s': { tripMs: 10, bytesPerMs: 125_000 },
  '1 ms, 1 Gbit/s': { tripMs: 1, bytesPerMs: 125_000 },
  '50 ms, 100 Mbit/s': { tripMs: 50, bytesPerMs: 12_500 },
};
export const LOCAL = { tripMs: 0.1, bytesPerMs: 2_000_000 };
export const DISK_BLOCKS = 2 ** 21;

/** Replies share it, first come first served. */
export class Link {
  trips = 0;
  bytes = 0;
  #freeAtMs = 0;

  constructor(world, { tripMs, bytesPerMs }) {
    Object.assign(this, { world, tripMs, bytesPerMs });
  }

  carry(bytes) {
    this.trips++;
    this.bytes += bytes;
    this.#freeAtMs = Math.max(this.#freeAtMs, this.world.timeMs + this.tripMs) + bytes / this.bytesPerMs;
    return this.world.sleep(this.#freeAtMs - this.world.timeMs);
  }
}

/** The first word of each block is all that these tests look at. */
function forEachBlock(segments, action) {
  let index = 0;
  for (const part of segments) {
    const words = new Int32Array(part.buffer, part.byteOffset, part.length / 4);
    for (let at = 0; at < words.length; at += 1024) action(index++, words, at);
  }
}

function valuesOf(segments) {
  const values = [];
  forEachBlock(segments, (_, words, at) => values.push(words[at]));
  return values;
}

/**
 * Runs `story` on a disk whose blocks hold their own numbers until they are written. Offsets are in blocks. With
 * `hole`, it passes for a qcow2 that has nothing from `hole.first` up to `hole.end`.
 */
export async function withFarDisk({ cacheBytes = 256 * MIB, seed = 1, hole, ...linkOptions }, story) {
  const world = new World(seed);
  const clock = world.clockFor({ alive: true });
  const link = new Link(world, linkOptions);
  const stateDir = mkdtempSync(join(tmpdir(), 'sdbc-far-'));
  onTestFinished(() => rmSync(stateDir, { recursive: true }));
  const reporter = { notice: expect.unreachable, warn: expect.unreachable };
  const { sd, cache } = createNode({ memory: cacheBytes, clock, places: { stateDir }, reporter });
  const written = new Map();
  const valueAt = (block) => written.get(block) ?? (block >= hole?.first && block < hole.end ? 0 : block);
  /** It tells how things stood when it was asked. */
  async function extent(offsetBytes) {
    const first = offsetBytes / 4096;
    const mapped = valueAt(first) !== 0;
    let end = first + 1;
    while (end < hole.end && (valueAt(end) !== 0) === mapped) end++;
    await medium.travel(first, 0);
    return { mapped, lengthBytes: (end - first) * 4096 };
  }
  const medium = {
    ...(hole && { extent }),
    sizeBytes: DISK_BLOCKS * 4096,
    readOnly: false,
    limits: { sectorBytes: 512, maxSegments: 1024, maxConcurrent: 128, maxTransferBytes: 4 * MIB, maxZeroBytes: MIB },
    /** How a read travels. It brings what the disk held when it started. */
    travel: async () => {},
    async read(offsetBytes, data) {
      const first = Math.floor(offsetBytes / 4096);
      const values = valuesOf(data).map((_, index) => valueAt(first + index));
      await medium.travel(first, values.length);
      forEachBlock(data, (index, words, at) => (words[at] = values[index]));
    },
    write: async (offsetBytes, data) =>
      valuesOf(data).forEach((value, i) => written.set(offsetBytes / 4096 + i, value)),
    async zero(offsetBytes, lengthBytes) {
      for (let at = 0; at < lengthBytes; at += 4096) written.set((offsetBytes + at) / 4096, 0);
    },
    sync: async () => {},
    close: async () => {},
  };

  // Attaching looks at real files, which simulated time would not wait for.
  const storage = customStorage(
    { name: 'disk', connect: () => attachMedium(medium, { readOnly: false, clock }) },
    false,
  );
  const info = { ...(await storage.describe()), ...(hole && { identity: 'qcow2:disk' }) };
  const { cd } = await sd.openStorage({ ...storage, describe: async () => info });
  await sd.attach(cd);
  await sd.flush(cd);
  medium.travel = (block, count) => link.carry(count * 4096);

  async function run() {
    async function read(block, count = 1) {
      const handle = await sd.allocBuf(cd, block * 8, count * 8, RDBUF, Handle.brief());
      const values = valuesOf(handle.vec);
      sd.freeBuf(handle);
      return values;
    }
    async function write(block, value, flags = 0) {
      const handle = await sd.allocBuf(cd, block * 8, 8, WRBUF | flags, Handle.brief());
      forEachBlock(handle.vec, (_, words) => (words[0] = value));
      await sd.write(handle, block * 8, 8);
      sd.freeBuf(handle);
    }
    async function msOf(action) {
      const startMs = world.timeMs;
      await action();
      return world.timeMs - startMs;
    }
    /** Makes the reads one after another, and says how long that took. */
    const replay = (reads) =>
      msOf(async () => {
        for (const [block, count] of reads) {
          const values = await read(block, count);
          if (values.some((value, index) => value !== block + index)) throw new Error(`wrong data near block ${block}`);
        }
      });
    const { stats } = sd.disk(cd);
    await story({ sd, cd, world, link, medium, stats, arena: cache.arena, read, write, msOf, replay });
  }
  await world.run(run(), 1e7);
  expect(world.violations).toEqual([]);
}
