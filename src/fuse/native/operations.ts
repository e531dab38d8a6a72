// libfuse's high-level operations, in terms of the filesystem. Every callback takes a count or a negated errno.
import { constants } from 'node:fs';
import type { Attributes, FileHandle, Filesystem, NodeId, ReadReply } from '../../fs/filesystem.js';
import { errnoNumber, SdbcError } from '../../os/errors.js';
import { IoVector } from '../../os/io-vector.js';
import { addressOf, copyMemory } from '../../os/memory.js';
import { BLOCK_BYTES, errnoFor, type ErrorListener, MAX_NAME_BYTES, refuseChange } from '../transport.js';
import { type Binding, type Operations, THREAD_COUNT } from './binding.js';
import type { OpenFiles } from './open-files.js';

type Done = (result: number, value?: unknown) => void;
/** fuse-napi passes a bigint past 2^53. */
type Wide = number | bigint;

const UNCHANGED_ID = 0xffffffff;
const SEEK_DATA = process.platform === 'darwin' ? 4 : 3;
/** With it, and attributes that are never cached, each buffered read would first ask for them. */
const CAP_AUTO_INVAL_DATA = 1 << 12;
/** Leaves threads for the disks. */
const MAX_BLOCKED_READS = THREAD_COUNT / 2;
const FORBIDDEN = ['create', 'mknod', 'mkdir', 'symlink', 'link', 'unlink', 'rmdir', 'rename'];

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

function toStat({ node, mode, uid, gid, sizeBytes, allocatedBytes = sizeBytes, modifiedMs }: Attributes): object {
  const time = new Date(Math.max(modifiedMs, 0));
  const nlink = (mode & constants.S_IFMT) === constants.S_IFDIR ? 2 : 1;
  const space = { size: sizeBytes, blocks: Math.ceil(allocatedBytes / 512), blksize: BLOCK_BYTES };
  return { ino: node, mode, uid, gid, nlink, ...space, atime: time, mtime: time, ctime: time };
}

function toStatfs(totalBytes: number): object {
  // fuse-native's counts have 32 bits.
  let unitBytes = BLOCK_BYTES;
  while (totalBytes / unitBytes >= 2 ** 31) unitBytes *= 2;
  return { bsize: unitBytes, frsize: unitBytes, blocks: Math.ceil(totalBytes / unitBytes), namemax: MAX_NAME_BYTES };
}

