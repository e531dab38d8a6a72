import { constants } from 'node:fs';
import { codeOf, messageOf, SdbcError } from '../os/errors.js';
import type { Awaitable } from '../sd/interface.js';
import { ControlDirectory } from './control/directory.js';
import type { Mount, MountFacts } from './control/file.js';
import { childrenOf, EVENTS_NODE, gatedDiskAt, isControlDirectory, missing, type Child } from './control/tree.js';
import { sendBytes } from './disk-bytes.js';
import type { FileOfDisk } from './disk-file.js';
import {
  ROOT_NODE,
  type Attributes,
  type DirectoryEntry,
  type FileHandle,
  type Filesystem,
  type KernelCache,
  type NodeId,
  type OpenFile,
  type ReadReply,
  type ZeroListener,
} from './filesystem.js';
import type { HandleTable } from './handle-table.js';
import { CONTROL_DIRECTORY } from './image-argument.js';
import { CONTROL_NODE, DISK_FILE, placeOf } from './nodes.js';
import type { Volumes } from './volumes.js';

/** The tree that users see. It sends each call to a disk file or to the control directory. */
export class MountTree implements Filesystem {
  private readonly mount: Mount;
  private readonly control: ControlDirectory;
  private readonly owner = { uid: process.geteuid?.() ?? 0, gid: process.getegid?.() ?? 0, modifiedMs: Date.now() };

  constructor(
    private readonly volumes: Volumes,
    readonly handles: HandleTable,
    facts: MountFacts,
    onChanged: () => Promise<void>,
  ) {
    this.mount = { volumes, facts, lastError: '' };
    this.control = new ControlDirectory(this.mount, onChanged);
  }

  get aliases(): Volumes['aliases'] {
    return this.volumes.aliases;
  }

  connect(kernelCache: KernelCache): void {
    this.volumes.connect(kernelCache);
  }

  isDisk(node: NodeId): boolean {
    return isDisk(node);
  }

  lookup(parent: NodeId, name: string): Attributes {
    const file = parent === ROOT_NODE ? this.volumes.fileNamed(name) : undefined;
    const node = file?.node ?? this.children(parent).find((child) => child[0] === name)?.[1];
    if (node === undefined) throw missing();
    return this.getAttributes(node);
  }

  getAttributes(node: NodeId): Attributes {
    if (isDisk(node)) return this.disk(node).attributes();
    const mode = node === ROOT_NODE ? constants.S_IFDIR | 0o755 : this.control.modeOf(node);
    return { node, mode, sizeBytes: 0, ...this.owner };
  }

  list(directory: NodeId): DirectoryEntry[] {
    // A program that copies or searches the tree would read the events for ever.
    const listed = this.children(directory).filter(([, node]) => node !== EVENTS_NODE);
    return listed.map(([name, node]) => ({ name, node, mode: this.getAttributes(node).mode }));
  }

  totalBytes(): number {
    return this.volumes.all().reduce((sum, { disk }) => sum + disk.sizeBytes, 0);
  }

  open(node: NodeId, flags: number): Awaitable<OpenFile> {
    const waiting = isDisk(node) ? this.gate(node) : undefined;
    if (waiting) return waiting.then(() => this.open(node, flags));
    const handle = this.handles.newHandle();
    if (isDisk(node)) this.disk(node).open(handle, flags);
    else this.control.open(node, handle, flags);
    return { handle, generated: !isDisk(node) };
  }

  release(node: NodeId, handle: FileHandle): void {
    if (!isDisk(node)) return this.control.release(handle);
    const file = this.volumes.fileAt(node);
    if (file) return file.release(handle);
    // Of a partition that has gone. Its disk may still know the handle.
    for (const volume of this.volumes.all()) volume.file.release(handle);
  }

  readNow(node: NodeId, offset: number, lengthBytes: number, reply: ReadReply): boolean {
    return isDisk(node) && this.disk(node).readNow(offset, lengthBytes, reply);
  }

