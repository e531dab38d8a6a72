import { FBA_BYTES, type BlockDevice } from '../scsi/block-device.js';
import { BLOCK_FBAS, maskBytes } from '../sd/blocks.js';
import type { Disk } from '../sd/disk.js';
import { MAX_FBAS } from '../sd/flags.js';
import type { DiskIo } from '../sd/disk-io.js';
import type { SdModule } from '../sd/module.js';
import { fbasIn } from '../sd/ranges.js';
import { Arena } from './arena.js';
import { CachedDisk } from './cached-disk.js';
import { NOTHING_SEALED, type PageStore, type Sealed } from './page-store.js';

/** The `sd` module that caches. */
export class CacheModule implements SdModule {
  readonly arena: Arena;

  /** `inheritance` is the dirty data that an earlier server left in this store, by descriptor. */
  constructor(
    store: PageStore,
    readonly inheritance = new Map<number, Sealed>(),
  ) {
    this.arena = new Arena(store, [...inheritance.values()]);
  }

  get comfortableFbas(): number {
    return Math.min(MAX_FBAS, (this.arena.space.capacity >> 4) * BLOCK_FBAS);
  }

  attach(disk: Disk, device: BlockDevice): DiskIo {
    const inherited = this.inherited(disk.cd);
    this.inheritance.delete(disk.cd);
    return new CachedDisk(this.arena, disk, device, inherited);
  }

  inherited(cd: number): Sealed {
    return this.inheritance.get(cd) ?? NOTHING_SEALED;
  }

  inheritedBytes(cd: number): number {
    const { pages, zeros } = this.inherited(cd);
    return pages.reduce((sum, { mask }) => sum + maskBytes(mask), fbasIn(zeros) * FBA_BYTES);
  }

  catchUp(): void {
    this.arena.store.completeSeals();
  }

  /** Frees inherited data that has found another keeper. */
  disinherit(cd: number): void {
    const { pages, zeros } = this.inherited(cd);
    for (const { record } of zeros) {
      this.arena.store.unsealZero(record);
      this.arena.freeZeroRecords.push(record);
    }
    for (const { page } of pages) {
      this.arena.store.unseal(page);
      this.arena.pool.free(page);
      this.arena.chargeStrays(-1);
    }
    this.inheritance.delete(cd);
  }

  /** Gives the memory back, unless a hung transfer may still touch it. */
  close(): void {
    if (this.arena.pool.loanCount === 0) this.arena.store.blank();
  }
}
