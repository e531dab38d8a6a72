import { MAX_DISKS } from '../sd/limits.js';

/** The index of a cached block in the table's arrays. */
export type Slot = number & { readonly brand: 'slot' };
/** Zero, so that freshly allocated arrays are empty without being touched. */
export const NO_SLOT = 0 as Slot;

export function hashBlock(cd: number, block: number): number {
  // Sixteen neighbouring blocks share a cache line of buckets.
  const group = Math.floor(block / 16);
  const mixed = Math.imul(group ^ Math.imul(cd + Math.floor(group / 2 ** 32) * MAX_DISKS, 0x85ebca6b), 0x9e3779b1);
  return ((mixed ^ (mixed >>> 15)) << 4) | (block & 15);
}

/** Finds the slot of a disk's block. A slot keeps its number when a write gives it a new page. */
export class BlockTable {
  readonly cd: Uint16Array;
  readonly block: Float64Array;
  readonly page: Int32Array;
  // Masks of FBAs. Each is within the one before it; `pinnable` is within `dirty`.
  readonly valid: Uint8Array;
  readonly dirty: Uint8Array;
  readonly pinned: Uint8Array;
  readonly pinnable: Uint8Array;

  private readonly slotByPage: Int32Array;
  private readonly buckets: Int32Array;
  /** The next slot in the same bucket, or in the free list. */
  private readonly chain: Int32Array;
  private firstFree = NO_SLOT;
  private untouched = 1;
  private readonly countByCd = new Int32Array(MAX_DISKS);

  constructor(pageCount: number) {
    const length = pageCount + 1;
    this.cd = new Uint16Array(length);
    this.block = new Float64Array(length);
    this.page = new Int32Array(length);
    this.valid = new Uint8Array(length);
    this.dirty = new Uint8Array(length);
    this.pinned = new Uint8Array(length);
    this.pinnable = new Uint8Array(length);
    this.slotByPage = new Int32Array(pageCount);
    this.chain = new Int32Array(length);
    this.buckets = new Int32Array(2 ** Math.ceil(Math.log2(pageCount * 2)));
  }

  find(cd: number, block: number): Slot {
    let slot = this.buckets[this.bucketOf(cd, block)];
    while (slot !== NO_SLOT && (this.block[slot] !== block || this.cd[slot] !== cd)) slot = this.chain[slot];
    return slot as Slot;
  }

  slotOf(page: number): Slot {
    return this.slotByPage[page] as Slot;
  }

  insert(cd: number, block: number, page: number): Slot {
    let slot = this.firstFree;
    if (slot === NO_SLOT) slot = this.untouched++ as Slot;
    else this.firstFree = this.chain[slot] as Slot;
    const bucket = this.bucketOf(cd, block);
    this.chain[slot] = this.buckets[bucket];
    this.buckets[bucket] = slot;
    this.cd[slot] = cd;
    this.block[slot] = block;
    this.setPage(slot, page);
    this.countByCd[cd]++;
    return slot;
  }

  setPage(slot: Slot, page: number): void {
    this.page[slot] = page;
    this.slotByPage[page] = slot;
  }

  remove(slot: Slot): void {
    const bucket = this.bucketOf(this.cd[slot], this.block[slot]);
    let before = this.buckets[bucket];
    if (before === slot) {
      this.buckets[bucket] = this.chain[slot];
    } else {
      while (this.chain[before] !== slot) before = this.chain[before];
      this.chain[before] = this.chain[slot];
    }
    this.countByCd[this.cd[slot]]--;
    this.block[slot] = -1;
    this.valid[slot] = this.dirty[slot] = this.pinned[slot] = this.pinnable[slot] = 0;
    this.chain[slot] = this.firstFree;
    this.firstFree = slot;
  }

  /** A disk's slots within a range of any length, in no particular order. */
  slotsIn(cd: number, firstBlock = 0, lastBlock = Infinity): Slot[] {
    const slots: Slot[] = [];
    const most = this.countByCd[cd];
    if (lastBlock - firstBlock < this.untouched) {
      for (let block = firstBlock; block <= lastBlock && slots.length < most; block++) {
        const slot = this.find(cd, block);
        if (slot !== NO_SLOT) slots.push(slot);
      }
    } else {
      for (let slot = 1; slot < this.untouched && slots.length < most; slot++) {
        const block = this.block[slot];
        if (this.cd[slot] === cd && block >= firstBlock && block <= lastBlock) slots.push(slot as Slot);
      }
    }
    return slots;
  }

  inBlockOrder(slots: Slot[]): Slot[] {
    return slots.sort((a, b) => this.block[a] - this.block[b]);
  }

  private bucketOf(cd: number, block: number): number {
    return hashBlock(cd, block) & (this.buckets.length - 1);
  }
}
