// Makes each change to a store's zeroed ranges a step before which a kill may come, as each change to an entry is.
import { Entry } from '../../dist/cache/store/entry.js';
import { Store } from '../../dist/cache/store/store.js';

const spare = new Entry();

for (const name of ['sealZero', 'unsealZero']) {
  const original = Store.prototype[name];
  Store.prototype[name] = function (...args) {
    spare.clear();
    return original.apply(this, args);
  };
}
