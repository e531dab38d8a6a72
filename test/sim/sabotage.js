// Each of these removes one ordering rule from the product, and returns the function that puts it back.
import { DirtySet } from '../../dist/cache/dirty-set.js';
import { PagePool } from '../../dist/cache/page-pool.js';
import { Pass } from '../../dist/cache/pass.js';
import { Leftover } from '../../dist/recovery/leftover.js';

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
};
