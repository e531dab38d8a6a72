// The opcode table, and every operation other than reading and writing.
import { constants } from 'node:fs';
import { type OpenFile, ROOT_NODE } from '../../fs/filesystem.js';
import { type ErrnoCode, errnoNumber, SdbcError } from '../../os/errors.js';
import { pollEvents, refuseChange } from '../transport.js';
import { attrOut, directoryOut, entryOut, initOut, lseekOut, openOut, pollOut, statfsOut } from './encode.js';
import * as protocol from './protocol.js';
import { InitFlag, InitFlag2, Opcode, OpenFlag } from './protocol.js';
import type { RequestId } from './request.js';
import type { Operation, Session } from './session.js';
import { interrupt, read, write } from './transfers.js';

const { S_IFDIR } = constants;

/**
 * Never WRITEBACK_CACHE: a write that has returned must have reached us. Never ATOMIC_O_TRUNC: see truncating-opens.ts.
 * Without the lock flags, locks stay local.
 */
const WANTED_FLAGS =
  InitFlag.ASYNC_READ |
  InitFlag.BIG_WRITES |
  InitFlag.ASYNC_DIO |
  InitFlag.PARALLEL_DIROPS |
  InitFlag.MAX_PAGES |
  InitFlag.INIT_EXT;

function init(session: Session): void {
  const { major, minor, flags, flags2 } = session.request.asInit();
  if (major !== protocol.MAJOR || minor < protocol.OLDEST_MINOR) {
    const error = new SdbcError('EPROTO', `this kernel speaks FUSE ${major}.${minor}; use --transport fuse-native`);
    session.failToStart(error);
    throw error;
  }
  // Tests lower it, to take an older kernel's paths on a new one.
  const agreed = Math.min(minor, protocol.MINOR, Number(process.env.SDBC_TEST_FUSE_MINOR) || Infinity);
  const wanted2 = agreed >= protocol.DIRECT_MMAP_MINOR ? InitFlag2.DIRECT_IO_ALLOW_MMAP : 0;
  session.replies.succeed(session.request, initOut(agreed, flags & WANTED_FLAGS, flags2 & wanted2));
  session.start(agreed);
}

function lookUp({ fs, request, truncatingOpens }: Session): Buffer {
  const attributes = fs.lookup(request.node, request.asLookup().name);
  truncatingOpens.lookedAt(attributes.node, request.thread);
  return entryOut(attributes);
}

function getAttributes({ fs, request: { node, thread }, truncatingOpens }: Session): Buffer {
  truncatingOpens.lookedAt(node, thread);
  return attrOut(fs.getAttributes(node));
}

function open(session: Session): void {
  const { fs, request, pageCache, truncatingOpens } = session;
  const { node, thread } = request;
  const { flags } = request.asOpen();
  const answer = (id: RequestId, file: OpenFile): void => {
    if (!file.generated) truncatingOpens.opened(node, file.handle, flags, thread);
    const { direct, keepPages } = pageCache.opened(node, file, flags);
    const parallel = direct && !file.generated ? OpenFlag.PARALLEL_DIRECT_WRITES : 0;
    const openFlags = (direct ? OpenFlag.DIRECT_IO : 0) | parallel | (keepPages ? OpenFlag.KEEP_CACHE : 0);
    session.replies.succeed(id, openOut(file.handle, openFlags));
  };
  const file = fs.open(node, flags);
  if (file instanceof Promise) session.defer(async (id) => answer(id, await file));
  else answer(request, file);
}

function release({ fs, request: { node, handle }, pageCache, truncatingOpens }: Session): undefined {
  pageCache.released(node, handle);
  truncatingOpens.released(handle);
  fs.handles.pollers.delete(handle);
  fs.release(node, handle);
}

/** Changes of time are accepted and ignored. */
async function setAttributes({ fs, request, pageCache, truncatingOpens }: Session): Promise<Buffer> {
  const { node, thread } = request;
  const { handle, sizeBytes, ...ownership } = request.asSetattr();
  refuseChange(fs.getAttributes(node), ownership);
  if (sizeBytes === undefined) return attrOut(fs.getAttributes(node));
  const truncator = handle ?? truncatingOpens.handleFor(node, sizeBytes, thread);
  const excessBytes = await pageCache.truncate(node, truncator, sizeBytes);
  const attributes = fs.getAttributes(node);
  return attrOut({ ...attributes, sizeBytes: attributes.sizeBytes + excessBytes });
}

