// What the two transports have in common.
import type { Attributes, FileHandle, Filesystem, NodeId } from '../fs/filesystem.js';
import { codeOf, errnoNumber, SdbcError } from '../os/errors.js';

export interface Transport {
  /** Resolves when requests are being served. */
  readonly ready: Promise<void>;
  /** Resolves when the kernel has let go: unmounted by anyone. */
  readonly closed: Promise<void>;
}

/** Hears of faults in the program. A request that merely fails with an SdbcError is not one. */
export type ErrorListener = (error: unknown) => void;

export const BLOCK_BYTES = 4096;
export const MAX_NAME_BYTES = 255;

const POLLIN_AND_RDNORM = 0x41;
const POLLOUT_AND_WRNORM = 0x104;

/** The answer to poll(2). Only `events` is ever not ready, and it cannot be written. */
export function pollEvents(fs: Filesystem, node: NodeId, handle: FileHandle, onEvent?: () => void): number {
  if (!fs.blocks(node)) return POLLIN_AND_RDNORM | POLLOUT_AND_WRNORM;
  return fs.isReadable(node, handle, onEvent) ? POLLIN_AND_RDNORM : 0;
}

/** The errno with which a failed request is answered. */
export function errnoFor(error: unknown, onError: ErrorListener): number {
  if (!(error instanceof SdbcError)) onError(error);
  const code = codeOf(error);
  // The kernel takes ENOSYS to mean that it need never ask again, and would report every later fsync as done.
  return errnoNumber(code === 'ENOSYS' ? 'EIO' : code);
}

/** Modes and owners are the images', so chmod and chown succeed only where they change nothing. */
export function refuseChange(present: Attributes, wanted: { mode?: number; uid?: number; gid?: number }): void {
  const { mode = present.mode, uid = present.uid, gid = present.gid } = wanted;
  if (((mode ^ present.mode) & 0o7777) !== 0 || uid !== present.uid || gid !== present.gid) {
    throw new SdbcError('EPERM', "a disk has its image's mode and owner; change the image's");
  }
}
