// Flow control. A disk may fill only a share of what the other disks leave, so one that hangs never takes it all.
import { SdbcError } from '../os/errors.js';
import type { PagePool } from './page-pool.js';
import type { PageStore } from './page-store.js';
import type { Replacement } from './replacement.js';

/** `stream` is a sequential write. `reserved` is for pages that a buffer has been charged for already. */
export type Purpose = 'read' | 'write' | 'stream' | 'reserved';

const PURPOSES = ['reserved', 'read', 'write', 'stream'] as const;
const READ_SHARE = 15 / 16;
const WRITE_SHARE = 7 / 8;
/** A stream of writes evicts blocks that have proved their worth only to get this much. */
const STREAM_SHARE = 1 / 4;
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
  /** Those of them that waiting will not free: pinned, or held by a buffer that is not brief. */
  stuck = 0;
  pinned = 0;
  /** Pages that reads which timed out still have. They count towards this disk's share. */
  abandoned = 0;
  readonly queues: Record<Purpose, Waiter[]> = { read: [], write: [], stream: [], reserved: [] };

  constructor(
    /** Asks the disk's flusher to see whether there is work. */
    readonly nudge: () => void,
  ) {}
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
    private readonly replacement: Replacement,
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
    for (const purpose of PURPOSES) this.refuse(account, purpose, error);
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

  chargePinned(account: Account, pages: number): void {
    account.pinned += pages;
    this.charge(account, 0, pages);
  }

  /** How much of its share a disk has used, from 0 to 1 or a little over. */
  fillOf(account: Account, purpose: Purpose): number {
    return account.used / Math.max(this.shareOf(account.used, this.available, purpose), 1);
  }

  /** Fails the writes that wait. */
  refuseWrites(account: Account, error: SdbcError): void {
    for (const purpose of PURPOSES) if (purpose !== 'read') this.refuse(account, purpose, error);
  }

  admitsNow(account: Account, pages: number, purpose: Purpose): boolean {
    return account.queues[purpose].length === 0 && this.fits(account, pages, purpose, account.used, this.available);
  }

  /** Whether it would not fit even if all the data that can be written were, and every brief buffer freed. */
  isHopeless(account: Account, pages: number, purpose: Purpose): boolean {
    const kind = purpose === 'stream' ? 'write' : purpose;
    return !this.fits(account, pages, kind, account.stuck, this.capacity - this.stuck - account.abandoned);
  }

  /** Calls `take` in the very tick in which there is room. E2BIG if waiting cannot make any. */
  whenRoom(account: Account, pages: number, purpose: Purpose, take: () => void): Promise<void> {
    return new Promise((resolve, refuse) => {
      const grant = (): void => {
        take();
        resolve();
      };
      const firstToWait = this.waiting.size === 0;
      account.queues[purpose].push({ pages, grant, refuse });
      this.waiting.add(account);
      this.serve(account, purpose);
      if (firstToWait && this.waiting.size > 0) for (const other of this.accounts) other.nudge();
    });
  }

  wake(): void {
    if (this.waiting.size === 0) return;
    for (const account of this.waiting) for (const purpose of PURPOSES) this.serve(account, purpose);
  }

  private refuse(account: Account, purpose: Purpose, error: SdbcError): void {
    for (const waiter of account.queues[purpose].splice(0)) waiter.refuse(error);
    this.serve(account, purpose);
  }

  private serve(account: Account, purpose: Purpose): void {
    const { queues } = account;
    while (queues[purpose].length > 0) {
      const { pages, grant, refuse } = queues[purpose][0];
      const fits = this.fits(account, pages, purpose, account.used, this.available);
      if (!fits && !this.isHopeless(account, pages, purpose)) break;
      queues[purpose].shift();
      if (fits) grant();
      else refuse(tooBig());
    }
    if (PURPOSES.every((any) => queues[any].length === 0)) this.waiting.delete(account);
  }

  private fits(account: Account, pages: number, purpose: Purpose, used: number, available: number): boolean {
    if (pages > available) return false;
    const own = used + account.abandoned;
    // A disk's only buffer may have all that there is.
    if (purpose === 'reserved' || own === account.pinned) return true;
    return own + pages <= this.shareOf(own, available, purpose);
  }

  private shareOf(own: number, available: number, purpose: Purpose): number {
    if (purpose === 'read') return (own + available) * READ_SHARE;
    const { capacity } = this;
    const room = own + Math.min(available, this.dirtyLimit - (capacity - available));
    if (purpose === 'write') return room * WRITE_SHARE;
    return Math.min(room, Math.max(room - this.replacement.hotCount, capacity * STREAM_SHARE)) * WRITE_SHARE;
  }
}

export function tooBig(): SdbcError {
  return new SdbcError('E2BIG', 'the cache has no room for that now; ask for less, or free some buffers');
}
