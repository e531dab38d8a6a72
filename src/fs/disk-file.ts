// A disk as a file. It never shrinks, yet a copy onto it must come out exact. So truncating changes nothing but where
// that handle believes the file to end, and whatever the handle then skips or extends over is zeroed.
import { constants } from 'node:fs';
import { SdbcError } from '../os/errors.js';
import type { Disk } from '../sd/disk.js';
import type { SdLayer } from '../sd/sd.js';
import { Allocation } from './allocation.js';
import { DiskBytes, sendBytes } from './disk-bytes.js';
import type { Attributes, FileHandle, NodeId, ReadReply, ZeroListener } from './filesystem.js';
import type { HandleTable, Truncation } from './handle-table.js';
import { Latency } from './latency.js';

const KEEP_SIZE = 0x01;
const PUNCH_HOLE = 0x02;
const ZERO_RANGE = 0x10;
const NOTHING = new Uint8Array(0);

/** Who owns the disks' files, and their permission bits. What is absent is as each image has it. */
export interface FileAccess {
  readonly uid?: number;
  readonly gid?: number;
  readonly mode?: number;
}

/** The calls on the file of a whole disk, or of a part of it. */
export type FileOfDisk = Omit<DiskFile, 'latency' | 'allocation' | 'bytes' | 'forget'>;

export class DiskFile {
  readonly latency = new Latency();
  readonly allocation: Allocation;
  readonly bytes: DiskBytes;
  private readonly truncations: Map<FileHandle, Truncation>;
  /** Writes wait for this, since they may be meant for the very gap that is being zeroed. */
  private zeroing: Promise<void> | undefined;
  private modifiedMs: number;
  private modified = false;

  constructor(
    readonly node: NodeId,
    private readonly sd: SdLayer,
    readonly disk: Disk,
    private readonly handles: HandleTable,
    private readonly access: FileAccess = {},
  ) {
    this.bytes = new DiskBytes(sd, disk);
    this.allocation = new Allocation(disk);
    this.truncations = handles.truncationsOf(node);
    // An earlier server may have shown a later time than the image had then.
    this.modifiedMs = (disk.life.resumption ? undefined : disk.info.modifiedMs) ?? Date.now();
  }

  attributes(): Attributes {
    // Read from the clock here, to keep that off the path of a write.
    if (this.modified) this.modifiedMs = Date.now();
    this.modified = false;
    const { info } = this.disk;
    const { uid = info.uid, gid = info.gid, mode = info.mode } = this.access;
    const { sizeBytes } = this.disk;
    return {
      node: this.node,
      mode: constants.S_IFREG | (mode & 0o777),
      uid,
      gid,
      sizeBytes,
      allocatedBytes: this.allocation.estimate(),
      modifiedMs: this.modifiedMs,
    };
  }

  /** `startOffset` is where the file that is opened starts on the disk. */
  open(handle: FileHandle, flags: number, startOffset = 0): void {
    this.disk.attachedIo();
    if (flags & (constants.O_WRONLY | constants.O_RDWR | constants.O_TRUNC)) this.expectWritable();
    if (flags & constants.O_TRUNC) this.shorten(handle, startOffset);
  }

  release(handle: FileHandle): void {
    this.truncations.get(handle)?.free();
    this.truncations.delete(handle);
  }

  /** The disk has been closed, and no release will reach it. */
  forget(): void {
    for (const handle of this.truncations.keys()) this.release(handle);
  }

  readNow(offset: number, lengthBytes: number, reply: ReadReply): boolean {
    const bytes = this.within(offset, lengthBytes);
    if (bytes <= 0 || this.disk.io === undefined) return false;
    const startMs = this.latency.read.beginHit();
    if (!this.bytes.readNow(offset, bytes, reply)) return false;
    this.latency.read.endHit(startMs);
    return true;
  }

  async read(offset: number, lengthBytes: number, reply: ReadReply): Promise<void> {
    this.disk.attachedIo();
    const bytes = this.within(offset, lengthBytes);
    if (bytes <= 0) return sendBytes(NOTHING, reply);
    const startMs = performance.now();
    try {
      await this.bytes.read(offset, bytes, reply);
    } finally {
      this.latency.read.recordSince(startMs);
    }
  }

  writeNow(handle: FileHandle, offset: number, address: number, lengthBytes: number): boolean {
    if (lengthBytes === 0 || offset + lengthBytes > this.disk.sizeBytes || this.zeroing) return false;
    if (this.truncations.size > 0 && this.skips(handle, offset)) return false;
    this.noteWrite(handle, offset, offset + lengthBytes);
    const startMs = this.latency.write.beginHit();
    if (!this.bytes.writeNow(offset, address, lengthBytes)) return false;
    this.allocation.noteData(lengthBytes);
    this.latency.write.endHit(startMs);
    return true;
  }

