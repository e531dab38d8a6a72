// The opcode table, and every operation other than reading and writing.
import { constants } from 'node:fs';
import { type NodeId, type OpenFile, ROOT_NODE } from '../../fs/filesystem.js';
import { type ErrnoCode, errnoNumber, SdbcError } from '../../os/errors.js';
import { refuseChange } from '../transport.js';
import { attrOut, directoryOut, entryOut, initOut, lseekOut, openOut, statfsOut } from './encode.js';
import * as protocol from './protocol.js';
import { InitFlag, InitFlag2, Opcode, OpenFlag } from './protocol.js';
import type { RequestId } from './request.js';
import type { Operation, Session } from './session.js';
import { interrupt, read, write } from './transfers.js';

const { O_DIRECT, O_WRONLY, S_IFDIR } = constants;

/** Never WRITEBACK_CACHE: a write that has returned must have reached us. Without the lock flags, locks stay local. */
const WANTED_FLAGS =
  InitFlag.ASYNC_READ |
  InitFlag.ATOMIC_O_TRUNC |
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
  const agreed = Math.min(minor, protocol.MINOR);
  const reply = initOut(agreed, flags & WANTED_FLAGS, flags2 & InitFlag2.DIRECT_IO_ALLOW_MMAP);
  session.replies.succeed(session.request, reply);
  session.start(agreed);
}

function open(session: Session): void {
  const { fs, request } = session;
  const { node } = request;
  const { flags } = request.asOpen();
  const file = fs.open(node, flags);
  if (file instanceof Promise) session.defer(async (id) => answerOpen(session, id, node, flags, await file));
  else answerOpen(session, request, node, flags, file);
}

function answerOpen(session: Session, id: RequestId, node: NodeId, flags: number, file: OpenFile): void {
  const { cachedRanges } = session;
  const { handle, generated } = file;
  // The page cache speeds up small reads and nothing else, but it is the cheaper way to keep its readers up to date.
  const gainsNothingFromPages = flags & O_DIRECT || (flags & O_WRONLY && !cachedRanges.hasReaders(node));
  let openFlags = 0;
  if (generated) openFlags = OpenFlag.DIRECT_IO;
  else if (gainsNothingFromPages && session.protocolMinor >= protocol.DIRECT_MMAP_MINOR) {
    openFlags = OpenFlag.DIRECT_IO | OpenFlag.PARALLEL_DIRECT_WRITES;
  } else if (!(flags & O_WRONLY)) cachedRanges.addReader(node, handle);

  session.replies.succeed(id, openOut(handle, openFlags));
}

function release({ fs, request: { node, handle }, cachedRanges }: Session): undefined {
  cachedRanges.removeReader(node, handle);
  fs.release(node, handle);
}

/** Changes of time are accepted and ignored. */
async function setAttributes({ fs, request }: Session): Promise<Buffer> {
  const { node } = request;
  const { handle = 0, sizeBytes, ...ownership } = request.asSetattr();
  refuseChange(fs.getAttributes(node), ownership);
  if (sizeBytes !== undefined) await fs.truncate(node, handle, sizeBytes);
  return attrOut(fs.getAttributes(node));
}

function readDirectory({ fs, request: { node, offset, lengthBytes } }: Session): Buffer {
  // The kernel resolves `..` itself; the number here is only shown.
  const dots = [
    { name: '.', node, mode: S_IFDIR },
    { name: '..', node: ROOT_NODE, mode: S_IFDIR },
  ];
  return directoryOut([...dots, ...fs.list(node)], offset, lengthBytes);
}

function allocate({ fs, request }: Session): Promise<void> {
  const { mode, lengthBytes } = request.asFallocate();
  return fs.allocate(request.node, request.handle, mode, request.offset, lengthBytes);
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
/** After this the kernel stops asking: flush, extended attributes, poll and the like. */
const unsupported = refuse('ENOSYS');

const OPERATIONS: Partial<Record<number, Operation>> = {
  [Opcode.READ]: read,
  [Opcode.WRITE]: write,
  [Opcode.INTERRUPT]: interrupt,
  [Opcode.INIT]: init,
  [Opcode.DESTROY]: acknowledge,
  [Opcode.LOOKUP]: now(({ fs, request }) => entryOut(fs.lookup(request.node, request.asLookup().name))),
  [Opcode.FORGET]: takeWithoutReply,
  [Opcode.BATCH_FORGET]: takeWithoutReply,
  [Opcode.GETATTR]: now(({ fs, request }) => attrOut(fs.getAttributes(request.node))),
  [Opcode.SETATTR]: later(setAttributes),
  [Opcode.STATFS]: now(({ fs }) => statfsOut(fs.totalBytes())),
  [Opcode.OPEN]: open,
  [Opcode.RELEASE]: now(release),
  [Opcode.FSYNC]: later(({ fs, request }) => fs.sync(request.node)),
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
