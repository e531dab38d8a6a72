// An owner's side of one disk. A write is acknowledged in one of two ways: the peer has confirmed its copy, or the
// write is on the disk and no replica of the present generation lacks it. Between the two, acknowledgements wait
// while the disk is flushed and a new generation begins: in that order, since the old replica protects what is dirty.
import type { Entry } from '../cache/store/entry.js';
import type { RecordedZero } from '../sd/blocks.js';
import type { Disk } from '../sd/disk.js';
import type { Reflector } from '../sd/disk-io.js';
import type { Link } from './link.js';
import type { GenerationRecord } from './record.js';
import type { RecordHold } from './record-hold.js';

export class Reflection implements Reflector {
  /** Set while every change to the dirty data is sent over it. */
  private link: Link | undefined;
  private settling: Promise<void> | undefined;
  private ended = false;

  constructor(
    private readonly disk: Disk,
    private readonly hold: RecordHold,
    private readonly entry: Entry,
    /** Whether the only copies of this generation's data are this cache and the replica that `link` keeps exact. */
    private renewed: boolean,
    /** The link, if the peer will hold this disk's data. */
    private readonly wantedLink: () => Link | undefined,
  ) {}

  /** Whether it is as the link allows, or is on its way there. */
  get isSettled(): boolean {
    return !this.settling && this.link === this.wantedLink();
  }

  get takesZeros(): boolean {
    return this.link?.peer?.takesZeros === true;
  }

  putZero(zero: RecordedZero): void {
    this.link?.zero(this.disk.cd, zero);
  }

  dropZero(record: number): void {
    this.link?.unzero(this.disk.cd, record);
  }

  put(block: number, mask: number, data: Uint8Array): void {
    this.link?.put(this.disk.cd, block, mask, data);
  }

  drop(block: number, mask: number): void {
    this.link?.drop(this.disk.cd, block, mask);
  }

  async confirm(): Promise<void> {
    for (;;) {
      while (this.settling) await this.settling.catch(() => {});
      if (this.ended) throw this.disk.notAttached();
      if (!this.renewed) await this.settle();
      else if (!this.link) return this.disk.attachedIo().flush();
      else if (await this.link.confirm()) return;
    }
  }

  /** Follows the link's comings and goings. Rejects if the record cannot be written. */
  async review(): Promise<void> {
    if (this.link && this.link !== this.wantedLink()) this.unlink();
    if (this.settling || this.ended) return;
    const failing = (): boolean => this.disk.io?.failure !== undefined;
    if (this.link === this.wantedLink() && (this.renewed || failing())) return;
    await this.settle().catch((error) => {
      if (!failing() && !this.ended) throw error;
    });
  }

  /** The record, if another node has taken over. A peer that holds this node's replica has not. */
  async successor(): Promise<GenerationRecord | undefined> {
    return this.link && !this.settling ? undefined : this.hold.successor(this.entry);
  }

  async isMirrored(): Promise<boolean> {
    await this.review().catch(() => {});
    while (this.settling) await this.settling.catch(() => {});
    return (await this.link?.confirm()) === true;
  }

  /** Sends no more, which leaves the peer's replica as it is. */
  async end(): Promise<void> {
    this.ended = true;
    this.unlink();
    await this.settling?.catch(() => {});
  }

  private unlink(): void {
    this.link = undefined;
    this.renewed = false;
  }

  private settle(): Promise<void> {
    return (this.settling = this.flushRenewAndLink().finally(() => (this.settling = undefined)));
  }

  private async flushRenewAndLink(): Promise<void> {
    const flushed = this.disk.attachedIo().flush();
    const isClean = await flushed.then(
      () => true,
      () => false,
    );
    // A replica starts in a generation of its own, which a copy of the record cannot have.
    if (isClean && (!this.renewed || this.link !== this.wantedLink()) && !this.ended) {
      this.unlink();
      await this.hold.renew(this.entry);
      this.renewed = true;
    }
    const link = this.wantedLink();
    if (link && link !== this.link && !this.ended) await this.replicate(link);
    if (!this.renewed) await flushed;
  }

  /** A failing disk's pinned data goes too, under the generation that it has. */
  private async replicate(link: Link): Promise<void> {
    const { cd } = this.disk;
    const io = this.disk.attachedIo();
    const zeros = io.dirtyZeros();
    // An older peer's replica would pass for whole without them. It gets one once they are durable.
    if (zeros.length > 0 && !link.peer?.takesZeros) return;
    this.link = link;
    link.begin(cd, this.hold.record.id, this.hold.record.generation);
    for (const { block, mask, data } of io.dirtyBlocks()) link.put(cd, block, mask, data);
    for (const zero of zeros) link.zero(cd, zero);
    link.ready(cd);
    try {
      if (await link.confirm()) await this.hold.expose();
    } catch (error) {
      this.unlink();
      throw error;
    }
  }
}
