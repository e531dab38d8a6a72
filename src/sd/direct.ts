import { SdbcError, toSdbcError } from '../os/errors.js';
import { AbandonedTransfer, FBA_BYTES, type BlockDevice } from '../scsi/block-device.js';
import type { DirtyBlock, DirtyData, FbaRange, RecordedZero } from './blocks.js';
import type { Disk } from './disk.js';
import { DONE, MAX_FBAS, RDBUF, WRITE_THROUGH, type Status } from './flags.js';
import type { Handle } from './handle.js';
import type { DiskIo } from './disk-io.js';
import type { SdModule } from './module.js';
import { PageMemory } from './page-memory.js';

/** The module without a cache: every read and write goes to the disk. */
export const directModule: SdModule = {
  comfortableFbas: MAX_FBAS,
  attach: (disk, device) => new DirectDisk(disk, device),
};

class DirectDisk implements DiskIo {
  progress = 0;
  readonly dirtyDataBytes = 0;
  readonly absorbsWrites = false;
  private writesBegun = 0;
  private writesEnded = 0;
  private writesSynced = 0;
  private lastSync: Promise<void> = Promise.resolve();

  constructor(
    private readonly disk: Disk,
    private readonly device: BlockDevice,
  ) {
    if (disk.life.resumption?.hasUnsyncedWrites) this.writesBegun = this.writesEnded = 1;
  }

  get failure(): SdbcError | undefined {
    return this.disk.lastingFailure;
  }

  allocNow(handle: Handle): boolean {
    if (handle.flags & RDBUF) return false;
    giveMemory(handle);
    return true;
  }

  async alloc(handle: Handle): Promise<void> {
    giveMemory(handle);
    if (handle.flags & RDBUF) await this.read(handle, handle.fba, handle.lengthFbas);
  }

  async read(handle: Handle, fba: number, lengthFbas: number): Promise<Status> {
    handle.disconnect();
    await guarded(handle, this.device.read(fba, handle.slices(fba, lengthFbas)));
    this.disk.stats.diskReadBytes += lengthFbas * FBA_BYTES;
    return DONE;
  }

  async write(handle: Handle, fba: number, lengthFbas: number, flags: number): Promise<Status> {
    handle.disconnect();
    // With a peer, an acknowledged write must outlive this node, and nothing is reflected from here.
    const durable = (flags & WRITE_THROUGH) !== 0 || this.disk.reflector !== undefined;
    const written = guarded(handle, this.device.write(fba, handle.slices(fba, lengthFbas), durable));
    await (durable ? this.syncing(written) : this.unsynced(written));
    this.disk.stats.diskWriteBytes += lengthFbas * FBA_BYTES;
    return DONE;
  }

  free(): void {}

  flush(): Promise<void> {
    const needed = this.writesEnded;
    const sync = async (): Promise<void> => {
      if (this.disk.possibleLoss) throw this.disk.possibleLoss;
      if (this.writesSynced >= needed) return;
      const covered = this.writesEnded;
      await this.syncing(this.device.sync());
      this.writesSynced = covered;
    };
    return (this.lastSync = this.lastSync.then(sync, sync));
  }

  async punch(fba: number, lengthFbas: number): Promise<void> {
    await this.unsynced(this.device.zero(fba, lengthFbas));
    await this.flush();
  }

  grow(sizeBytes: number): Promise<void> {
    return this.flush().then(() => this.syncing(this.device.grow(sizeBytes)));
  }

  prefetch(): Promise<void> {
    return Promise.reject(
      new SdbcError('EINVAL', 'the direct module has no cache to load; switch to the cache module'),
    );
  }

  pinned(): FbaRange[] {
    return [];
  }

  notifyPinned(): void {}

  discardPinned(range: FbaRange | 'all'): Promise<void> {
    if (range === 'all') return Promise.resolve();
    return Promise.reject(new SdbcError('EINVAL', `${this.disk.label} has no pinned data`));
  }

  pin(_data: DirtyData, failure: SdbcError): void {
    throw new SdbcError(failure.code, 'the direct module cannot pin it');
  }

  dirtyBlocks(): DirtyBlock[] {
    return [];
  }

  dirtyZeros(): RecordedZero[] {
    return [];
  }

  release(): void {}

  private async unsynced(write: Promise<void>): Promise<void> {
    this.writesBegun++;
    try {
      await write;
    } catch (error) {
      this.writesBegun--;
      throw error;
    }
    this.writesEnded++;
    this.progress++;
  }

  /** Awaits a call that syncs the disk, and whose failure may therefore be the only report of earlier losses. */
  private async syncing(call: Promise<void>): Promise<void> {
    try {
      await call;
      this.progress++;
    } catch (cause) {
      const error = toSdbcError(cause);
      if (this.writesBegun > this.writesSynced && !this.failure) {
        const message = `${this.disk.label} may have lost unsynced writes (${error.message}); check it, then detach and attach it`;
        // Nothing here can write them again, so no later sync may vouch for them.
        this.disk.fail(new SdbcError(error.code, message));
        await this.disk.node.recordState?.();
      }
      throw error;
    }
  }
}

function giveMemory(handle: Handle): void {
  handle.memory = PageMemory.allocate(handle.blockCount);
  for (let index = 0; index < handle.blockCount; index++) handle.pages[index] = index;
}

/** An abandoned transfer keeps the memory that it was given, and the buffer goes on with a copy. */
async function guarded(handle: Handle, transfer: Promise<void>): Promise<void> {
  try {
    await transfer;
  } catch (error) {
    if (error instanceof AbandonedTransfer) handle.moveToOwnMemory();
    throw error;
  }
}
