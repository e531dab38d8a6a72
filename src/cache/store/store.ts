import { fstatSync, readSync } from 'node:fs';
import { blankMemory, mapMemory, syncMemory, unmapMemory, viewMemory } from '../../os/memory.js';
import { BLOCK_BYTES, type DirtyData, type RecordedZero } from '../../sd/blocks.js';
import { PageMemory } from '../../sd/page-memory.js';
import { unionOf } from '../../sd/ranges.js';
import type { PageStore, Sealed, SealedPage } from '../page-store.js';
import { provisionalSealOf, sealOf } from './checksum.js';
import { Entry } from './entry.js';
import {
  CLOSING_AT,
  decodeHeader,
  ENTRY_BYTES,
  FREE_SEAL,
  HEADER_BYTES,
  layoutOf,
  OWES_SYNC_AT,
  USABLE_AT,
  type StoreHeader,
} from './format.js';
import { ZeroRecords } from './zero-records.js';

const PAGE_WORDS = BLOCK_BYTES / 8;
const MAX_PROVISIONAL = 256;
const VIEW_SHIFT = 18;
const VIEW_PAGES = 1 << VIEW_SHIFT;

/** One disk's records that are not free. */
interface Records {
  readonly pages: number[];
  readonly zeros: RecordedZero[];
}

export interface Survey extends Sealed {
  /** One for each dirty block. */
  readonly pages: SealedPage[];
  /** Second pages of a block, from a write that a kill cut short. */
  readonly spares: number[];
  /** Records that fail their checks, and may be this disk's. */
  readonly damaged: number;
}

/** A store file, mapped. See format.ts. */
export class Store implements PageStore {
  readonly header: StoreHeader;
  readonly memory: PageMemory;
  readonly pageCount: number;
  readonly zeroCount: number;
  usablePages: number;
  private readonly address: number;
  private readonly totalBytes: number;
  private readonly metadata: ArrayBuffer;
  private readonly headerWords: Int32Array;
  private readonly entryWords: Int32Array;
  private readonly records: Int32Array;
  private readonly zeroRecords: ZeroRecords;
  private readonly words: BigInt64Array[] = [];

  private readonly provisional = new Int32Array(MAX_PROVISIONAL);
  private provisionalCount = 0;
  /** Until the checksum has been compiled it takes milliseconds, and no seal should stay provisional for that long. */
  private pagesUntilWarm = 4096;
  private completionQueued = false;
  private readonly completeLater = (): void => {
    this.completionQueued = false;
    this.completeSeals();
  };

  /** Throws UnreadableStore. The descriptor is not needed afterwards. */
  constructor(fd: number) {
    const start = Buffer.alloc(HEADER_BYTES);
    this.header = decodeHeader(start.subarray(0, readSync(fd, start, 0, HEADER_BYTES, 0)), fstatSync(fd).size);
    const { recordsAt, zerosAt, pagesAt, totalBytes } = layoutOf(this.header);
    this.pageCount = this.header.pageCount;
    this.usablePages = start.readUInt32LE(USABLE_AT);
    this.totalBytes = totalBytes;
    this.address = mapMemory(totalBytes, fd);
    this.metadata = viewMemory(this.address, pagesAt);
    this.headerWords = new Int32Array(this.metadata, 0, HEADER_BYTES / 4);
    this.entryWords = new Int32Array(this.metadata, HEADER_BYTES);
    this.records = new Int32Array(this.metadata, recordsAt, this.pageCount * 4);
    this.zeroCount = this.header.zeroCount;
    this.zeroRecords = new ZeroRecords(this.metadata, zerosAt, this.zeroCount);
    this.memory = PageMemory.at(this.address + pagesAt, this.pageCount);
    for (let page = 0; page < this.pageCount; page += VIEW_PAGES) {
      const bytes = Math.min(VIEW_PAGES, this.pageCount - page) * BLOCK_BYTES;
      this.words.push(new BigInt64Array(viewMemory(this.memory.addressOf(page), bytes)));
    }
  }

  get closing(): boolean {
    return this.headerWords[CLOSING_AT / 4] === 1;
  }

  markClosing(): void {
    this.headerWords[CLOSING_AT / 4] = 1;
  }

  get owesSync(): boolean {
    return this.headerWords[OWES_SYNC_AT / 4] === 1;
  }

  markOwingSync(): void {
    this.headerWords[OWES_SYNC_AT / 4] = 1;
  }

  /** Brings more pages into use. Their space in the file must be reserved. */
  extend(usablePages: number): void {
    for (let page = this.usablePages; page < usablePages; page++) this.records[page * 4 + 3] = FREE_SEAL;
    const word = BigInt.asIntN(64, (BigInt(~usablePages) << 32n) | BigInt(usablePages));
    Atomics.store(new BigInt64Array(this.metadata, USABLE_AT, 1), 0, word);
    this.usablePages = usablePages;
  }

  seal(page: number, cd: number, block: number, mask: number): void {
    const at = page * 4;
    this.records[at] = block;
    this.records[at + 1] = block / 2 ** 32;
    this.records[at + 2] = cd | (~cd << 16);
    // Stores to one typed array keep their order, and a kill stops the thread between two instructions.
    if (this.pagesUntilWarm > 0) {
      this.pagesUntilWarm--;
      this.records[at + 3] = this.sealFor(page, cd, block, mask);
      return;
    }
    this.records[at + 3] = provisionalSealOf(cd, block, mask);
    if (this.provisionalCount === this.provisional.length) this.completeSeals();
    this.provisional[this.provisionalCount++] = page;
    if (!this.completionQueued) queueMicrotask(this.completeLater);
    this.completionQueued = true;
  }

