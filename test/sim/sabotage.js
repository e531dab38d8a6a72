// Each of these removes one ordering rule from the product, and returns the function that puts it back.
import { DirtySet } from '../../dist/cache/dirty-set.js';
import { PagePool } from '../../dist/cache/page-pool.js';
import { Pass } from '../../dist/cache/pass.js';
import { Pins } from '../../dist/cache/pins.js';
import { Store } from '../../dist/cache/store/store.js';
import { CachedDisk } from '../../dist/cache/cached-disk.js';
import { MountDisks } from '../../dist/daemon/mount-disks.js';
import { MountTree } from '../../dist/fs/mount-tree.js';
import { Volumes } from '../../dist/fs/volumes.js';
import { AliasedPages } from '../../dist/fuse/aliased-pages.js';
import { FilePages } from '../../dist/fuse/file-pages.js';
import { PageCache } from '../../dist/fuse/page-cache.js';
import { TruncatingOpens } from '../../dist/fuse/truncating-opens.js';
import { Reflection } from '../../dist/mirror/reflection.js';
import { SdbcError } from '../../dist/os/errors.js';
import { Leftover } from '../../dist/recovery/leftover.js';
import { SECTOR_BYTES } from './disk.js';
import { FIRST_SECTORS } from './programs.js';

export function replace(prototype, name, replacement) {
  const original = prototype[name];
  prototype[name] = function (...args) {
    return replacement.call(this, () => original.apply(this, args), ...args);
  };
  return () => (prototype[name] = original);
}

export const singleNodeRules = {
  'a new page is sealed before the old one is unsealed': () =>
    replace(DirtySet.prototype, 'commit', function (commit, block) {
      const { table, store } = this.arena;
      const slot = table.find(this.disk.cd, block);
      if (table.dirty[slot] !== 0) store.unseal(table.page[slot]);
      commit();
    }),
  'a block stays dirty until it is synced': () =>
    replace(Pass.prototype, 'write', async function (write) {
      await write();
      this.forced = true;
    }),
  'a page in transfer is not reused': () => {
    const undo = ['lend', 'endLoan'].map((name) => replace(PagePool.prototype, name, () => {}));
    return () => undo.forEach((step) => step());
  },
  'a leftover is forgotten before the disk takes a new write': () => replace(Leftover.prototype, 'retire', () => {}),
  'a write follows the zeroing beneath it': () => replace(Pass.prototype, 'followsZeros', () => false),
  'a page stays dirty while a range is beneath it': () => replace(DirtySet.prototype, 'liesOverZeros', () => false),
};

/** Each with the story in zeroing.js that its removal must spoil. */
export const zeroRules = {
  'a range is sealed before the pages within it are unsealed': [
    'a mount is killed',
    () =>
      replace(DirtySet.prototype, 'zero', function (zero, range) {
        const { table, store } = this.arena;
        for (const slot of this.slotsIn(range)) if (this.isCovered(slot, range)) store.unseal(table.page[slot]);
        zero();
      }),
  ],
  'a range is unsealed before the pages over it': [
    'a server is killed',
    () =>
      replace(Pins.prototype, 'clean', function (clean, slots) {
        for (const slot of slots) this.arena.store.unseal(this.arena.table.page[slot]);
        clean();
      }),
  ],
  'a leftover forgets its ranges before its pages': [
    'a recovery is killed',
    () =>
      replace(Store.prototype, 'retire', function (retire, cd) {
        for (const page of this.sealedRecords().get(cd)?.pages ?? []) this.unseal(page);
        retire();
      }),
  ],
  'refused data is taken in with its pages first': [
    'a recovery that pins is killed',
    () =>
      replace(CachedDisk.prototype, 'pin', function (pin, { zeros }) {
        for (const range of zeros) this.dirty.zeros.add(range, ++this.dirty.lastTicket);
        pin();
      }),
  ],
  'a range takes the turn of the writes that it replaces': [
    'a write is zeroed while a sync waits for its turn',
    () =>
      replace(DirtySet.prototype, 'ticketFor', function () {
        return ++this.lastTicket;
      }),
  ],
  'a range is pinned when the write that it replaced is refused': [
    'a write is zeroed while the disk refuses it',
    () =>
      replace(Pins.prototype, 'pin', function (pin, blocks, ranges) {
        const { table } = this.arena;
        if (ranges.length > 0 || blocks.some((block) => table.dirty[table.find(this.disk.cd, block)] !== 0)) pin();
      }),
  ],
};

