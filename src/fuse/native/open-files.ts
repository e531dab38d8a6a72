// libfuse names files by path. This finds their nodes, and remembers what each handle was opened on.
import { constants } from 'node:fs';
import { join } from 'node:path';
import {
  type FileHandle,
  type Filesystem,
  type KernelCache,
  type NodeId,
  type OpenFile,
  ROOT_NODE,
} from '../../fs/filesystem.js';
import { SdbcError } from '../../os/errors.js';
import { openBriefly } from '../../os/mount-probe.js';

interface Opened {
  readonly node: NodeId;
  readonly path: string;
  readonly durable: boolean;
}

/** Opens nothing, and fails whatever is asked of it. */
const NO_HANDLE = 0;

export class OpenFiles implements KernelCache {
  private readonly byHandle = new Map<FileHandle, Opened>();
  private readonly beingDropped: NodeId[] = [];

  constructor(
    private readonly fs: Filesystem,
    private readonly mountpoint: string,
  ) {}

  nodeAt(path: string): NodeId {
    const names = path.split('/').filter((name) => name !== '');
    return names.reduce((parent, name) => this.fs.lookup(parent, name).node, ROOT_NODE);
  }

  open(path: string, flags: number): ReturnType<Filesystem['open']> {
    const node = this.nodeAt(path);
    const opened = (file: OpenFile): OpenFile => {
      this.byHandle.set(file.handle, { node, path, durable: (flags & (constants.O_SYNC | constants.O_DSYNC)) !== 0 });
      return file;
    };
    try {
      const file = this.fs.open(node, flags);
      return file instanceof Promise ? file.then(opened) : opened(file);
    } catch (error) {
      // The open that drops a disk's pages must succeed, also when the disk has just been detached.
      if (this.beingDropped.includes(node)) return { handle: NO_HANDLE, generated: false };
      throw error;
    }
  }

  get(handle: FileHandle): Opened {
    const file = this.byHandle.get(handle);
    if (!file) throw new SdbcError('ENXIO', 'the disk is not attached');
    return file;
  }

  release(handle: FileHandle): void {
    if (handle === NO_HANDLE) return;
    const { node } = this.get(handle);
    this.byHandle.delete(handle);
    this.fs.release(node, handle);
  }

  /** The bindings cannot notify the kernel, but every open makes it drop the file's pages. */
  async dropNode(node: NodeId): Promise<void> {
    const file = [...this.byHandle.values()].find((candidate) => candidate.node === node);
    if (!file) return;
    this.beingDropped.push(node);
    try {
      await openBriefly(join(this.mountpoint, file.path));
    } finally {
      this.beingDropped.splice(this.beingDropped.indexOf(node), 1);
    }
  }
}