function poll(session: Session): Buffer {
  const { fs, request } = session;
  const { node, handle } = request;
  const { waiter } = request.asPoll();
  if (waiter === undefined || !fs.blocks(node)) return pollOut(pollEvents(fs, node, handle));
  fs.handles.pollers.set(handle, [waiter]);
  return pollOut(pollEvents(fs, node, handle, () => session.wake(waiter)));
}

function readDirectory({ fs, request: { node, offset, lengthBytes } }: Session): Buffer {
  // The kernel resolves `..` itself; the number here is only shown.
  const dots = [
    { name: '.', node, mode: S_IFDIR },
    { name: '..', node: ROOT_NODE, mode: S_IFDIR },
  ];
  return directoryOut([...dots, ...fs.list(node)], offset, lengthBytes);
}

function allocate({ pageCache, request }: Session): Promise<void> {
  const { mode, lengthBytes } = request.asFallocate();
  return pageCache.allocate(request.node, request.handle, mode, request.offset, lengthBytes);
}

async function seek({ fs, request }: Session): Promise<Buffer> {
  const to = request.asLseek().whence === protocol.SEEK_DATA ? 'data' : 'hole';
  return lseekOut(await fs.seek(request.node, request.offset, to));
}

const now =
  (answer: (session: Session) => Buffer | undefined): Operation =>
  (session) =>
    session.replies.succeed(session.request, answer(session));

const later =
  (answer: (session: Session) => Promise<Buffer | void>): Operation =>
  (session) =>
    session.defer(async (id) => session.replies.succeed(id, (await answer(session)) ?? undefined));

const refuse =
  (code: ErrnoCode): Operation =>
  ({ replies, request }) =>
    replies.fail(request, errnoNumber(code));

const acknowledge = now(() => undefined);
const takeWithoutReply: Operation = () => {};
/** After this the kernel stops asking: flush, extended attributes and the like. */
const unsupported = refuse('ENOSYS');

const OPERATIONS: Partial<Record<number, Operation>> = {
  [Opcode.READ]: read,
  [Opcode.WRITE]: write,
  [Opcode.INTERRUPT]: interrupt,
  [Opcode.INIT]: init,
  [Opcode.DESTROY]: acknowledge,
  [Opcode.LOOKUP]: now(lookUp),
  [Opcode.FORGET]: takeWithoutReply,
  [Opcode.BATCH_FORGET]: takeWithoutReply,
  [Opcode.GETATTR]: now(getAttributes),
  [Opcode.SETATTR]: later(setAttributes),
  [Opcode.STATFS]: now(({ fs }) => statfsOut(fs.totalBytes())),
  [Opcode.OPEN]: open,
  [Opcode.RELEASE]: now(release),
  [Opcode.FSYNC]: later(({ pageCache, request }) => pageCache.sync(request.node)),
  [Opcode.FSYNCDIR]: later(({ fs, request }) => fs.sync(request.node)),
  [Opcode.POLL]: now(poll),
  [Opcode.FALLOCATE]: later(allocate),
  [Opcode.LSEEK]: later(seek),
  [Opcode.IOCTL]: refuse('ENOTTY'),
  [Opcode.OPENDIR]: now(() => openOut(0, 0)),
  [Opcode.READDIR]: now(readDirectory),
  [Opcode.RELEASEDIR]: acknowledge,
  [Opcode.CREATE]: refuse('EPERM'),
  [Opcode.TMPFILE]: refuse('EPERM'),
  [Opcode.MKNOD]: refuse('EPERM'),
  [Opcode.MKDIR]: refuse('EPERM'),
  [Opcode.SYMLINK]: refuse('EPERM'),
  [Opcode.LINK]: refuse('EPERM'),
  [Opcode.UNLINK]: refuse('EPERM'),
  [Opcode.RMDIR]: refuse('EPERM'),
  [Opcode.RENAME]: refuse('EPERM'),
  [Opcode.RENAME2]: refuse('EPERM'),
};

export function operationFor(opcode: number): Operation {
  return OPERATIONS[opcode] ?? unsupported;
}
