import { readFileSync, rmSync, statSync, truncateSync, writeFileSync } from 'node:fs';
import fc from 'fast-check';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { recoverImages } from '../../src/daemon/recover.js';
import { expectBytes, expectContent, KIB } from '../support/bytes.js';
import { byLength } from '../support/length.js';
import { expectRefusal, outputOf } from '../support/run.js';
import { crashBox, expectSettled } from './rig.js';
import { AFTER, BEFORE, placeSample, loadSample, SAMPLES, sealHeader } from './samples.js';

async function recoverSample(sample, change = () => {}) {
  const box = crashBox();
  const store = loadSample(sample);
  const path = await placeSample(box, store, sample);
  change(store);
  sealHeader(store);
  writeFileSync(path, store);
  return { box, result: await box.sdbc('recover', 'disk.img') };
}

/** Changes to the parts of a store that are in use; most of the rest is padding. */
function mutationsOf(store, { recordsAt }) {
  const within = (from, length) => fc.integer({ min: from, max: from + length - 1 });
  const sectors = [];
  for (let at = recordsAt; at < store.length; at += 512) {
    if (store.toString('latin1', at, at + 6) === 'sector') sectors.push(at);
  }
  const offset = fc.oneof(
    within(0, 144),
    within(4096, 400),
    within(recordsAt, 16 * Math.min(store.readUInt32LE(16), 8)),
    fc.constantFrom(...sectors).chain((at) => within(at, 512)),
  );
  return fc.oneof(
    { weight: 4, arbitrary: fc.record({ offset, bit: fc.nat(7) }) },
    { weight: 3, arbitrary: fc.record({ offset, fill: fc.uint8Array({ minLength: 1 }), length: within(1, 64) }) },
    { weight: 2, arbitrary: fc.record({ offset, fill: fc.constantFrom(0, 0xff), length: within(1, 4096) }) },
    { weight: 1, arbitrary: fc.record({ offset }) },
  );
}

function mutate(store, { offset, bit, fill, length }) {
  if (offset >= store.length) return store;
  if (bit !== undefined) return store.fill(store[offset] ^ (1 << bit), offset, offset + 1);
  if (fill !== undefined) return store.fill(fill, offset, Math.min(offset + length, store.length));
  return store.subarray(0, offset);
}

describe.each(SAMPLES)('the sample $name', (sample) => {
  test('is recovered', async () => {
    const { box, result } = await recoverSample(sample);
    expect(outputOf(result)).toContain('recovered 7168 bytes');
    await expectSettled(box, AFTER);
  });

  test('however it is damaged, is refused or read rightly, and --apply writes nothing wrong', async () => {
    const box = crashBox();
    vi.stubEnv('SDBC_STORE_DIR', box.env.SDBC_STORE_DIR);
    onTestFinished(() => vi.unstubAllEnvs());
    const image = box.path('disk.img');
    const recovers = (stale) =>
      recoverImages([image], { stateDir: box.path('state/sdbc'), stale, onNotice() {} }).then(
        () => true,
        (error) => {
          expect(error.message).toMatch(/(is damaged|written by something else|has shrunk).*sdbc recover/);
          return false;
        },
      );
    const original = loadSample(sample);
    const outcomes = { read: 0, refused: 0 };

    const check = async (mutations) => {
      const store = Buffer.from(original);
      const path = await placeSample(box, store, sample);
      writeFileSync(path, mutations.reduce(mutate, store));
      if (await recovers('refuse')) {
        outcomes.read++;
        await expectContent(image, AFTER);
      } else {
        outcomes.refused++;
        await expectContent(image, BEFORE);
        await recovers('apply');
        const applied = readFileSync(image);
        for (let at = 0; at < AFTER.length; at += 512) {
          if (applied.compare(BEFORE, at, at + 512, at, at + 512) === 0) AFTER.copy(applied, at, at, at + 512);
        }
        expectBytes(applied, AFTER);
      }
      rmSync(path, { force: true });
    };
    const mutations = fc.array(mutationsOf(original, sample), { minLength: 1, maxLength: 2 });
    await fc.assert(fc.asyncProperty(mutations, check), {
      seed: 1,
      numRuns: byLength({ short: 60, long: 150 }),
      endOnFailure: true,
    });
    expect(outcomes.read).toBeGreaterThan(0);
    expect(outcomes.refused).toBeGreaterThan(0);
  });
});

test('a store of a later version is refused', async () => {
  const { box, result } = await recoverSample(SAMPLES[0], (store) => store.writeUInt32LE(3, 8));
  expectRefusal(result, 1, /version 3/, /newer sdbc/);
  await expectContent(box.path('disk.img'), BEFORE);
});

test('a safe store of an earlier boot is removed, not replayed', async () => {
  const { box, result } = await recoverSample(SAMPLES[1], (store) => store.write('another', 32));
  expect(outputOf(result)).toMatch(/earlier boot/);
  await expectSettled(box, BEFORE);
});

test.each([
  ['its witnesses', /written by something else/, (image) => writeFileSync(image, Buffer.alloc(BEFORE.length))],
  ['its grown size', /has shrunk/, (image) => truncateSync(image, 1000 * KIB)],
])('a sample is judged by %s', async (_, cause, change) => {
  const box = crashBox();
  // Without the last record, no data lies in the part that grew.
  const store = loadSample(SAMPLES[2]);
  store.writeUInt32LE(0x46524500, SAMPLES[2].recordsAt + 16 * (store.readUInt32LE(16) - 1) + 12);
  const path = await placeSample(box, store, SAMPLES[2]);
  change(box.path('disk.img'));
  store.writeDoubleLE(Number(statSync(box.path('disk.img'), { bigint: true }).mtimeNs) / 1e6, 4096 + 8);
  writeFileSync(path, store);
  expectRefusal(await box.sdbc('recover', 'disk.img'), 1, cause);
});
