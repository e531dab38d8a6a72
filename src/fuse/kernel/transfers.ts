// Reads and writes. A hit makes no promise, closure or buffer, which is why the slow paths are separate functions.
import { constants } from 'node:fs';
import { SdbcError } from '../../os/errors.js';
import { DataReply } from './replies.js';
import type { RequestId } from './request.js';
import type { Session } from './session.js';

/** O_SYNC includes this bit. */
const { O_DSYNC, O_NONBLOCK } = constants;

export function read(session: Session): void {
  const { node, offset, lengthBytes } = session.request;
  session.pageCache.reading(session.request);
  if (!session.fs.readNow(node, offset, lengthBytes, session.immediateReply)) readLater(session);
}

function readLater(session: Session): void {
  const { fs, replies, interrupts } = session;
  const { node, handle, offset, lengthBytes, fileFlags } = session.request;
  if (!fs.blocks(node) || fileFlags & O_NONBLOCK) {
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
  const durable = (request.fileFlags & O_DSYNC) !== 0;
  if (durable || !session.pageCache.writeNow(request, request.payloadAddress)) return writeLater(session, durable);
  session.replies.written(request, request.lengthBytes);
  if (!session.intake.hasMore) session.fs.afterReplies();
}

function writeLater(session: Session, durable: boolean): void {
  const write = session.request.copyTransfer();
  session.defer(async (kept) =>
    session.replies.written(kept, await session.pageCache.write(write, kept.payload, durable)),
  );
}
