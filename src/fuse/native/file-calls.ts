// The calls on files, between libfuse's arguments and the filesystem's.
import { constants } from 'node:fs';
import type { Attributes, FileHandle, Filesystem, NodeId, OpenFile, ReadReply } from '../../fs/filesystem.js';
import { SdbcError } from '../../os/errors.js';
import { IoVector } from '../../os/io-vector.js';
import { addressOf, copyMemory } from '../../os/memory.js';
import type { Awaitable } from '../../sd/interface.js';
import type { PageCache } from '../page-cache.js';
import { TruncatingOpens } from '../truncating-opens.js';
import { type Binding, THREAD_COUNT } from './binding.js';
import { NO_HANDLE, type OpenFiles } from './open-files.js';
import { isDroppingOpen, type Platform } from './platforms.js';

/** Leaves threads for the disks. */
const MAX_BLOCKED_READS = THREAD_COUNT / 2;

const vector = new IoVector();

/** Copies a read's bytes into the binding's buffer. */
class CopyReply implements ReadReply {
  lengthBytes = 0;

  constructor(private readonly buffer: Buffer) {}

  begin(): IoVector {
    vector.clear();
    return vector;
  }

  send(): void {
    if (vector.lengthBytes > this.buffer.length) throw new RangeError('a read returned more than was asked for');
    const address = addressOf(this.buffer);
    for (let index = 0; index < vector.count; index++) {
      copyMemory(address + this.lengthBytes, vector.addressAt(index), vector.lengthAt(index));
      this.lengthBytes += vector.lengthAt(index);
    }
  }
}

export class FileCalls {
  private readonly truncatingOpens: TruncatingOpens;
  /** libfuse answers a truncation with the attributes that it next asks for. See `PageCache.truncate`. */
  private readonly excessBytes = new Map<FileHandle, number>();
  private blockedReads = 0;

  constructor(
    readonly fs: Filesystem,
    readonly files: OpenFiles,
    private readonly pageCache: PageCache,
    readonly binding: Binding,
    readonly platform: Platform,
  ) {
    this.truncatingOpens = new TruncatingOpens(fs.handles.recentOpens);
  }

  /** Looking a name up arrives as this too. */
  attributesAt(path: string): Attributes {
    const node = this.files.nodeAt(path);
    this.truncatingOpens.lookedAt(node, this.binding.thread());
    return this.fs.getAttributes(node);
  }

  attributesThrough(path: string, handle: FileHandle): Attributes {
    const attributes = this.fs.getAttributes(this.files.nodeAt(path));
    const excessBytes = this.excessBytes.get(handle) ?? 0;
    this.excessBytes.delete(handle);
    return { ...attributes, sizeBytes: attributes.sizeBytes + excessBytes };
  }

  open(path: string, flags: number): unknown {
    const node = this.files.nodeAt(path);
    const thread = this.binding.thread();
    const answer = this.binding.answerToOpen();
    if (this.fs.isDisk(node) && isDroppingOpen(flags)) return answer(NO_HANDLE, { direct: false, keepPages: false });
    const opened = (file: OpenFile): unknown => {
      this.files.add(file.handle, { node, path, flags });
      if (!file.generated) this.truncatingOpens.opened(node, file.handle, flags, thread);
      return answer(file.handle, this.pageCache.opened(node, file, flags));
    };
    const file = this.fs.open(node, flags);
    return file instanceof Promise ? file.then(opened) : opened(file);
  }

  release(handle: FileHandle): void {
    if (handle === NO_HANDLE) return;
    this.pageCache.released(this.files.get(handle).node, handle);
    this.truncatingOpens.released(handle);
    this.excessBytes.delete(handle);
    this.files.release(handle);
  }

  read(handle: FileHandle, buffer: Buffer, lengthBytes: number, offset: number): Awaitable<number> {
    const { fs } = this;
    const { node } = this.files.get(handle);
    const caller = this.binding.transfer();
    if (!this.platform.neverPurges) this.pageCache.reading({ node, handle, offset, lengthBytes, ...caller });
    const reply = new CopyReply(buffer);
    if (fs.readNow(node, offset, lengthBytes, reply)) return reply.lengthBytes;
    const readLater = (signal?: AbortSignal): Promise<number> =>
      fs.read(node, handle, offset, lengthBytes, reply, signal).then(() => reply.lengthBytes);
    return fs.blocks(node) && !(caller.flags & constants.O_NONBLOCK) ? this.interruptibly(readLater) : readLater();
  }

  write(kernelsHandle: FileHandle, data: Buffer, offset: number): Awaitable<number> {
    const { node, flags } = this.files.get(kernelsHandle);
    const caller = this.binding.transfer();
    const handle = this.files.ownHandle(node, caller.thread) ?? kernelsHandle;
    const write = { node, handle, offset, lengthBytes: data.length, ...caller };
    const durable = this.platform.hidesSyncFlags || ((flags | caller.flags) & constants.O_DSYNC) !== 0;
    if (!durable && this.pageCache.writeNow(write, addressOf(data))) return data.length;
    return this.pageCache.write(write, data, durable);
  }

  async truncateAt(path: string, sizeBytes: number): Promise<void> {
    const node = this.files.nodeAt(path);
    const handle = this.truncatingOpens.handleFor(node, sizeBytes, this.binding.thread());
    await (handle === 0 ? this.pageCache.truncate(node, 0, sizeBytes) : this.truncate(handle, sizeBytes));
  }

  async truncate(kernelsHandle: FileHandle, sizeBytes: number): Promise<void> {
    const { node } = this.files.get(kernelsHandle);
    const isShared = this.platform.sharesHandles && this.fs.isDisk(node);
    const handle = isShared ? await this.handleToTruncate(node, sizeBytes) : kernelsHandle;
    const excessBytes = await this.pageCache.truncate(node, handle, sizeBytes);
    if (excessBytes > 0) this.excessBytes.set(kernelsHandle, excessBytes);
  }

  allocate(handle: FileHandle, mode: number, offset: number, lengthBytes: number): Promise<void> {
    return this.pageCache.allocate(this.files.get(handle).node, handle, mode, offset, lengthBytes);
  }

  sync(handle: FileHandle): Promise<void> {
    return this.pageCache.sync(this.files.get(handle).node);
  }

  private handleToTruncate(node: NodeId, sizeBytes: number): Awaitable<FileHandle> {
    const pid = this.binding.thread();
    if (pid !== 0) return this.files.makeOwnHandle(node, pid);
    if (sizeBytes >= this.fs.getAttributes(node).sizeBytes) return 0;
    throw new SdbcError('ENOTSUP', 'fuse-native cannot tell which program truncates; use Node.js 22, or conv=notrunc');
  }

  /** Until we answer, a killed reader cannot end, and holds a thread and the mount. */
  private async interruptibly(readLater: (signal: AbortSignal) => Promise<number>): Promise<number> {
    if (this.blockedReads === MAX_BLOCKED_READS)
      throw new SdbcError('EBUSY', 'too many readers are waiting for events');
    const controller = new AbortController();
    const stopWatching = this.binding.watchCaller(() => controller.abort());
    this.blockedReads++;
    try {
      return await readLater(controller.signal);
    } catch (error) {
      throw controller.signal.aborted ? new SdbcError('EINTR', 'the read was interrupted') : error;
    } finally {
      this.blockedReads--;
      stopWatching();
    }
  }
}
