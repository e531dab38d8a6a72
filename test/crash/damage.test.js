import { readFileSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { decodeHeader, HEADER_BYTES, layoutOf } from '../../src/cache/store/format.js';
import { expectContent, KIB, patched } from '../support/bytes.js';
import { expectRefusal } from '../support/run.js';
import { crashBox, deadMount, expectSettled, NEW, OLD, runPrinted } from './rig.js';

/** A block in the middle of the patch. */
const BLOCK_AT = 256 * KIB;
const BLOCK_BYTES = 4 * KIB;

function flipped(bytes, offset) {
  return patched(bytes, [bytes[offset] ^ 1], offset);
}

function pageAt(store) {
  return store.indexOf(NEW.subarray(BLOCK_AT, BLOCK_AT + BLOCK_BYTES));
}

function recordAt(store) {
  const { recordsAt, pagesAt } = layoutOf(decodeHeader(store, store.length));
  return recordsAt + ((pageAt(store) - pagesAt) / BLOCK_BYTES) * 16;
}

/** Damages a dead mount's store, and returns the refusal of `sdbc unmount`. */
async function refusalAfter(box, damage) {
  const { safeStore } = await deadMount(box);
  writeFileSync(safeStore, damage(readFileSync(safeStore)));
  expectRefusal(await box.sdbc('unmount', 'mnt'), 1, /damaged/, safeStore);
  const refusal = await box.sdbc('mount', 'disk.img', 'mnt');
  expectRefusal(refusal, 1, /damaged/, safeStore);
  expect(box.isMounted()).toBe(false);
  await expectContent(box.path('disk.img'), OLD);
  return refusal;
}

test.each([
  ['a damaged header', (store) => flipped(store, 16)],
  ['a damaged table of disks', (store) => flipped(store, HEADER_BYTES + 260)],
  ['its end cut off', (store) => store.subarray(0, -1)],
])('a store with %s is reported, and can only be discarded', async (_, damage) => {
  const box = crashBox();
  const refusal = await refusalAfter(box, damage);
  expectRefusal(await box.sdbc('recover', '--apply', 'disk.img'), 1, /damaged/);
  await runPrinted(box, refusal, '--discard');
  await expectSettled(box, OLD);
});

test.each([
  ['a damaged record', (store) => flipped(store, recordAt(store))],
  ['one wrong byte of data', (store) => flipped(store, pageAt(store) + 1000)],
])('a store with %s is reported, and --apply writes only the other blocks', async (_, damage) => {
  const box = crashBox();
  await runPrinted(box, await refusalAfter(box, damage), '--apply');
  await expectSettled(box, patched(NEW, OLD.subarray(BLOCK_AT, BLOCK_AT + BLOCK_BYTES), BLOCK_AT));
});
