// Byte ranges of a disk, as FBA-aligned buffers of the `sd` interface. Callers keep ranges within the disk.
import { codeOf, SdbcError } from '../os/errors.js';
import { addressOf } from '../os/memory.js';
import { FBA_BYTES } from '../scsi/block-device.js';
import { BLOCK_BYTES } from '../sd/blocks.js';
import type { Disk } from '../sd/disk.js';
import { PINNABLE, RDBUF, RDWRBUF, SYNCED, WRBUF } from '../sd/flags.js';
import { fbasFor, Handle } from '../sd/handle.js';
import type { SdLayer } from '../sd/sd.js';
import { MAX_TRANSFER_BYTES, type ReadReply } from './filesystem.js';

const ALL_DATA = { mapped: true, lengthFbas: Infinity };
const ZEROS = new Uint8Array(BLOCK_BYTES);

export class DiskBytes {
  /** For requests that end in the tick in which they begin. */
  private readonly hitHandle = Handle.brief();

  constructor(
    private readonly sd: SdLayer,
    private readonly disk: Disk,
  ) {}

  readNow(offset: number, lengthBytes: number, reply: ReadReply): boolean {
    if (lengthBytes > MAX_TRANSFER_BYTES || !this.allocNow(offset, lengthBytes, RDBUF)) return false;
    this.send(this.hitHandle, offset, lengthBytes, reply);
    return true;
  }

  async read(offset: number, lengthBytes: number, reply: ReadReply): Promise<void> {
    const end = offset + lengthBytes;
    const handle = await this.allocUpTo(offset, end, RDBUF);
    if (endOf(handle) >= end) return this.send(handle, offset, lengthBytes, reply);

    // It is too long, or the cache too small, to show it all at once.
    sendBytes(await this.copyOf(offset, lengthBytes, handle), reply);
  }

  /** `first` is a buffer that starts at `offset`, if the caller has one. */
  async copyOf(offset: number, lengthBytes: number, first?: Handle): Promise<Buffer> {
    const end = offset + lengthBytes;
    const copy = Buffer.allocUnsafeSlow(lengthBytes);
    for (let at = offset; at < end;) {
      const handle = (at === offset && first) || (await this.allocUpTo(at, end, RDBUF));
      const bytes = Math.min(endOf(handle), end) - at;
      handle.copyOut(at, bytes, addressOf(copy) + at - offset);
      this.sd.freeBuf(handle);
      at += bytes;
    }
    return copy;
  }

  writeNow(offset: number, address: number, lengthBytes: number): boolean {
    const aligned = offset % FBA_BYTES === 0 && lengthBytes % FBA_BYTES === 0;
    if (!this.disk.io?.absorbsWrites || !this.allocNow(offset, lengthBytes, aligned ? WRBUF : RDWRBUF)) return false;
    const handle = this.hitHandle;
    try {
      handle.copyIn(offset, lengthBytes, address);
      void this.sd.write(handle, handle.fba, handle.lengthFbas);
    } finally {
      this.sd.freeBuf(handle);
    }
    return true;
  }

  /** Only a partial FBA at the head or the tail is read first. */
  async write(offset: number, data: Uint8Array, durable: boolean): Promise<void> {
    const end = offset + data.length;
    const bodyEnd = end - (end % FBA_BYTES);
    for (let at = offset; at < end;) {
      const partial = at % FBA_BYTES !== 0 || at >= bodyEnd;
      const handle = await this.allocUpTo(at, partial ? at + 1 : bodyEnd, partial ? RDWRBUF : WRBUF);
      const bytes = Math.min(endOf(handle), end) - at;
      try {
        handle.copyIn(at, bytes, addressOf(data) + at - offset);
        await this.sd.write(handle, handle.fba, handle.lengthFbas, durable ? SYNCED : 0);
      } finally {
        this.sd.freeBuf(handle);
      }
      at += bytes;
    }
  }

  /** Whatever is large enough becomes a hole. */
  async zero(offset: number, end: number): Promise<void> {
    if (end - offset < BLOCK_BYTES) return this.write(offset, ZEROS.subarray(0, Math.max(end - offset, 0)), false);
    const fromFba = fbasFor(offset);
    const toFba = end === this.disk.sizeBytes ? fbasFor(end) : Math.floor(end / FBA_BYTES);
    this.disk.attachedIo();
    await this.sd.punch(this.disk.cd, fromFba, toFba - fromFba);
    await this.zero(offset, fromFba * FBA_BYTES);
    await this.zero(toFba * FBA_BYTES, end);
  }

  /** The next offset at which there is data, or a hole, if there is any. The end of the disk is a hole. */
  async seek(offset: number, to: 'data' | 'hole'): Promise<number | undefined> {
    const { disk } = this;
    const { sizeBytes } = disk;
    // The image knows its holes only once it has all the data.
    const known =
      disk.stats.dirtyBytes === 0 ||
      (await disk.sync().then(
        () => true,
        () => false,
      ));
    for (let at = offset; at < sizeBytes;) {
      const fba = Math.floor(at / FBA_BYTES);
      const { mapped, lengthFbas } = known ? await disk.attachedDevice().extentAt(fba) : ALL_DATA;
      if (mapped === (to === 'data')) return at;
      at = (fba + lengthFbas) * FBA_BYTES;
    }
    return to === 'hole' && offset < sizeBytes ? sizeBytes : undefined;
  }

  private allocNow(offset: number, lengthBytes: number, flags: number): boolean {
    const fba = Math.floor(offset / FBA_BYTES);
    const lengthFbas = fbasFor(offset + lengthBytes) - fba;
    if (lengthFbas > this.sd.comfortableFbas) return false;
    return this.sd.allocBufNow(this.disk.cd, fba, lengthFbas, flags | PINNABLE, this.hitHandle);
  }

  /** A buffer that starts at `offset`, and reaches `end` if the cache has room for that much. */
  private async allocUpTo(offset: number, end: number, flags: number): Promise<Handle> {
    const fba = Math.floor(offset / FBA_BYTES);
    const endFba = fbasFor(Math.min(end, offset + MAX_TRANSFER_BYTES));
    for (let lengthFbas = Math.min(endFba - fba, this.sd.comfortableFbas); ; lengthFbas >>= 1) {
      // A closed disk's descriptor may have gone to another.
      if (!this.disk.life.isChanging) this.disk.attachedIo();
      try {
        return await this.sd.allocBuf(this.disk.cd, fba, lengthFbas, flags | PINNABLE, Handle.brief());
      } catch (error) {
        if (codeOf(error) !== 'E2BIG') throw error;
        if (lengthFbas === 1)
          throw new SdbcError('ENOMEM', 'pinned data fills the cache; mend its disks, or discard it');
      }
    }
  }

  private send(handle: Handle, offset: number, lengthBytes: number, reply: ReadReply): void {
    try {
      handle.gather(offset, lengthBytes, reply.begin());
      reply.send();
    } finally {
      this.sd.freeBuf(handle);
    }
  }
}

function endOf(handle: Handle): number {
  return (handle.fba + handle.lengthFbas) * FBA_BYTES;
}

export function sendBytes(bytes: Uint8Array, reply: ReadReply): void {
  const vector = reply.begin();
  if (bytes.length > 0) vector.push(addressOf(bytes), bytes.length);
  inReply.add(bytes);
  reply.send();
  inReply.delete(bytes);
}

/** Keeps the collector from memory that only an address refers to. */
const inReply = new Set<Uint8Array>();
