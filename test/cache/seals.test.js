import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { beginStore, destroy } from '../../src/cache/store/place.js';
import { Store } from '../../src/cache/store/store.js';

/** A store that has sealed enough pages to put their checksums off. */
function busyStore() {
  const directory = mkdtempSync(join(tmpdir(), 'sdbc-seals-'));
  const header = { saved: false, pageCount: 4, entryCount: 1, createdMs: 0, bootId: '', mountpointCrc: 0 };
  const file = beginStore(directory, '', header, 4);
  const store = new Store(file.fd);
  onTestFinished(() => {
    store.unmap();
    destroy(file);
    rmSync(directory, { recursive: true });
  });
  store.extend(4);
  store.entry(0).write({ identity: 'disk', location: 'disk', sizeBytes: 1 << 20 });
  for (let count = 0; count < 5000; count++) store.seal(0, 0, 1, 0xff);
  store.unseal(0);
  return store;
}

test('a page is recovered before its data is summed, and is checked from the next microtask on', async () => {
  const store = busyStore();
  store.seal(1, 0, 7, 0x0f);
  expect(store.survey(0)).toEqual({ pages: [{ page: 1, block: 7, mask: 0x0f }], zeros: [], spares: [], damaged: 0 });
  await Promise.resolve();
  expect(store.survey(0).damaged).toBe(0);
  store.memory.page(1)[100] ^= 1;
  expect(store.survey(0)).toEqual({ pages: [], zeros: [], spares: [], damaged: 1 });
});

test('a page that is freed or reused before it is summed gets no seal of its past', () => {
  const store = busyStore();
  store.seal(1, 0, 7, 0xff);
  store.seal(2, 0, 8, 0xff);
  store.unseal(1);
  store.unseal(2);
  store.memory.page(2).fill(9);
  store.seal(2, 0, 9, 0x01);
  store.completeSeals();
  expect(store.survey(0)).toEqual({ pages: [{ page: 2, block: 9, mask: 0x01 }], zeros: [], spares: [], damaged: 0 });
});
