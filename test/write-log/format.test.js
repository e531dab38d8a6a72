import { readFileSync } from 'node:fs';
import { gunzipSync } from 'node:zlib';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Entry } from '../../dist/cache/store/entry.js';
import { UnreadableStore } from '../../dist/cache/store/format.js';
import { Marks } from '../../dist/recovery/layers/marks.js';
import { LogWriter } from '../../dist/recovery/layers/write-log/log-writer.js';
import { Ring } from '../../dist/recovery/layers/write-log/ring.js';
import { scanLog } from '../../dist/recovery/layers/write-log/scan.js';

const sample = (name) => readFileSync(new URL(`samples/${name}`, import.meta.url));
const LOG = gunzipSync(sample('v1.log.gz'));
/** Each is a first FBA, a length, and the byte that fills it. Each was synced before the next. */
const WRITES = [
  [8, 8, 1],
  [9, 1, 2],
  [100, 64, 0],
  [3, 20, 3],
];

const fileOf = (bytes) => ({
  read: async (offset, into) => (offset < bytes.length ? bytes.copy(into, 0, offset) : 0),
  close: async () => {},
});

async function writesIn(bytes) {
  const file = fileOf(bytes);
  const { checkpoint, records, isDamaged } = await scanLog(file, true);
  const ring = new Ring(file, checkpoint.ringBytes);
  const writes = [];
  for (const record of records) {
    const data = record.sums ? await ring.dataOf(record, record.fba, record.lengthFbas) : [0];
    writes.push([record.fba, record.lengthFbas, ...new Set(data)]);
  }
  return { writes, isDamaged, image: Entry.from(checkpoint.fingerprint).read() };
}

test('a log and a mark of version 1 are read', async () => {
  const image = { identity: 'custom:sample', location: 'sample' };
  expect(await writesIn(LOG)).toEqual({ writes: WRITES, isDamaged: false, image: { ...image, sizeBytes: 2 ** 20 } });
  const files = { list: async () => ['a.log'], open: async () => fileOf(sample('v1.mark')) };
  expect(await new Marks(files, '/', 'log').find()).toMatchObject([{ ...image, path: '/cache/logs/a.log' }]);
});

test('damage is found, unless it looks like a power cut during the last sync', async () => {
  const damage = fc.record({ at: fc.nat(48 * 1024), length: fc.integer({ min: 1, max: 700 }), fill: fc.nat(255) });
  const property = fc.asyncProperty(damage, async ({ at, length, fill }) => {
    const found = await writesIn(Buffer.from(LOG).fill(fill, at, at + length)).catch((error) => {
      expect(error).toBeInstanceOf(UnreadableStore);
    });
    if (!found) return;
    for (const write of found.writes) expect(WRITES).toContainEqual(write);
    if (!found.isDamaged) expect([WRITES, WRITES.slice(0, -1)]).toContainEqual(found.writes);
  });
  await fc.assert(property, { seed: 1, numRuns: 500 });
});

/** A writer that goes on after the sample's records, in a ring large enough for full ones. */
async function writerOnSample(takesWrite = () => true) {
  const bytes = Buffer.concat([LOG], 2 ** 23);
  const write = async (offset, data) => void (takesWrite() && bytes.set(data, offset));
  const file = { ...fileOf(bytes), write, sync: async () => {}, isLinked: () => true };
  const { checkpoint, records } = await scanLog(file, true);
  const fingerprint = () => checkpoint.fingerprint;
  const writer = new LogWriter(file, { ...checkpoint, ringBytes: 2 ** 22 }, records.at(-1), fingerprint, () => {});
  await writer.store();
  return { bytes, writer, append: (fill) => writer.append(0, 512, [Buffer.alloc(2 ** 18, fill)]) };
}

test('data that was read from a record stays right when its memory goes to the next', async () => {
  const { bytes, writer, append } = await writerOnSample();
  const data = await writer.ring.dataOf(append(4), 0, 512);
  await writer.commit();
  append(5);
  await writer.commit();
  expect([...new Set(data)]).toEqual([4]);
  expect((await writesIn(bytes)).writes).toEqual([...WRITES, [0, 512, 4], [0, 512, 5]]);
});

test('a kill among concurrent writes ends the log at the gap, and is no damage', async () => {
  let writes = -1;
  const { bytes, writer, append } = await writerOnSample(() => ++writes !== 2);
  [4, 5, 6].forEach(append);
  await writer.write();
  expect(await writesIn(bytes)).toMatchObject({ writes: [...WRITES, [0, 512, 4]], isDamaged: false });
});
