import { closeSync, fsyncSync } from 'node:fs';
import { syncDirectoryOf } from '../os/files.js';

import type { DirtyData } from '../sd/blocks.js';
import type { Entry } from '../cache/store/entry.js';
import { Leftover } from './leftover.js';
import { beginStore, destroy, publish } from '../cache/store/place.js';
import { Store } from '../cache/store/store.js';

/** Saves a disk's dirty data durably, as a store of its own. `describe` writes its entry. */
export function saveData(
  stateDir: string,
  location: string,
  { blocks, zeros }: DirtyData,
  describe: (entry: Entry) => void,
): Leftover {
  const header = {
    saved: true,
    pageCount: blocks.length,
    entryCount: 1,
    zeroCount: zeros.length,
    createdMs: Date.now(),
    bootId: '',
    mountpointCrc: 0,
  };
  let file = beginStore(stateDir, location, header, blocks.length);
  try {
    const store = new Store(file.fd);
    store.extend(blocks.length);
    describe(store.entry(0));
    blocks.forEach(({ block, mask, data }, page) => {
      store.memory.page(page).set(data);
      store.seal(page, 0, block, mask);
    });
    zeros.forEach((range, record) => store.sealZero(0, { ...range, record }));
    store.sync();
    fsyncSync(file.fd);
    file = publish(file);
    syncDirectoryOf(file.path);
    closeSync(file.fd);
    return new Leftover(file.path, store, 0);
  } catch (error) {
    destroy(file);
    throw error;
  }
}
