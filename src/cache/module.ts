import type { BlockDevice } from '../scsi/block-device.js';
import { BLOCK_FBAS, maskBytes } from '../sd/blocks.js';
import type { Disk } from '../sd/disk.js';
import { MAX_FBAS } from '../sd/flags.js';
import type { DiskIo } from '../sd/disk-io.js';
import type { SdModule } from '../sd/module.js';
import { Arena } from './arena.js';
import { CachedDisk } from './cached-disk.js';
import type { PageStore, SealedPage } from './page-store.js';

/** The `sd` module that caches. */
export class CacheModule implements SdModule {
  readonly arena: Arena;

  /** `inheritance` is the dirty pages that an earlier server left in this store, by descriptor. */
  constructor(
    store: PageStore,
    readonly inheritance = new Map<number, SealedPage[]>(),
  ) {
    this.arena = new Arena(
      store,
      ([] as SealedPage[]).concat(...inheritance.values()).map(({ page }) => page),
    );
  }

  get comfortableFbas(): number {
    return Math.min(MAX_FBAS, (this.arena.space.capacity >> 4) * BLOCK_FBAS);
  }

  attach(disk: Disk, device: BlockDevice): DiskIo {
    const inherited = this.inheritance.get(disk.cd) ?? [];
    this.inheritance.delete(disk.cd);
    return new CachedDisk(this.arena, disk, device, inherited);
  }

  inheritedBytes(cd: number): number {
    return (this.inheritance.get(cd) ?? []).reduce((sum, { mask }) => sum + maskBytes(mask), 0);
  }

  catchUp(): void {
    this.arena.store.completeSeals();
  }

  /** Frees inherited pages that have found another keeper. */
  disinherit(cd: number): void {
    for (const { page } of this.inheritance.get(cd) ?? []) {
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