export function operationsFor(fs: Filesystem, files: OpenFiles, binding: Binding, onError: ErrorListener): Operations {
  let blockedReads = 0;

  /** Answers with what `work` returns or resolves to, at once if it can. */
  function settle<T>(done: Done, work: () => T | Promise<T>, succeed: (value: T) => void): void {
    const fail = (error: unknown): void => done(-errnoFor(error, onError));
    try {
      const result = work();
      if (result instanceof Promise) result.then(succeed, fail);
      else succeed(result);
    } catch (error) {
      fail(error);
    }
  }
  const answer = (done: Done, work: () => unknown): void => settle(done, work, (value) => done(0, value));
  const attributesAt = (path: string): Attributes => fs.getAttributes(files.nodeAt(path));

  function read(handle: FileHandle, buffer: Buffer, lengthBytes: number, offset: number): number | Promise<number> {
    const { node } = files.get(handle);
    const reply = new CopyReply(buffer);
    if (fs.readNow(node, offset, lengthBytes, reply)) return reply.lengthBytes;
    const readLater = (signal?: AbortSignal): Promise<number> =>
      fs.read(node, handle, offset, lengthBytes, reply, signal).then(() => reply.lengthBytes);
    return fs.blocks(node) ? interruptibly(readLater) : readLater();
  }

  /** Until we answer, a killed reader cannot end, and holds a thread and the mount. */
  async function interruptibly(readLater: (signal: AbortSignal) => Promise<number>): Promise<number> {
    if (blockedReads === MAX_BLOCKED_READS) throw new SdbcError('EBUSY', 'too many readers are waiting for events');
    const controller = new AbortController();
    const stopWatching = binding.watchCaller(() => controller.abort());
    blockedReads++;
    try {
      return await readLater(controller.signal);
    } catch (error) {
      throw controller.signal.aborted ? new SdbcError('EINTR', 'the read was interrupted') : error;
    } finally {
      blockedReads--;
      stopWatching();
    }
  }

  function write(handle: FileHandle, data: Buffer, offset: number): number | Promise<number> {
    const { node, durable } = files.get(handle);
    const writer = binding.isPageWriteBack() ? 0 : handle;
    if (!durable && fs.writeNow(node, writer, offset, addressOf(data), data.length)) return data.length;
    return fs.write(node, writer, offset, data, durable);
  }

  function open(path: string, flags: number): unknown {
    const file = files.open(path, flags);
    // Only a disk's open waits, and the binding need not be told anything of a disk.
    return file instanceof Promise
      ? file.then(({ handle }) => binding.opened(handle, false))
      : binding.opened(file.handle, file.generated);
  }

  const nodeOf = (handle: FileHandle): NodeId => files.get(handle).node;
  const given = (id: number): number | undefined => (id >>> 0 === UNCHANGED_ID ? undefined : id);
  const forbid = (...args: unknown[]): void => (args.at(-1) as Done)(-errnoNumber('EPERM'));

  return {
    ...Object.fromEntries(FORBIDDEN.map((name) => [name, forbid])),
    getattr: (path: string, done: Done) => answer(done, () => toStat(attributesAt(path))),
    statfs: (_: string, done: Done) => answer(done, () => toStatfs(fs.totalBytes())),
    readdir: (path: string, done: Done) =>
      answer(done, () => ['.', '..', ...fs.list(files.nodeAt(path)).map(({ name }) => name)]),
    open: (path: string, flags: number, done: Done) => answer(done, () => open(path, flags)),
    release: (_: string, handle: FileHandle, done: Done) => answer(done, () => files.release(handle)),
    read: (_: string, handle: FileHandle, buffer: Buffer, lengthBytes: number, offset: Wide, done: Done) =>
      settle(done, () => read(handle, buffer, lengthBytes, Number(offset)), done),
    write: (_: string, handle: FileHandle, data: Buffer, _lengthBytes: number, offset: Wide, done: Done) =>
      settle(done, () => write(handle, data, Number(offset)), done),
    fsync: (_: string, _dataOnly: boolean, handle: FileHandle, done: Done) =>
      answer(done, () => fs.sync(nodeOf(handle))),
    truncate: (path: string, size: Wide, done: Done) =>
      answer(done, () => fs.truncate(files.nodeAt(path), 0, Number(size))),
    ftruncate: (_: string, handle: FileHandle, size: Wide, done: Done) =>
      answer(done, () => fs.truncate(nodeOf(handle), handle, Number(size))),
    utimens: (_: string, _accessed: Wide, _modified: Wide, done: Done) => done(0),
    chmod: (path: string, mode: number, done: Done) => answer(done, () => refuseChange(attributesAt(path), { mode })),
    chown: (path: string, uid: number, gid: number, done: Done) =>
      answer(done, () => refuseChange(attributesAt(path), { uid: given(uid), gid: given(gid) })),

    // Only fuse-napi has these.
    initWithConfig: ({ want }: { want: number }, done: Done) => done(0, { want: (want & ~CAP_AUTO_INVAL_DATA) >>> 0 }),
    lseek: (_: string, handle: FileHandle, offset: Wide, whence: number, done: Done) =>
      answer(done, () => fs.seek(nodeOf(handle), Number(offset), whence === SEEK_DATA ? 'data' : 'hole')),
    // macOS's modes mean other things.
    ...(process.platform === 'linux' && {
      fallocate: (_: string, handle: FileHandle, mode: number, offset: Wide, length: Wide, done: Done) =>
        answer(done, () => fs.allocate(nodeOf(handle), handle, mode, Number(offset), Number(length))),
    }),
  };
}
