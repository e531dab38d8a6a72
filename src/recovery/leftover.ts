import { removeFile, syncDirectoryOf } from '../os/files.js';
import type { Entry } from '../cache/store/entry.js';
import type { Store } from '../cache/store/store.js';

/** One disk's data in a store that has no living owner: a killed mount's safe store, or saved pinned data. */
export class Leftover {
  readonly entry: Entry;
  /** A write that timed out may still read the data or change the fingerprint, so the mapping has to stay. */
  inUse = false;

  constructor(
    readonly path: string,
    readonly store: Store,
    readonly cd: number,
  ) {
    this.entry = store.entry(cd);
  }

  /** The data is durable elsewhere, or given up. This must be complete before the disk takes any new write. */
  retire(): void {
    this.store.retire(this.cd);
    if (this.store.header.saved) this.store.sync();
    if (this.store.isSpent || this.store.descriptors().length === 0) {
      try {
        removeFile(this.path);
        if (this.store.header.saved) syncDirectoryOf(this.path);
      } catch {
        // What is left is empty, and the next search removes it.
      }
    }
  }

  /** Leaves the data where it is. */
  close(): void {
    if (this.store.header.saved) this.store.sync();
    if (!this.inUse) this.store.unmap();
  }
}
