import { closeSync, fstatSync } from 'node:fs';
import type { Clock, Timer } from '../../os/clock.js';
import { messageOf, quote, SdbcError } from '../../os/errors.js';
import { removeFile } from '../../os/files.js';
import { faultIn, reserve, reserveSync } from '../../os/reserve.js';
import { BLOCK_BYTES } from '../../sd/blocks.js';
import type { Sealed } from '../page-store.js';
import { layoutOf } from './format.js';
import { FEWEST_PAGES, FIRST_PAGES, type StoreFile } from './place.js';
import { Store } from './store.js';

const GROWTH_PAGES = 16384;
const WATCH_INTERVAL_MS = 500;

/** The safe store that this process's cache lives in. */
export class OwnStore {
  readonly store: Store;
  private watch: Timer | undefined;
  private growing: Promise<void> | undefined;
  private closed = false;
  private readonly isNew: boolean;

  /** With `startsSmall`, it waits for no reservation, and has the fewest pages until it has grown. */
  constructor(
    readonly file: StoreFile,
    startsSmall = false,
  ) {
    this.store = new Store(file.fd);
    this.isNew = this.store.usablePages === 0;
    if (!this.isNew) return;
    const { pageCount, header } = this.store;
    this.store.extend(Math.min(pageCount, FEWEST_PAGES));
    if (startsSmall || pageCount <= FEWEST_PAGES) return;
    try {
      const pages = Math.min(pageCount, FIRST_PAGES);
      const offset = layoutOf(header).pagesAt + FEWEST_PAGES * BLOCK_BYTES;
      reserveSync(file.fd, offset, (pages - FEWEST_PAGES) * BLOCK_BYTES);
      this.store.extend(pages);
    } catch {
      // `grow` takes what there is, and reports the rest.
    }
  }

  /** The dirty data of the server that used this store before, by descriptor. */
  inheritance(): Map<number, Sealed> {
    const inheritance = new Map<number, Sealed>();
    if (this.isNew) return inheritance;
    const sealed = this.store.sealedRecords();
    for (const cd of sealed.keys()) {
      // The store has been in use without a break, and reading all of its data would lengthen the pause.
      const { pages, zeros, spares, damaged } = this.store.survey(cd, sealed, false);
      if (damaged > 0)
        throw new SdbcError(
          'EIO',
          `the safe store ${quote(this.file.path)} is damaged; run sdbc recover on its images`,
        );
      for (const page of spares) this.store.unseal(page);
      inheritance.set(cd, { pages, zeros });
    }
    // Replies come straight from these pages, and one that must be faulted in fails if the server is killed just then.
    const lastPage = [...sealed.values()].reduce((last, { pages }) => Math.max(last, pages.at(-1) ?? -1), -1);
    void faultIn(this.store.memory.address, (lastPage + 1) * BLOCK_BYTES);
    return inheritance;
  }

  /** Reserves the rest of the store step by step, once. Resolves when it is as large as it will get. */
  grow(onGrown: () => void, warn: (message: string) => void): Promise<void> {
    const { store } = this;
    const steps = async (): Promise<void> => {
      while (store.usablePages < store.pageCount && !this.closed) {
        // Small steps at first, which stay ahead of a reader who has only just begun.
        const pages = Math.min(GROWTH_PAGES, Math.ceil(store.usablePages / 2), store.pageCount - store.usablePages);
        const offset = layoutOf(store.header).pagesAt + store.usablePages * BLOCK_BYTES;
        await reserve(this.file.fd, offset, pages * BLOCK_BYTES);
        if (this.closed) return;
        store.extend(store.usablePages + pages);
        onGrown();
      }
    };
    return (this.growing ??= steps().catch((error) => {
      warn(`the cache is only ${store.usablePages * BLOCK_BYTES} bytes: ${messageOf(error)}`);
    }));
  }

  /** systemd may clear a user's /dev/shm at logout. The mapping lives on, but no recovery could find it. */
  onceRemoved(clock: Clock, action: () => void): void {
    if (fstatSync(this.file.fd).nlink === 0) action();
    else this.watch = clock.after(WATCH_INTERVAL_MS, () => this.onceRemoved(clock, action), true);
  }

  /** Removes the file, unless it is still the only keeper of some disk's data. */
  async close(): Promise<void> {
    this.closed = true;
    this.watch?.cancel();
    await this.growing;
    if (this.store.descriptors().length === 0) removeFile(this.file.path);
    closeSync(this.file.fd);
  }
}
