// Finds the handle of a truncating open. If the kernel told us of O_TRUNC in the open, it would also empty the file
// for everybody. Instead it opens, and then the same thread truncates to 0 without naming a handle. truncate(2) looks
// the same, but has first asked for a name or for attributes.
//
// Callers whose thread is not known (from another pid namespace, or through fuse-native) all count as thread 0.
// Where their calls mingle we do not guess, since a wrong guess zeroes data or spoils a copy. We answer ESTALE, on
// which the kernel makes the whole system call once more.
import { constants } from 'node:fs';
import type { FileHandle, NodeId } from '../fs/filesystem.js';
import type { SharedRows } from '../fs/shared-rows.js';
import { SdbcError } from '../os/errors.js';

const UNKNOWN_THREAD = 0;
/** The fields of a row, whose key is a handle that a truncation may yet follow. */
const NODE = 0;
const THREAD = 1;
const IN_DOUBT = 2;

export class TruncatingOpens {
  /** The nodes on which we have answered ESTALE, and await the second attempt. */
  private readonly retrying = new Set<NodeId>();

  /** The rows outlive the server, which can die between the open and the truncation. */
  constructor(private readonly rows: SharedRows) {}

  opened(node: NodeId, handle: FileHandle, flags: number, thread: number): void {
    if (!(flags & (constants.O_WRONLY | constants.O_RDWR))) return;
    if (thread !== UNKNOWN_THREAD) this.forget(thread);
    this.rows.set(handle, [node, thread, 0]);
  }

  released(handle: FileHandle): void {
    this.rows.delete(handle);
  }

  /** The thread has looked `node` up or asked for its attributes, so its last open is over. */
  lookedAt(node: NodeId, thread: number): void {
    if (thread !== UNKNOWN_THREAD) return this.forget(thread);
    if (this.retrying.has(node)) return;
    for (const [, row] of this.openedBy(thread, node)) row[IN_DOUBT] = 1;
  }

  /** For a truncation that names no handle: the one that it belongs to, or 0. */
  handleFor(node: NodeId, sizeBytes: number, thread: number): FileHandle {
    if (sizeBytes !== 0) return 0;
    const opens = this.openedBy(thread, node);
    const isRetry = thread === UNKNOWN_THREAD && this.retrying.delete(node);
    if (opens.length === 0) return 0;
    const [[handle, row]] = opens;
    if (opens.length === 1 && !row[IN_DOUBT]) return handle;
    for (const [candidate] of opens) this.rows.delete(candidate);
    if (!isRetry) this.retrying.add(node);
    throw new SdbcError('ESTALE', 'several programs may have asked for this truncation; try again');
  }

  private openedBy(thread: number, node: NodeId): [FileHandle, Float64Array][] {
    return [...this.rows.all].filter(([, row]) => row[THREAD] === thread && row[NODE] === node);
  }

  private forget(thread: number): void {
    for (const [handle, row] of this.rows.all) if (row[THREAD] === thread) this.rows.delete(handle);
  }
}
