// A partition as a file: a window on its disk's file, which does the work. The window never moves or grows.
import { SdbcError } from '../../os/errors.js';
import type { DiskFile, FileOfDisk } from '../disk-file.js';
import type { Attributes, FileHandle, NodeId, ReadReply, ZeroListener } from '../filesystem.js';
import type { Entry } from './entry.js';

const KEEP_SIZE = 0x01;

export class PartitionFile implements FileOfDisk {
  /** Those that this server has opened. */
  readonly handles = new Set<FileHandle>();
  private readonly start: number;
  private readonly sizeBytes: number;

  constructor(
    readonly node: NodeId,
    private readonly whole: DiskFile,
    { startBytes, lengthBytes }: Entry,
  ) {
    this.start = startBytes;
    this.sizeBytes = lengthBytes;
  }

  get disk(): DiskFile['disk'] {
    return this.whole.disk;
  }

  attributes(): Attributes {
    const { node, whole, start, sizeBytes } = this;
    const attributes = whole.attributes();
    return { ...attributes, node, sizeBytes, allocatedBytes: whole.allocation.estimateWithin(start, sizeBytes) };
  }

  open(handle: FileHandle, flags: number): void {
    this.expectOnDisk();
    this.whole.open(handle, flags, this.start);
    this.handles.add(handle);
  }

  release(handle: FileHandle): void {
    this.handles.delete(handle);
    this.whole.release(handle);
  }

  readNow(offset: number, lengthBytes: number, reply: ReadReply): boolean {
    return this.isOnDisk && this.whole.readNow(this.start + offset, this.within(offset, lengthBytes), reply);
  }

  async read(offset: number, lengthBytes: number, reply: ReadReply): Promise<void> {
    this.expectOnDisk();
    await this.whole.read(this.start + offset, this.within(offset, lengthBytes), reply);
  }

  writeNow(handle: FileHandle, offset: number, address: number, lengthBytes: number): boolean {
    if (offset + lengthBytes > this.sizeBytes || !this.isOnDisk) return false;
    return this.whole.writeNow(handle, this.start + offset, address, lengthBytes);
  }

  async write(
    handle: FileHandle,
    offset: number,
    data: Uint8Array,
    durable: boolean,
    onZero?: ZeroListener,
  ): Promise<number> {
    this.expectOnDisk();
    if (data.length === 0) return 0;
    if (offset >= this.sizeBytes) throw pastTheEnd();
    const part = data.subarray(0, this.within(offset, data.length));
    return this.whole.write(handle, this.start + offset, part, durable, this.shifted(onZero));
  }

  sync(): Promise<void> {
    return this.whole.sync();
  }

  async truncate(handle: FileHandle, sizeBytes: number, onZero?: ZeroListener): Promise<void> {
    this.expectOnDisk();
    if (sizeBytes > this.sizeBytes) throw pastTheEnd();
    await this.whole.truncate(handle, this.start + sizeBytes, this.shifted(onZero));
  }

  async allocate(
    handle: FileHandle,
    mode: number,
    offset: number,
    lengthBytes: number,
    onZero?: ZeroListener,
  ): Promise<void> {
    this.expectOnDisk();
    if (!(mode & KEEP_SIZE) && offset + lengthBytes > this.sizeBytes) throw pastTheEnd();
    const from = this.start + Math.min(offset, this.sizeBytes);
    await this.whole.allocate(handle, mode, from, this.within(offset, lengthBytes), this.shifted(onZero));
  }

  async seek(offset: number, to: 'data' | 'hole'): Promise<number | undefined> {
    this.expectOnDisk();
    if (offset >= this.sizeBytes) return undefined;
    const found = ((await this.whole.seek(this.start + offset, to)) ?? Infinity) - this.start;
    if (found < this.sizeBytes) return found;
    return to === 'hole' ? this.sizeBytes : undefined;
  }

  /** A disk can come back smaller from a detach. */
  private get isOnDisk(): boolean {
    return this.start + this.sizeBytes <= this.disk.sizeBytes;
  }

  private expectOnDisk(): void {
    this.disk.attachedIo();
    if (!this.isOnDisk) throw new SdbcError('ENXIO', `${this.disk.label} has shrunk; rescan its partitions`);
  }

  private within(offset: number, lengthBytes: number): number {
    return Math.max(Math.min(lengthBytes, this.sizeBytes - offset), 0);
  }

  private shifted(onZero?: ZeroListener): ZeroListener | undefined {
    return onZero && ((offset, endOffset) => onZero(offset - this.start, endOffset - this.start));
  }
}

function pastTheEnd(): SdbcError {
  return new SdbcError('ENOSPC', 'that is past the end of the partition');
}
