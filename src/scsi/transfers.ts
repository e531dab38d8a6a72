// Cuts a transfer of whole sectors into commands that the adapter can take.
import { SdbcError, toSdbcError } from '../os/errors.js';
import { AbandonedTransfer, FBA_BYTES, type Segments } from './block-device.js';
import type { CommandQueue } from './command-queue.js';
import { lengthOf, scatter, SegmentCursor } from './segments.js';

export interface TransferLimits {
  /** The unit of addresses in a CDB. */
  readonly blockBytes: number;
  /** The unit of transfers: a multiple of `blockBytes`. */
  readonly sectorBytes: number;
  /** A multiple of `sectorBytes`. */
  readonly maxBytes: number;
  readonly maxSegments: number;
}

/** The same failure, for a caller whose memory the adapter does not have. */
export function withoutTransfer(error: SdbcError): SdbcError {
  return new SdbcError(error.code, error.message);
}

/** Settles only when every part has, so that no part is left using the caller's memory unannounced. */
export async function allParts(parts: Promise<void>[]): Promise<void> {
  const results = await Promise.allSettled(parts);
  const errors = results.flatMap((result) => (result.status === 'rejected' ? [toSdbcError(result.reason)] : []));
  const abandoned = errors.filter((error) => error instanceof AbandonedTransfer);
  if (abandoned.length > 0) {
    const released = Promise.all(abandoned.map((error) => error.released)).then(() => undefined);
    throw new AbandonedTransfer(abandoned[0].code, abandoned[0].message, released);
  }
  if (errors.length > 0) throw errors[0];
}

export function transfer(
  queue: CommandQueue,
  limits: TransferLimits,
  operation: 'read' | 'write',
  offsetBytes: number,
  data: Segments,
  fua: boolean,
): Promise<void> {
  const { blockBytes, sectorBytes, maxBytes, maxSegments } = limits;
  const totalBytes = lengthOf(data);
  if (totalBytes <= maxBytes && data.length <= maxSegments) {
    return queue.run({ operation, lba: offsetBytes / blockBytes, blocks: totalBytes / blockBytes, fua }, data);
  }

  const cursor = new SegmentCursor(data);
  const parts: Promise<void>[] = [];
  for (let doneBytes = 0; doneBytes < totalBytes;) {
    const restBytes = Math.min(maxBytes, totalBytes - doneBytes);
    const reachBytes = cursor.bytesIn(Math.min(maxSegments, restBytes / FBA_BYTES));
    const directBytes = reachBytes >= restBytes ? restBytes : reachBytes - (reachBytes % sectorBytes);
    const partBytes = directBytes || restBytes;
    const part = cursor.take(partBytes);
    const send = (segments: Segments): Promise<void> =>
      transfer(queue, limits, operation, offsetBytes + doneBytes, segments, fua);
    if (directBytes > 0) {
      parts.push(send(part));
    } else {
      // Even one sector is in more pieces than the adapter can gather.
      const bounce = Buffer.concat(part);
      parts.push(send([bounce]).then(() => void (operation === 'read' && scatter(bounce, part))));
    }
    doneBytes += partBytes;
  }
  return allParts(parts);
}
