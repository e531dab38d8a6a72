import { writeFileSync } from 'node:fs';
import { expect, onTestFinished, test, vi } from 'vitest';
import { recoverImages } from '../../src/daemon/recover.js';
import { expectContent, KIB, patched } from '../support/bytes.js';
import { outputOf } from '../support/run.js';
import { crashBox, expectSettled, mountFaulty, OLD, PATCH, PATCH_AT, restartServer, writeUnflushed } from './rig.js';
import { AFTER, BEFORE, loadSample, placeSample } from './samples.js';

/** It has the sectors of the other samples, over two zeroed ranges. */
const SAMPLE = { name: 'saved-v2', saved: true };
const ZEROED_FBAS = [
  [5, 9],
  [11, 13],
  [14, 16],
  [1001, 1101],
];
const ZERO_COUNT_AT = 104;
const ZERO_RECORDS_AT = 16384;

test('a hole that has not reached the image outlives a restart and a kill, beneath what was written over it', async () => {
  const box = crashBox();
  const mount = await mountFaulty(box);
  await mount.set('dev/disk.img/faults', 'hang');
  // fallocate(1) would wait for a sync.
  await box.sh(`perl -e 'open F, "+<", "mnt/disk.img"; truncate F, 100 * 1024; truncate F, 700 * 1024 or die'`);
  await writeUnflushed(mount);
  const expected = patched(Buffer.from(OLD).fill(0, 100 * KIB, 700 * KIB), PATCH, PATCH_AT);
  await restartServer(mount);
  await mount.kill();
  outputOf(await box.sdbc('recover', 'disk.img'));
  await expectSettled(box, expected);
});

test('the sample of version 2 is recovered, and is refused if any byte of its zeroed ranges is damaged', async () => {
  const box = crashBox();
  vi.stubEnv('SDBC_STORE_DIR', box.env.SDBC_STORE_DIR);
  onTestFinished(() => vi.unstubAllEnvs());
  const image = box.path('disk.img');
  const recover = () => recoverImages([image], { stateDir: box.path('state/sdbc'), stale: 'refuse', onNotice() {} });
  const store = loadSample(SAMPLE);
  const path = await placeSample(box, store, SAMPLE);
  const offsets = (from, length) => Array.from({ length }, (_, index) => from + index);
  for (const at of [...offsets(ZERO_COUNT_AT, 8), ...offsets(ZERO_RECORDS_AT, 24)]) {
    writeFileSync(path, patched(store, Buffer.of(store[at] ^ 1), at));
    await expect(recover()).rejects.toThrow(/is damaged/);
  }
  await expectContent(image, BEFORE);

  writeFileSync(path, store);
  await recover();
  await expectSettled(
    box,
    ZEROED_FBAS.reduce((bytes, [from, to]) => bytes.fill(0, from * 512, to * 512), Buffer.from(AFTER)),
  );
});
