// libfuse names files by path. This finds their nodes, and remembers what each handle was opened on.
import { constants } from 'node:fs';
import { type FileHandle, type Filesystem, type NodeId, ROOT_NODE } from '../../fs/filesystem.js';
import { SdbcError } from '../../os/errors.js';

export interface Opened {
  readonly node: NodeId;
  readonly path: string;
  readonly flags: number;
}

/** Opens nothing, and fails whatever is asked of it. */
export const NO_HANDLE = 0;

export class OpenFiles {
  private readonly byHandle = new Map<FileHandle, Opened>();
  /** Where programs share the kernel's handles, each that truncates gets one of its own: by node, then by process. */
  private readonly ownHandles = new Map<NodeId, Map<number, FileHandle>>();

  constructor(private readonly fs: Filesystem) {}

  nodeAt(path: string): NodeId {
    const names = path.split('/').filter((name) => name !== '');
    return names.reduce((parent, name) => this.fs.lookup(parent, name).node, ROOT_NODE);
  }

  /** Of an open file. */
  pathOf(node: NodeId): string | undefined {
    return [...this.byHandle.values()].find((file) => file.node === node)?.path;
  }

  add(handle: FileHandle, file: Opened): void {
    this.byHandle.set(handle, file);
  }

  get(handle: FileHandle): Opened {
    const file = this.byHandle.get(handle);
    if (!file) throw new SdbcError('ENXIO', 'the disk is not attached');
    return file;
  }

  release(handle: FileHandle): void {
    const { node } = this.get(handle);
    this.byHandle.delete(handle);
    this.fs.release(node, handle);
    if (!this.ownHandles.has(node) || this.pathOf(node) !== undefined) return;
    for (const own of this.ownHandles.get(node)!.values()) this.fs.release(node, own);
    this.ownHandles.delete(node);
  }

  ownHandle(node: NodeId, pid: number): FileHandle | undefined {
    return this.ownHandles.get(node)?.get(pid);
  }

  /** With a shared handle, one program's truncation would zero what another skips. */
  async makeOwnHandle(node: NodeId, pid: number): Promise<FileHandle> {
    const handle = this.ownHandle(node, pid) ?? (await this.fs.open(node, constants.O_RDWR)).handle;
    this.ownHandles.set(node, (this.ownHandles.get(node) ?? new Map<number, FileHandle>()).set(pid, handle));
    return handle;
  }

  /** The process has closed one of its descriptors for this handle. */
  closed(handle: FileHandle, pid: number): void {
    if (handle === NO_HANDLE) return;
    const { node, flags } = this.get(handle);
    const own = this.ownHandle(node, pid);
    if (own === undefined || !(flags & (constants.O_WRONLY | constants.O_RDWR))) return;
    this.ownHandles.get(node)!.delete(pid);
    this.fs.release(node, own);
  }
}