  async read(
    node: NodeId,
    handle: FileHandle,
    offset: number,
    lengthBytes: number,
    reply: ReadReply,
    interrupt?: AbortSignal,
  ): Promise<void> {
    await this.gate(node);
    if (isDisk(node)) await this.disk(node).read(offset, lengthBytes, reply);
    else sendBytes(await this.control.read(node, handle, offset, lengthBytes, interrupt), reply);
  }

  blocks(node: NodeId): boolean {
    return node === EVENTS_NODE;
  }

  isReadable(node: NodeId, handle: FileHandle, onEvent?: () => void): boolean {
    return !this.blocks(node) || this.control.events.isReadable(handle, onEvent);
  }

  writeNow(node: NodeId, handle: FileHandle, offset: number, address: number, lengthBytes: number): boolean {
    return isDisk(node) && this.disk(node).writeNow(handle, offset, address, lengthBytes);
  }

  async write(
    node: NodeId,
    handle: FileHandle,
    offset: number,
    data: Uint8Array,
    durable: boolean,
    onZero?: ZeroListener,
  ): Promise<number> {
    await this.gate(node);
    if (isDisk(node)) return await this.disk(node).write(handle, offset, data, durable, onZero);
    await this.control.write(node, data);
    return data.length;
  }

  afterReplies(): void {
    this.volumes.sd.catchUp();
  }

  async sync(node: NodeId): Promise<void> {
    if (isDisk(node)) await this.disk(node).sync();
    else if (isControlDirectory(node)) await this.volumes.flush();
  }

  /** A shell truncates a control file before it writes to it, and means nothing by that. */
  async truncate(node: NodeId, handle: FileHandle, sizeBytes: number, onZero?: ZeroListener): Promise<void> {
    if (!isDisk(node)) return;
    await this.gate(node);
    await this.disk(node).truncate(handle, sizeBytes, onZero);
  }

  async allocate(
    node: NodeId,
    handle: FileHandle,
    mode: number,
    offset: number,
    lengthBytes: number,
    onZero?: ZeroListener,
  ): Promise<void> {
    if (!isDisk(node)) throw new SdbcError('EOPNOTSUPP', 'a control file has no space');
    await this.gate(node);
    await this.disk(node).allocate(handle, mode, offset, lengthBytes, onZero);
  }

  async seek(node: NodeId, offset: number, to: 'data' | 'hole'): Promise<number> {
    // Not ENXIO, from which cp would conclude that the file is empty.
    if (!isDisk(node)) throw new SdbcError('EINVAL', 'a control file has no holes');
    let found: number | undefined;
    try {
      await this.gate(node);
      found = await this.disk(node).seek(offset, to);
    } catch (error) {
      throw codeOf(error) === 'ENXIO' ? new SdbcError('EIO', messageOf(error)) : error;
    }
    if (found === undefined) throw new SdbcError('ENXIO', 'there is no more data');
    return found;
  }

  /** What a call on a disk's file, or on one of its control files, must wait for. Hits never find a disk changing. */
  private gate(node: NodeId): Promise<void> | undefined {
    const disk = isDisk(node) ? this.volumes.fileAt(node)?.disk : gatedDiskAt(this.mount, node);
    return disk?.life.isChanging ? disk.life.settled() : undefined;
  }

  private children(directory: NodeId): Child[] {
    if (directory !== ROOT_NODE) return childrenOf(this.mount, directory);
    const owners = this.volumes.all().flatMap((volume) => [volume, ...(volume.partitions?.all ?? [])]);
    return [...owners.map(({ name, file }): Child => [name, file.node]), [CONTROL_DIRECTORY, CONTROL_NODE]];
  }

  private disk(node: NodeId): FileOfDisk {
    const file = this.volumes.fileAt(node);
    if (!file) throw new SdbcError('ENXIO', 'that disk has been closed, or that partition has gone');
    return file;
  }
}

function isDisk(node: NodeId): boolean {
  return placeOf(node) === DISK_FILE;
}
