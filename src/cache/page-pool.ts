import type { PageStore } from './page-store.js';

export const NO_PAGE = -1;

const FREED_WHILE_LENT = 0x8000;

/** Hands out pages. One that is lent to a disk transfer is not reused until the transfer has ended. */
export class PagePool {
  private readonly freePages: Int32Array;
  private freeCount = 0;
  /** Pages from here on have never been used, so a large cache starts as fast as a small one. */
  private untouched = 0;
  private readonly loans: Uint16Array;
  /** Pages that only a loan keeps from being free. */
  lingering = 0;
  loanCount = 0;

  /** `inUse` are the pages that an earlier server left dirty. */
  constructor(
    private readonly store: PageStore,
    inUse: readonly number[],
  ) {
    this.freePages = new Int32Array(store.pageCount);
    this.loans = new Uint16Array(store.pageCount);
    for (const page of Int32Array.from(inUse).sort()) {
      while (this.untouched < page) this.freePages[this.freeCount++] = this.untouched++;
      this.untouched++;
    }
  }

  take(): number {
    if (this.freeCount > 0) return this.freePages[--this.freeCount];
    return this.untouched < this.store.usablePages ? this.untouched++ : NO_PAGE;
  }

  free(page: number): void {
    if (this.loans[page] === 0) {
      this.freePages[this.freeCount++] = page;
    } else {
      this.loans[page] |= FREED_WHILE_LENT;
      this.lingering++;
    }
  }

  isLent(page: number): boolean {
    return this.loans[page] !== 0;
  }

  lend(page: number): void {
    this.loans[page]++;
    this.loanCount++;
  }

  endLoan(page: number): void {
    this.loanCount--;
    if (--this.loans[page] !== FREED_WHILE_LENT) return;
    this.loans[page] = 0;
    this.lingering--;
    this.free(page);
  }
}
