/** A claim on a range of blocks. It is embedded in a handle, so that locking allocates nothing. */
export class RangeLock {
  firstBlock = 0;
  lastBlock = 0;
  /** Whether its holder lets go without being asked. */
  brief = true;
  /** Earlier claims, granted or not, that overlap this one. */
  blockers = 0;
  onGranted: (() => void) | undefined;
  watchers: (() => void)[] | undefined;
  previous: RangeLock | undefined;
  next: RangeLock | undefined;

  overlaps(firstBlock: number, lastBlock: number): boolean {
    return this.firstBlock <= lastBlock && firstBlock <= this.lastBlock;
  }
}

/**
 * Exclusive locks on one disk. A claim waits for exactly the earlier claims that overlap it, so none starves,
 * and since a range is granted whole, waiters cannot deadlock one another.
 */
export class RangeLocks {
  private last: RangeLock | undefined;
  /** Rises whenever a claim ends: a sign of life. */
  released = 0;

  isFree(firstBlock: number, lastBlock: number): boolean {
    for (let lock = this.last; lock; lock = lock.previous) if (lock.overlaps(firstBlock, lastBlock)) return false;
    return true;
  }

  allBrief(): boolean {
    for (let lock = this.last; lock; lock = lock.previous) if (!lock.brief) return false;
    return true;
  }

  /** Resolves when the claims that exist now have ended. It holds nobody up. */
  async presentEnded(): Promise<void> {
    const ends: Promise<void>[] = [];
    for (let lock = this.last; lock; lock = lock.previous) {
      const watchers = (lock.watchers ??= []);
      ends.push(new Promise((resolve) => watchers.push(resolve)));
    }
    await Promise.all(ends);
  }

  /** Queues the claim, and says whether it is granted at once. If not, wait for `granted`. */
  claim(lock: RangeLock, firstBlock: number, lastBlock: number): boolean {
    lock.firstBlock = firstBlock;
    lock.lastBlock = lastBlock;
    lock.blockers = 0;
    for (let earlier = this.last; earlier; earlier = earlier.previous) {
      if (earlier.overlaps(firstBlock, lastBlock)) lock.blockers++;
    }
    lock.previous = this.last;
    if (this.last) this.last.next = lock;
    this.last = lock;
    return lock.blockers === 0;
  }

  granted(lock: RangeLock): Promise<void> {
    return lock.blockers === 0 ? Promise.resolve() : new Promise((resolve) => (lock.onGranted = resolve));
  }

  /** Ends a claim, granted or still waiting. */
  release(lock: RangeLock): void {
    for (let later = lock.next; later; later = later.next) {
      if (later.overlaps(lock.firstBlock, lock.lastBlock) && --later.blockers === 0) later.onGranted?.();
    }
    if (lock.previous) lock.previous.next = lock.next;
    if (lock.next) lock.next.previous = lock.previous;
    else this.last = lock.previous;
    if (lock.watchers) for (const ended of lock.watchers) ended();
    lock.previous = lock.next = lock.onGranted = lock.watchers = undefined;
    this.released++;
  }

  async holding<Result>(firstBlock: number, lastBlock: number, action: () => Promise<Result>): Promise<Result> {
    const lock = new RangeLock();
    if (!this.claim(lock, firstBlock, lastBlock)) await this.granted(lock);
    try {
      return await action();
    } finally {
      this.release(lock);
    }
  }
}