  completeSeals(): void {
    while (this.provisionalCount > 0) {
      const page = this.provisional[--this.provisionalCount];
      const at = page * 4;
      // It may have been freed since, or sealed again for another block.
      const mask = this.records[at + 3] & 0xff;
      if (mask !== 0)
        this.records[at + 3] = this.sealFor(page, this.records[at + 2] & 0xffff, this.blockOf(page), mask);
    }
  }

  unseal(page: number): void {
    this.records[page * 4 + 3] = FREE_SEAL;
  }

  sealZero(cd: number, zero: RecordedZero): void {
    this.zeroRecords.seal(cd, zero);
  }

  unsealZero(record: number): void {
    this.zeroRecords.unseal(record);
  }

  entry(cd: number): Entry {
    return new Entry(this.metadata, HEADER_BYTES + cd * ENTRY_BYTES);
  }

  /** It changes with the entry's text. */
  entryChecksum(cd: number): number {
    return this.entryWords[(cd * ENTRY_BYTES) / 4 + 1];
  }

  /** The descriptors whose entries are in use. */
  descriptors(): number[] {
    const inUse: number[] = [];
    for (let cd = 0; cd < this.header.entryCount; cd++) if (this.isInUse(cd)) inUse.push(cd);
    return inUse;
  }

  /** Each entry lies in a page of its own, so the first look at one costs a page fault. */
  private isInUse(cd: number): boolean {
    return cd >= 0 && cd < this.header.entryCount && this.entryWords[(cd * ENTRY_BYTES) / 4] !== 0;
  }

  /** The records that are not free, by descriptor. Those that name no entry in use come under -1. */
  sealedRecords(): Map<number, Records> {
    const byCd = new Map<number, Records>();
    const recordsOf = (cd: number): Records => {
      const key = this.isInUse(cd) ? cd : -1;
      if (!byCd.has(key)) byCd.set(key, { pages: [], zeros: [] });
      return byCd.get(key) as Records;
    };
    for (let page = 0; page < this.usablePages; page++) {
      if (this.records[page * 4 + 3] === FREE_SEAL) continue;
      const word = this.records[page * 4 + 2];
      const cd = word & 0xffff;
      recordsOf(word === (cd | (~cd << 16)) ? cd : -1).pages.push(page);
    }
    for (const { cd, ...zero } of this.zeroRecords.sealed()) recordsOf(cd).zeros.push(zero);
    return byCd;
  }

  /** Checks one disk's records. `sealed` is from `sealedRecords`. */
  survey(cd: number, sealed = this.sealedRecords(), checksData = true): Survey {
    const intact = new Map<number, SealedPage>();
    const spares: number[] = [];
    const strays = sealed.get(-1);
    let damaged = strays ? strays.pages.length + strays.zeros.length : 0;
    for (const page of sealed.get(cd)?.pages ?? []) {
      const at = page * 4;
      const block = this.blockOf(page);
      const mask = this.records[at + 3] & 0xff;
      const seal = this.records[at + 3];
      const isSound =
        !checksData || seal === provisionalSealOf(cd, block, mask) || seal === this.sealFor(page, cd, block, mask);
      if (mask === 0 || !isSound) damaged++;
      else if (intact.has(block)) spares.push(page);
      else intact.set(block, { page, block, mask });
    }
    return { pages: [...intact.values()], zeros: sealed.get(cd)?.zeros ?? [], spares, damaged };
  }

  dataOf({ pages, zeros }: Sealed): DirtyData {
    const blocks = pages.map(({ page, block, mask }) => ({ block, mask, data: this.memory.page(page) }));
    return { blocks: blocks.sort((a, b) => a.block - b.block), zeros: unionOf(zeros) };
  }

  /** Whether it holds no data, no proof for a pair that none is missing, and no image that is owed a sync. */
  get isSpent(): boolean {
    const descriptors = this.descriptors();
    if (descriptors.some((cd) => this.owesSync || this.entry(cd).isTagged)) return false;
    return this.sealedRecords().size === 0;
  }

  /** Forgets a disk and its data. */
  retire(cd: number): void {
    const { pages = [], zeros = [] } = this.sealedRecords().get(cd) ?? {};
    for (const { record } of zeros) this.unsealZero(record);
    // Saved data outlives a power cut, which keeps no order but that of syncs.
    if (this.header.saved && zeros.length > 0) this.sync();
    for (const page of pages) this.unseal(page);
    this.entry(cd).clear();
  }

  sync(): void {
    this.completeSeals();
    syncMemory(this.address, this.totalBytes);
  }

  blank(): void {
    this.completeSeals();
    blankMemory(this.address, this.totalBytes);
  }

  unmap(): void {
    this.completeSeals();
    unmapMemory(this.address, this.totalBytes);
  }

  private blockOf(page: number): number {
    return (this.records[page * 4] >>> 0) + (this.records[page * 4 + 1] >>> 0) * 2 ** 32;
  }

  private sealFor(page: number, cd: number, block: number, mask: number): number {
    return sealOf(this.words[page >> VIEW_SHIFT], (page & (VIEW_PAGES - 1)) * PAGE_WORDS, cd, block, mask);
  }
}
