// The cache, driven as a file, against a plain byte array.
import fc from 'fast-check';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, expect, test } from 'vitest';
import { createNode } from '../../src/recovery/node.js';
import { DiskFile } from '../../src/fs/disk-file.js';
import { HandleTable } from '../../src/fs/handle-table.js';
import { attachMedium } from '../../src/hba/attach-medium.js';
import { IoVector } from '../../src/os/io-vector.js';
import { addressOf, copyMemory } from '../../src/os/memory.js';
import { scatter } from '../../src/scsi/segments.js';
import { NOCACHE, WRTHRU } from '../../src/sd/flags.js';
import { MemoryMedium } from '../scsi/twins.js';
import { expectBytes, KIB, noise } from '../support/bytes.js';

const CACHE_BYTES = 256 * KIB;
const PUNCH_HOLE = 3;
const stateDir = mkdtempSync(join(tmpdir(), 'sdbc-model-'));
afterAll(() => rmSync(stateDir, { recursive: true }));

async function read(file, offset, lengthBytes) {
  const vector = new IoVector();
  let bytes;
  const send = () => {
    bytes = Buffer.alloc(vector.lengthBytes);
    for (let index = 0, at = 0; index < vector.count; at += vector.lengthAt(index++)) {
      copyMemory(addressOf(bytes) + at, vector.addressAt(index), vector.lengthAt(index));
    }
  };
  const reply = { begin: () => vector, send };
  if (!file.readNow(offset, lengthBytes, reply)) await file.read(offset, lengthBytes, reply);
  return bytes;
}

const alignment = fc.constantFrom(1, 512, 4096);
const range = fc
  .tuple(fc.nat(1000), fc.oneof(fc.nat(9000), fc.nat(9000), fc.nat(400 * KIB)), alignment, alignment)
  .map(([permille, length, offsetUnit, lengthUnit]) => ({
    permille,
    offsetUnit,
    lengthBytes: Math.ceil((length + 1) / lengthUnit) * lengthUnit,
  }));
const step = fc.record({
  disk: fc.nat(1),
  range,
  value: fc.nat(255),
  kind: fc.oneof(
    { weight: 12, arbitrary: fc.constantFrom('read', 'write') },
    { weight: 3, arbitrary: fc.constantFrom('punch', 'sync', 'hints', 'reattach', 'module', 'grow') },
  ),
});

async function perform({ kind, range, value }, { sd, cd, file, medium, model }) {
  const { permille, offsetUnit } = range;
  const offset = Math.floor(((model.bytes.length - 1) * permille) / 1000 / offsetUnit) * offsetUnit;
  const lengthBytes = Math.min(range.lengthBytes, model.bytes.length - offset);
  if (kind === 'read') {
    expectBytes(await read(file, offset, range.lengthBytes), model.bytes.subarray(offset, offset + lengthBytes));
  } else if (kind === 'write') {
    const data = noise(lengthBytes, value);
    if (!file.writeNow(0, offset, addressOf(data), lengthBytes)) await file.write(0, offset, data, false);
    model.bytes.set(data, offset);
  } else if (kind === 'punch') {
    await file.allocate(0, PUNCH_HOLE, offset, range.lengthBytes);
    model.bytes.fill(0, offset, offset + lengthBytes);
  } else if (kind === 'sync') {
    await file.sync();
    expectBytes(medium.bytes, model.bytes, 'the image after a sync');
  } else if (kind === 'hints') {
    sd.clearHint(cd, WRTHRU | NOCACHE);
    sd.setHint(cd, [0, 0, WRTHRU, NOCACHE][value % 4]);
  } else if (kind === 'reattach') {
    await sd.detach(cd);
    await sd.attach(cd);
  } else if (kind === 'module') {
    await sd.setModule(value % 4 === 0 ? 'direct' : 'cache');
  } else {
    model.bytes = Buffer.concat([model.bytes], model.bytes.length + value * 7);
    await file.truncate(0, model.bytes.length);
  }
}

test('two disks that share a small cache behave as byte arrays, and leak no page', async () => {
  const shape = fc.record({
    sizeBytes: fc.integer({ min: 1, max: 3 * CACHE_BYTES }),
    sectorBytes: fc.constantFrom(512, 4096),
    dmaMaxBytes: fc.constantFrom(4096, 65536, undefined),
  });
  const property = fc.asyncProperty(
    fc.tuple(shape, shape),
    fc.array(step, { minLength: 20, maxLength: 80 }),
    async (shapes, steps) => {
      const reporter = { notice: expect.unreachable, warn: expect.unreachable };
      const { sd, cache } = createNode({ memory: CACHE_BYTES, places: { stateDir }, reporter });
      const disks = [];
      for (const [index, { sizeBytes, ...options }] of shapes.entries()) {
        const medium = new MemoryMedium(sizeBytes);
        medium.bytes.set(noise(sizeBytes, index));
        // As the host's page cache does, it serves some reads at once, and leaves rubbish when it cannot.
        let tries = 0;
        medium.tryRead = (offsetBytes, data) => {
          const isCached = ++tries % 3 === 0 || tries % 7 < 3;
          if (isCached) scatter(medium.bytes.subarray(offsetBytes), data);
          else for (const segment of data) segment.fill(0xee);
          return isCached;
        };
        const connect = () => attachMedium(medium, { readOnly: false, ...options });
        const cd = await sd.open({ name: `disk${index}`, connect });
        await sd.attach(cd);
        const file = new DiskFile(index, sd, sd.disk(cd), new HandleTable());
        disks.push({ sd, cd, file, medium, model: { bytes: Buffer.from(medium.bytes) } });
      }
      // Each disk's steps run in order, and beside the other's.
      await Promise.all(
        disks.map(async (disk, index) => {
          for (const next of steps) if (next.disk === index) await perform(next, disk);
        }),
      );
      for (const { cd } of disks) await sd.detach(cd);
      expect(cache.arena.space.available).toBe(CACHE_BYTES / 4096);
      const pages = Array.from({ length: CACHE_BYTES / 4096 }, () => cache.arena.pool.take());
      expect(new Set(pages.filter((page) => page >= 0)).size).toBe(pages.length);
      await sd.shutdown();
      for (const { medium, model } of disks) expectBytes(medium.bytes, model.bytes, 'the image at the end');
    },
  );
  await fc.assert(property, { seed: 20261220, numRuns: 200 });
});
