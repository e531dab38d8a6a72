import fc from 'fast-check';
import { expect, test } from 'vitest';
import { attachMedium } from '../../src/hba/attach-medium.js';
import { errno, filled, MemoryMedium, readBack, settle, twinDisk } from './twins.js';

const shape = fc.record({
  sizeBytes: fc.oneof(fc.constantFrom(0, 1000, 65536), fc.nat(70_000)),
  sectorBytes: fc.constantFrom(512, 4096),
  dmaSectors: fc.constantFrom(1, 3, 64),
  maxSegments: fc.constantFrom(1, 3, 1024),
  zeroing: fc.constantFrom('holes', 'refused', 'absent'),
});
const step = fc.record({
  kind: fc.constantFrom('read', 'write', 'write', 'durable', 'zero', 'extent', 'grow', 'sector-size'),
  fba: fc.nat(150),
  pieces: fc.array(fc.integer({ min: 1, max: 12 }), { maxLength: 8 }),
});

test('a disk of any shape behaves as a byte array, and its medium sees only what it can take', async () => {
  const property = fc.asyncProperty(shape, fc.array(step, { maxLength: 40, size: 'max' }), async (shape, steps) => {
    const { sizeBytes, sectorBytes, dmaSectors, maxSegments, zeroing } = shape;
    const medium = new MemoryMedium(sizeBytes, { maxSegments, maxZeroBytes: 8192 });
    if (zeroing === 'absent') medium.zero = undefined;
    if (zeroing === 'refused') medium.zero = () => Promise.reject(errno('ENOTSUP'));
    const dmaMaxBytes = dmaSectors * sectorBytes;
    const disk = await attachMedium(medium, { readOnly: false, sectorBytes, dmaMaxBytes });
    medium.before = ({ name, offsetBytes, lengthBytes, segments }) => {
      if (name === 'grow' || name === 'sync') return;
      expect(offsetBytes % disk.sectorBytes).toBe(0);
      if (offsetBytes + lengthBytes !== medium.sizeBytes) expect(lengthBytes % disk.sectorBytes).toBe(0);
      if (name !== 'zero') expect(lengthBytes <= dmaMaxBytes && segments <= maxSegments).toBe(true);
    };

    let model = Buffer.alloc(sizeBytes);
    let serial = 0;
    for (const { kind, fba, pieces } of steps) {
      const data = pieces.map((fbas) => filled(1 + (serial++ % 255), fbas * 512));
      const whole = Buffer.concat(data);
      const at = Math.min(fba * 512, model.length);
      if (kind === 'read') {
        await disk.read(fba, data);
        expect(Buffer.concat(data).equals(Buffer.concat([model.subarray(at), filled(0)], whole.length))).toBe(true);
      } else if (kind === 'zero') {
        await disk.zero(fba, whole.length / 512);
        model.subarray(at, at + whole.length).fill(0);
      } else if (kind === 'extent') {
        const { mapped, lengthFbas } = await disk.extentAt(fba);
        expect(lengthFbas).toBeGreaterThan(0);
        if (!mapped) expect(model.subarray(at, at + lengthFbas * 512).some(Boolean)).toBe(false);
      } else if (kind === 'grow') {
        await disk.grow(model.length + fba);
        model = Buffer.concat([model, Buffer.alloc(fba)]);
      } else if (kind === 'sector-size') {
        disk.setCapability('sector-size', sectorBytes * (dmaSectors > 1 && fba % 2 ? 2 : 1));
      } else {
        await disk.write(fba, data, kind === 'durable');
        whole.copy(model, at);
      }
      expect(disk.sizeBytes).toBe(model.length);
      expect(medium.bytes.equals(model)).toBe(true);
    }
    await disk.close();
    expect(medium.closed).toBe(true);
  });
  await fc.assert(property, { seed: 1, numRuns: 300 });
});

test('concurrent changes that share sectors all land, in whatever order the medium works', async () => {
  const changes = fc.array(fc.tuple(fc.integer({ min: 1, max: 20 }), fc.boolean()), { minLength: 8, maxLength: 20 });
  const property = fc.asyncProperty(changes, fc.infiniteStream(fc.nat(3)), async (changes, delays) => {
    const { disk, medium } = await twinDisk({ sectorBytes: 4096, sizeBytes: 2 ** 18 });
    const model = Buffer.from(medium.bytes.fill(0xff));
    medium.before = async () => {
      for (let turns = delays.next().value; turns > 0; turns--) await settle();
    };
    let next = 0;
    const work = changes.map(([fbas, zeroes], index) => {
      const fba = (next += fbas) - fbas;
      model.fill(zeroes ? 0 : index + 1, fba * 512, next * 512);
      return zeroes ? disk.zero(fba, fbas) : disk.write(fba, [filled(index + 1, fbas * 512)], false);
    });
    await Promise.all(work);
    expect(medium.bytes.equals(model)).toBe(true);
  });
  await fc.assert(property, { seed: 2, numRuns: 100 });
});

test('a whole-sector write is not undone by a read-modify-write beside it', async () => {
  const { disk } = await twinDisk({ sectorBytes: 4096 });
  await Promise.all([disk.write(0, [filled(1)], false), disk.write(0, [filled(2, 4096)], false)]);
  expect(await readBack(disk, 0, 4096)).toEqual(filled(2, 4096));
});

test('failing the Nth call of the medium, for every N, gives its errno and spares the neighbours', async () => {
  for (let failing = 0; ; failing++) {
    const { disk, medium } = await twinDisk({ sectorBytes: 4096, dmaMaxBytes: 4096, sizeBytes: 32768 });
    medium.bytes.fill(9);
    let calls = 0;
    medium.before = () => {
      if (calls++ === failing) throw errno('EDQUOT');
    };
    const work = async () => {
      await disk.write(3, [filled(1, 20 * 512)], true);
      await disk.zero(30, 20);
      await disk.sync();
    };
    const error = await work().catch((error) => error);
    expect(error?.code).toBe(calls > failing ? 'EDQUOT' : undefined);
    if (error) await work();
    const runs = [
      filled(9, 3 * 512),
      filled(1, 20 * 512),
      filled(9, 7 * 512),
      filled(0, 20 * 512),
      filled(9, 14 * 512),
    ];
    expect(medium.bytes.equals(Buffer.concat(runs))).toBe(true);
    if (!error) return expect(failing).toBe(11);
  }
});

test('bad ranges, and changes to a read-only disk, are refused', async () => {
  const { disk, medium } = await twinDisk({ readOnly: true });
  await expect(disk.read(-1, [filled(0)])).rejects.toMatchObject({ code: 'EINVAL' });
  await expect(disk.read(0, [filled(0, 100)])).rejects.toMatchObject({ code: 'EINVAL' });
  for (const change of [() => disk.write(0, [filled(1)], false), () => disk.zero(0, 1), () => disk.grow(2 ** 21)]) {
    await expect(change()).rejects.toMatchObject({ code: 'EROFS' });
  }
  await disk.sync();
  expect(medium.calls).toEqual([]);
});

test.each([{ sectorBytes: 1000 }, { sectorBytes: 4096, dmaMaxBytes: 512 }, { commandTimeoutMs: 0 }])(
  'options %j are refused, and the medium is closed',
  async (options) => {
    const medium = new MemoryMedium(4096);
    await expect(attachMedium(medium, { readOnly: false, ...options })).rejects.toMatchObject({ code: 'EINVAL' });
    expect(medium.closed).toBe(true);
  },
);
