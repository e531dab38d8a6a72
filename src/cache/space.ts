// Flow control. A disk may fill only a share of what the other disks leave, so one that hangs never takes it all.
import { SdbcError } from '../os/errors.js';
import { BLOCK_BYTES } from '../sd/blocks.js';
import type { PagePool } from './page-pool.js';
import type { PageStore } from './page-store.js';

export type Purpose = 'read' | 'write';

const WRITE_SHARE = 7 / 8;
const READ_SHARE = 15 / 16;
const BACKGROUND_FLUSH_SHARE = 1 / 2;

interface Waiter {
  readonly pages: number;
  readonly grant: () => void;
  readonly refuse: (error: SdbcError) => void;
}

/** One disk's pages that cannot be evicted. */
export class Account {
  /** Dirty, or held by a buffer. A page that is both counts twice, which errs on the safe side. */
  used = 0;
  /** Those of them that waiting will not free: pinned, or held by a buffer that is not BRIEF. */
  stuck = 0;
  readonly readers: Waiter[] = [];
  readonly writers: Waiter[] = [];

  constructor(
    /** Asks the disk's flusher to see whether there is work. */
    readonly nudge: () => void,
  ) {}

  queue(purpose: Purpose): Waiter[] {
    return purpose === 'read' ? this.readers : this.writers;
  }
}

export class Space {
  private used = 0;
  private stuck = 0;
  dirtyPages = 0;
  private dirtyLimit = Infinity;
  private readonly accounts = new Set<Account>();
  private readonly waiting = new Set<Account>();

  constructor(
    private readonly store: PageStore,
    private readonly pool: PagePool,
  ) {}

  get capacity(): number {
    return this.store.usablePages;
  }

  /** Pages that are free or can be evicted, at least. */
  get available(): number {
    return this.capacity - this.used - this.pool.lingering;
  }

  /** Whether dirty data should be written without waiting for it to age. */
  get pressed(): boolean {
    return this.waiting.size > 0 || this.dirtyPages > Math.min(this.capacity, this.dirtyLimit) * BACKGROUND_FLUSH_SHARE;
  }

  /** A peer with a smaller cache holds no more than this many pages for us. */
  limitDirty(pages = Infinity): void {
    this.dirtyLimit = pages;
    this.wake();
  }

  open(nudge: () => void): Account {
    const account = new Account(nudge);
    this.accounts.add(account);
    return account;
  }

  close(account: Account, error: SdbcError): void {
    this.refuse(account, 'read', error);
    this.refuse(account, 'write', error);
    this.accounts.delete(account);
  }

  /** Negative numbers give pages back; `wake` must follow. */
  charge(account: Account, usedPages: number, stuckPages: number): void {
    account.used += usedPages;
    account.stuck += stuckPages;
    this.used += usedPages;
    this.stuck += stuckPages;
  }

  chargeBuffer(account: Account, pages: number, brief: boolean): void {
    this.charge(account, pages, brief ? 0 : pages);
  }

  admitsNow(account: Account, pages: number, purpose: Purpose): boolean {
    return account.queue(purpose).length === 0 && this.fits(account, pages, purpose);
  }

  isHopeless(pages: number): boolean {
    return pages > this.capacity - this.stuck;
  }

  /** Calls `take` in the very tick in which there is room. E2BIG if waiting cannot make any. */
  whenRoom(account: Account, pages: number, purpose: Purpose, take: () => void): Promise<void> {
    return new Promise((resolve, refuse) => {
      const grant = (): void => {
        take();
        resolve();
      };
      const firstToWait = this.waiting.size === 0;
      account.queue(purpose).push({ pages, grant, refuse });
      this.waiting.add(account);
      this.serve(account, purpose);
      if (firstToWait && this.waiting.size > 0) for (const other of this.accounts) other.nudge();
    });
  }

  wake(): void {
    if (this.waiting.size === 0) return;
    for (const account of this.waiting) {
      this.serve(account, 'read');
      this.serve(account, 'write');
    }
  }

  refuse(account: Account, purpose: Purpose, error: SdbcError): void {
    for (const waiter of account.queue(purpose).splice(0)) waiter.refuse(error);
    this.serve(account, purpose);
  }

  private serve(account: Account, purpose: Purpose): void {
    const queue = account.queue(purpose);
    while (queue.length > 0) {
      const { pages, grant, refuse } = queue[0];
      const fits = this.fits(account, pages, purpose);
      if (!fits && !this.isHopeless(pages)) break;
      queue.shift();
      if (fits) grant();
      else refuse(tooBig(pages));
    }
    if (account.readers.length + account.writers.length === 0) this.waiting.delete(account);
  }

  private fits(account: Account, pages: number, purpose: Purpose): boolean {
    const { available } = this;
    if (pages > available) return false;
    const nothingToWaitFor = account.used === account.stuck;
    const share = purpose === 'read' ? READ_SHARE : WRITE_SHARE;
    const room = purpose === 'read' ? available : Math.min(available, this.dirtyLimit - this.used);
    return nothingToWaitFor || account.used + pages <= (account.used + room) * share;
  }
}

export function tooBig(pages: number): SdbcError {
  const message = `the cache has no room for ${pages * BLOCK_BYTES} bytes now; ask for less, or free some buffers`;
  return new SdbcError('E2BIG', message);
}
