import { type BlockDevice, FBA_BYTES, type Segments } from '../../scsi/block-device.js';
import { ForwardingDevice } from '../../scsi/forwarding-device.js';
import { lengthOf } from '../../scsi/segments.js';
import type { ChunkStore, Fetch } from '../../storage/cache-dir/chunk-store.js';
import { readThrough } from './read-through.js';

export interface ChangeGuard {
  aroundChange(
    offsetBytes: number,
    lengthBytes: number,
    isDurable: boolean,
    change: () => Promise<void>,
  ): Promise<void>;
  aroundSync(sync: () => Promise<void>): Promise<void>;
}

/** An image, read and written through a cache directory. */
export class CachedDevice extends ForwardingDevice {
  private readonly fetch: Fetch = (offsetBytes, into) => this.beneath.read(offsetBytes / FBA_BYTES, into);

  constructor(
    beneath: BlockDevice,
    private readonly chunks: ChunkStore,
    private readonly guard: ChangeGuard,
  ) {
    super(beneath);
  }

  override read(fba: number, data: Segments): Promise<void> {
    return this.chunks.read(fba * FBA_BYTES, data, this.fetch);
  }

  /** What the image gives at once would not be cached, so it is asked only where that is so anyway. */
  override readNow(fba: number, data: Segments): boolean {
    return this.chunks.readNow(fba * FBA_BYTES, data) || (!this.chunks.takesFills && super.readNow(fba, data));
  }

  override write(fba: number, data: Segments, durable: boolean): Promise<void> {
    return this.change(fba, lengthOf(data), durable, () => this.beneath.write(fba, data, durable), data);
  }

  override zero(fba: number, lengthFbas: number): Promise<void> {
    return this.change(fba, lengthFbas * FBA_BYTES, false, () => this.beneath.zero(fba, lengthFbas));
  }

  override sync(): Promise<void> {
    return this.guard.aroundSync(() => this.beneath.sync());
  }

  override grow(sizeBytes: number): Promise<void> {
    const fba = Math.floor(this.sizeBytes / FBA_BYTES);
    return this.change(fba, FBA_BYTES, true, () => this.beneath.grow(sizeBytes));
  }

  /** Goes at the directory's pace, so that no fill is dropped. */
  async prefetch(fba: number, lengthFbas: number): Promise<void> {
    await readThrough(this, fba, lengthFbas, () => this.chunks.filled().then(() => this.chunks.takesFills));
    void this.chunks.flush();
    await this.chunks.filled();
  }

  private change(
    fba: number,
    lengthBytes: number,
    isDurable: boolean,
    write: () => Promise<void>,
    data?: Segments,
  ): Promise<void> {
    const offsetBytes = fba * FBA_BYTES;
    return this.guard.aroundChange(offsetBytes, lengthBytes, isDurable, () =>
      this.chunks.change(offsetBytes, lengthBytes, write, data),
    );
  }
}