  async write(
    handle: FileHandle,
    offset: number,
    data: Uint8Array,
    durable: boolean,
    onZero?: ZeroListener,
  ): Promise<number> {
    this.disk.attachedIo();
    const bytes = this.within(offset, data.length);
    if (bytes <= 0 && data.length > 0) throw new SdbcError('ENOSPC', `that is past the end of ${this.disk.label}`);
    const gap = this.zeroing !== undefined || this.skips(handle, offset);
    const startMs = performance.now();
    try {
      if (gap) await this.zeroUpTo(handle, offset, offset + bytes, onZero);
      else this.noteWrite(handle, offset, offset + bytes);
      await this.bytes.write(offset, data.subarray(0, bytes), durable);
      this.allocation.noteData(bytes);
      if (gap && durable) await this.sync();
    } finally {
      this.latency.write.recordSince(startMs);
    }
    return bytes;
  }

  sync(): Promise<void> {
    return this.disk.sync();
  }

  async truncate(handle: FileHandle, sizeBytes: number, onZero?: ZeroListener): Promise<void> {
    const shortens = sizeBytes < (this.truncations.get(handle)?.endOffset ?? this.disk.sizeBytes);
    await this.extend(handle, sizeBytes, onZero);
    if (handle !== 0 && shortens) this.shorten(handle, sizeBytes);
  }

  async allocate(
    handle: FileHandle,
    mode: number,
    offset: number,
    lengthBytes: number,
    onZero?: ZeroListener,
  ): Promise<void> {
    if (mode & ~(KEEP_SIZE | PUNCH_HOLE | ZERO_RANGE))
      throw new SdbcError('EOPNOTSUPP', 'a disk cannot shift its data');
    if (mode & PUNCH_HOLE && this.disk.info.hasNoHoles)
      throw new SdbcError('EOPNOTSUPP', `${this.disk.label} cannot have holes`);
    await this.extend(handle, mode & KEEP_SIZE ? 0 : offset + lengthBytes, onZero);
    if (!(mode & (PUNCH_HOLE | ZERO_RANGE))) return;
    this.modified = true;
    await this.zero(offset, offset + this.within(offset, lengthBytes));
  }

  async seek(offset: number, to: 'data' | 'hole'): Promise<number | undefined> {
    this.disk.attachedIo();
    return this.bytes.seek(offset, to);
  }

  /** Makes the file at least this long, for the handle and for everyone. */
  private async extend(handle: FileHandle, sizeBytes: number, onZero?: ZeroListener): Promise<void> {
    this.disk.attachedIo();
    this.expectWritable();
    const oldBytes = this.disk.sizeBytes;
    if (sizeBytes > oldBytes) await this.sd.grow(this.disk.cd, sizeBytes);
    if (!this.skips(handle, sizeBytes)) return;
    const skippedTo = Math.min(sizeBytes, oldBytes);
    await this.zeroUpTo(handle, skippedTo, skippedTo, onZero);
    this.truncations.get(handle)?.extend(sizeBytes);
  }

  private shorten(handle: FileHandle, endOffset: number): void {
    const truncation = this.truncations.get(handle);
    if (truncation) truncation.truncate(endOffset);
    else this.truncations.set(handle, this.handles.addTruncation(handle, this.node, endOffset));
  }

  private skips(handle: FileHandle, offset: number): boolean {
    return offset > (this.truncations.get(handle)?.endOffset ?? Infinity);
  }

  /** Zeroes what the handle skips to reach `offset`, from where it is about to write up to `endOffset`. */
  private async zeroUpTo(handle: FileHandle, offset: number, endOffset: number, onZero?: ZeroListener): Promise<void> {
    while (this.zeroing) await this.zeroing.catch(() => {});
    const zeroGaps = async (): Promise<void> => {
      for (const [from, to] of this.truncations.get(handle)?.gapsUpTo(offset) ?? []) {
        if (from >= to) continue;
        onZero?.(from, to);
        await this.zero(from, to);
      }
    };
    try {
      await (this.zeroing = zeroGaps());
    } finally {
      this.zeroing = undefined;
    }
    this.noteWrite(handle, offset, endOffset);
  }

  private async zero(offset: number, endOffset: number): Promise<void> {
    await this.bytes.zero(offset, endOffset);
    this.allocation.noteHole(Math.max(endOffset - offset, 0));
  }

  private noteWrite(writer: FileHandle, offset: number, endOffset: number): void {
    this.modified = true;
    if (this.truncations.size === 0) return;
    for (const [handle, truncation] of this.truncations) {
      if (handle === writer) truncation.extend(endOffset);
      else if (endOffset > offset) truncation.spare(offset, endOffset);
    }
  }

  private within(offset: number, lengthBytes: number): number {
    return Math.min(lengthBytes, this.disk.sizeBytes - offset);
  }

  private expectWritable(): void {
    if (this.disk.readOnly) throw new SdbcError('EROFS', `${this.disk.label} is read-only`);
  }
}
