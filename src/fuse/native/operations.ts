// libfuse's high-level operations, in terms of the filesystem. Every callback takes a count or a negated errno.
import { constants } from 'node:fs';
import type { Attributes, FileHandle, NodeId } from '../../fs/filesystem.js';
import { errnoNumber } from '../../os/errors.js';
import { BLOCK_BYTES, errnoFor, type ErrorListener, MAX_NAME_BYTES, pollEvents, refuseChange } from '../transport.js';
import type { Operations } from './binding.js';
import type { FileCalls } from './file-calls.js';

type Done = (result: number, value?: unknown) => void;
/** fuse-napi passes a bigint past 2^53. */
type Wide = number | bigint;

/** fuse-napi's way to wake whoever polls. */
interface Poller {
  notify(): void;
  close(): void;
}

const UNCHANGED_ID = 0xffffffff;
const FORBIDDEN = ['create', 'mknod', 'mkdir', 'symlink', 'link', 'unlink', 'rmdir', 'rename'];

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

export function operationsFor(calls: FileCalls, onError: ErrorListener): Operations {
  const { fs, files, binding, platform } = calls;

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

  function poll(handle: FileHandle, poller: Poller | null): number {
    const node = nodeOf(handle);
    if (!poller || !fs.blocks(node)) {
      poller?.close();
      return pollEvents(fs, node, handle);
    }
    return pollEvents(fs, node, handle, () => {
      poller.notify();
      poller.close();
    });
  }

  const nodeOf = (handle: FileHandle): NodeId => files.get(handle).node;
  const given = (id: number): number | undefined => (id >>> 0 === UNCHANGED_ID ? undefined : id);
  const forbid = (...args: unknown[]): void => (args.at(-1) as Done)(-errnoNumber('EPERM'));

  return {
    ...Object.fromEntries(FORBIDDEN.map((name) => [name, forbid])),
    getattr: (path: string, done: Done) => answer(done, () => toStat(calls.attributesAt(path))),
    fgetattr: (path: string, handle: FileHandle, done: Done) =>
      answer(done, () => toStat(calls.attributesThrough(path, handle))),
    statfs: (_: string, done: Done) => answer(done, () => toStatfs(fs.totalBytes())),
    readdir: (path: string, done: Done) =>
      answer(done, () => ['.', '..', ...fs.list(files.nodeAt(path)).map(({ name }) => name)]),
    open: (path: string, flags: number, done: Done) => answer(done, () => calls.open(path, flags)),
    release: (_: string, handle: FileHandle, done: Done) => answer(done, () => calls.release(handle)),
    read: (_: string, handle: FileHandle, buffer: Buffer, lengthBytes: number, offset: Wide, done: Done) =>
      settle(done, () => calls.read(handle, buffer, lengthBytes, Number(offset)), done),
    write: (_: string, handle: FileHandle, data: Buffer, _lengthBytes: number, offset: Wide, done: Done) =>
      settle(done, () => calls.write(handle, data, Number(offset)), done),
    fsync: (_: string, _dataOnly: boolean, handle: FileHandle, done: Done) => answer(done, () => calls.sync(handle)),
    fsyncdir: (path: string, _dataOnly: boolean, _handle: FileHandle, done: Done) =>
      answer(done, () => fs.sync(files.nodeAt(path))),
    truncate: (path: string, size: Wide, done: Done) => answer(done, () => calls.truncateAt(path, Number(size))),
    ftruncate: (_: string, handle: FileHandle, size: Wide, done: Done) =>
      answer(done, () => calls.truncate(handle, Number(size))),
    utimens: (_: string, _accessed: Wide, _modified: Wide, done: Done) => done(0),
    chmod: (path: string, mode: number, done: Done) => answer(done, () => refuseChange(attributesAt(path), { mode })),
    chown: (path: string, uid: number, gid: number, done: Done) =>
      answer(done, () => refuseChange(attributesAt(path), { uid: given(uid), gid: given(gid) })),
    ...(platform.sharesHandles && {
      flush: (_: string, handle: FileHandle, done: Done) => answer(done, () => files.closed(handle, binding.thread())),
    }),

    // Only fuse-napi has these.
    pollWithHandle: (_: string, handle: FileHandle, poller: Poller | null, done: Done) =>
      answer(done, () => poll(handle, poller)),
    lseek: (_: string, handle: FileHandle, offset: Wide, whence: number, done: Done) =>
      answer(done, () => fs.seek(nodeOf(handle), Number(offset), whence === platform.seekData ? 'data' : 'hole')),
    ...(platform.hasFallocate && {
      fallocate: (_: string, handle: FileHandle, mode: number, offset: Wide, length: Wide, done: Done) =>
        answer(done, () => calls.allocate(handle, mode, Number(offset), Number(length))),
    }),
  };
}