export const mirroredZeroRules = {
  'the peer holds the zeroed ranges': () => replace(Reflection.prototype, 'putZero', () => {}),
  'the peer forgets a range that is durable': () => replace(Reflection.prototype, 'dropZero', () => {}),
};

/** The next server gets the settings as `change` leaves the disk's. */
const changeSettings = (change) =>
  replace(MountDisks.prototype, 'resumeDisks', function (resume, settings) {
    change(settings.volumes[0], settings);
    resume();
  });

const WRONG_DATA = /sector \d+ holds -?\d+, not/;
const NOT_DURABLE = /holds -?\d+ durably/;

/** Each with the violation that its removal must lead to. */
export const mountRules = {
  'every call waits at the gate': [/nothing but a restart/, () => replace(MountTree.prototype, 'gate', () => {})],
  'a failed attach is tried again': [
    /nothing but a restart/,
    () =>
      replace(MountDisks.prototype, 'attempt', function (attempt, volume) {
        return attempt().catch((error) => this.giveUp(volume, error));
      }),
  ],
  'a seek gives ENXIO only at the end': [
    WRONG_DATA,
    () =>
      replace(MountTree.prototype, 'seek', function (seek, node) {
        return this.disk(node).disk.state === 'detached' ? Promise.reject(new SdbcError('ENXIO', 'detached')) : seek();
      }),
  ],
  'a grown size is carried over': [
    /size has fallen/,
    () => changeSettings(({ info }) => (info.sizeBytes = FIRST_SECTORS * SECTOR_BYTES)),
  ],
  'unsynced direct writes are carried over': [
    NOT_DURABLE,
    () =>
      replace(Volumes.prototype, 'relist', (relist, _earlier, resumption) => {
        if (resumption) resumption.hasUnsyncedWrites = false;
        return relist();
      }),
  ],
  'a failed sync is carried over': [NOT_DURABLE, () => changeSettings((volume) => delete volume.failure)],
  'a sync of the mountpoint flushes the disks': [
    NOT_DURABLE,
    () => replace(Volumes.prototype, 'flush', async () => {}),
  ],
  'a truncating open keeps the size': [
    WRONG_DATA,
    () =>
      replace(PageCache.prototype, 'truncate', async function (truncate, node, _handle, sizeBytes) {
        const excessBytes = await truncate();
        return sizeBytes === 0 ? -this.fs.getAttributes(node).sizeBytes : excessBytes;
      }),
  ],
  'a truncation finds the handle of its open': [
    WRONG_DATA,
    () => replace(TruncatingOpens.prototype, 'handleFor', () => 0),
  ],
  'the pages of a skipped range are dropped': [
    WRONG_DATA,
    () => {
      const { write } = MountTree.prototype;
      return replace(MountTree.prototype, 'write', function (_write, ...args) {
        return write.apply(this, args.slice(0, 5));
      });
    },
  ],
  'pages are dropped when a disk comes or goes': [WRONG_DATA, () => replace(Volumes.prototype, 'startDrop', () => {})],
  'a restarted server takes the kernel to hold any page': [
    WRONG_DATA,
    () => replace(FilePages.prototype, 'assumeAnything', () => {}),
  ],
  'pages that are refilled under a buffered write are dropped': [
    WRONG_DATA,
    () => replace(FilePages.prototype, 'mayBeRefilled', () => false),
  ],
};

export const partitionRules = {
  'a change drops the pages of aliases': [WRONG_DATA, () => replace(AliasedPages.prototype, 'drop', async () => {})],
  'msync waits for the drops of its write-backs': [
    WRONG_DATA,
    () => replace(AliasedPages.prototype, 'settled', async () => {}),
  ],
  'one of two writers gives way': [/hang/, () => replace(AliasedPages.prototype, 'givesWay', () => false)],
};
