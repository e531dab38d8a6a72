import { NO_SLOT, type Slot } from './block-table.js';

/** The links that all lists share: a slot is in one list at most. */
export class SlotLinks {
  readonly previous: Int32Array;
  readonly next: Int32Array;

  constructor(pageCount: number) {
    this.previous = new Int32Array(pageCount + 1);
    this.next = new Int32Array(pageCount + 1);
  }
}

/** First in, first out, with removal from the middle. */
export class SlotList {
  first = NO_SLOT;
  private last = NO_SLOT;
  length = 0;

  constructor(private readonly links: SlotLinks) {}

  push(slot: Slot): void {
    this.links.previous[slot] = this.last;
    this.links.next[slot] = NO_SLOT;
    if (this.last === NO_SLOT) this.first = slot;
    else this.links.next[this.last] = slot;
    this.last = slot;
    this.length++;
  }

  remove(slot: Slot): void {
    const previous = this.links.previous[slot] as Slot;
    const next = this.links.next[slot] as Slot;
    if (previous === NO_SLOT) this.first = next;
    else this.links.next[previous] = next;
    if (next === NO_SLOT) this.last = previous;
    else this.links.previous[next] = previous;
    this.length--;
  }
}
