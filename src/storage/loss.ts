// The end of an image that is in use, and the way to its witness blocks.
import { SdbcError } from '../os/errors.js';
import type { BlockReader } from './storage.js';

export const Loss = {
  SHRUNK: 'has been made shorter',
  DELETED: 'has been deleted or replaced',
  REPLACED: 'has been replaced by another',
  OVERWRITTEN: 'has been overwritten',
  FORGETFUL: 'has lost flushed writes at its server, or been changed there,',
} as const;

/** The image is gone for good. */
export class ImageLost extends SdbcError {
  constructor(what: string) {
    super('ESTALE', `the image ${what} while it was in use; check it, and attach it anew`);
  }
}

export const PAGE_BYTES = 4096;

export function blockReaderOf(medium: { read(offsetBytes: number, data: Uint8Array[]): Promise<void> }): BlockReader {
  return (block, into) => medium.read(block * PAGE_BYTES, [into]);
}
