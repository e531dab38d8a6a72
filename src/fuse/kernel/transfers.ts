// Reads and writes. A hit makes no promise, closure or buffer, which is why the slow paths are separate functions.
import { constants } from 'node:fs';
import type { FileHandle, NodeId } from '../../fs/filesystem.js';
import { SdbcError } from '../../os/errors.js';
import { DataReply } from './replies.js';
import type { RequestId } from './request.js';
import type { Session } from './session.js';

/** O_SYNC includes this bit. */
const { O_DSYNC } = constants;

export function read(session: Session): void {
  const { node, handle, offset, lengthBytes, isDirect } = session.request;
  if (!isDirect) session.cachedRanges.noteRead(node, handle, offset, lengthBytes);
  if (!session.fs.readNow(node, offset, lengthBytes, session.immediateReply)) readLater(session);
}

function readLater(session: Session): void {
  const { fs, replies, interrupts } = session;
  const { node, handle, offset, lengthBytes } = session.request;
  if (!fs.blocks(node)) {
    return session.defer((id) => fs.read(node, handle, offset, lengthBytes, new DataReply(replies, id)));
  }
  session.defer(async (id) => {
    const controller = new AbortController();
    interrupts.set(keyOf(id), controller);
    try {
      await fs.read(node, handle, offset, lengthBytes, new DataReply(replies, id), controller.signal);
    } catch (error) {
      throw controller.signal.aborted ? new SdbcError('EINTR', 'the read was interrupted') : error;
    } finally {
      interrupts.delete(keyOf(id));
    }
  });
}

/** Takes no reply. The kernel sends it only once we have read the request, so an unknown one needs nothing. */
export function interrupt({ request, interrupts }: Session): void {
  interrupts.get(keyOf(request.asInterrupt()))?.abort();
}

function keyOf({ idHigh, idLow }: RequestId): string {
  return `${idHigh}:${idLow}`;
}

export function write(session: Session): void {
  const { request } = session;
  const { node, offset, lengthBytes } = request;
  const handle = request.isPageWriteBack ? 0 : request.handle;
  const durable = (request.fileFlags & O_DSYNC) !== 0;
  if (durable || !session.fs.writeNow(node, handle, offset, request.payloadAddress, lengthBytes)) {
    writeLater(session, handle, durable);
  } else if (request.isDirect && session.cachedRanges.mayHold(node, offset, lengthBytes)) {
    dropPagesThenReply(session, node, offset, lengthBytes);
  } else {
    session.replies.written(request, lengthBytes);
    if (!session.intake.hasMore) session.fs.afterReplies();
  }
}

function writeLater(session: Session, handle: FileHandle, durable: boolean): void {
  const { fs, payloads, cachedRanges } = session;
  const { node, offset, lengthBytes, payloadAddress, isDirect } = session.request;
  session.defer(async (id) => {
    const payload = payloads.keep(payloadAddress, lengthBytes);
    let takenBytes: number;
    try {
      takenBytes = await fs.write(node, handle, offset, payload.memory.subarray(0, lengthBytes), durable);
    } finally {
      payloads.release(payload);
    }
    if (isDirect && cachedRanges.mayHold(node, offset, lengthBytes)) {
      await session.notifier.dropPages(node, offset, lengthBytes);
    }
    session.replies.written(id, takenBytes);
  });
}

function dropPagesThenReply(session: Session, node: NodeId, offset: number, lengthBytes: number): void {
  session.defer(async (id) => {
    await session.notifier.dropPages(node, offset, lengthBytes);
    session.replies.written(id, lengthBytes);
  });
}
