// One file, `disk`, in plain memory: the most that a transport can do.
import { constants } from 'node:fs';
import { ROOT_NODE } from '../../dist/fs/filesystem.js';
import { HandleTable } from '../../dist/fs/handle-table.js';
import { SdbcError } from '../../dist/os/errors.js';
import { addressOf, copyMemory, mapMemory } from '../../dist/os/memory.js';

export const DISK_NODE = 2;

export class MemoryFilesystem {
  entries = [{ name: 'disk', node: DISK_NODE, mode: constants.S_IFREG | 0o644 }];
  modifiedMs = Date.now();
  handles = new HandleTable();

  /** With `fd`, the memory is a mapping of that file, and outlives the process. */
  constructor(sizeBytes, fd) {
    this.sizeBytes = sizeBytes;
    this.address = mapMemory(sizeBytes, fd);
  }

  connect(kernelCache) {
    this.kernelCache = kernelCache;
  }

  lookup(_parent, name) {
    const entry = this.entries.find((candidate) => candidate.name === name);
    if (!entry) throw new SdbcError('ENOENT', 'no such file');
    return this.getAttributes(entry.node);
  }

  getAttributes(node) {
    return {
      node,
      mode: node === ROOT_NODE ? constants.S_IFDIR | 0o755 : this.entries.find((entry) => entry.node === node).mode,
      uid: process.getuid(),
      gid: process.getgid(),
      sizeBytes: node === DISK_NODE ? this.sizeBytes : 0,
      modifiedMs: this.modifiedMs,
    };
  }

  list() {
    return this.entries;
  }

  totalBytes() {
    return this.sizeBytes;
  }

  open(node) {
    return { handle: this.handles.newHandle(), generated: node !== DISK_NODE };
  }

  release() {}

  isDisk(node) {
    return node === DISK_NODE;
  }

  isReadable() {
    return true;
  }

  blocks() {
    return false;
  }

  readNow(_node, offset, lengthBytes, reply) {
    const vector = reply.begin();
    if (offset < this.sizeBytes) vector.push(this.address + offset, Math.min(lengthBytes, this.sizeBytes - offset));
    reply.send();
    return true;
  }

  async read(node, _handle, offset, lengthBytes, reply) {
    this.readNow(node, offset, lengthBytes, reply);
  }

  writeNow(_node, _handle, offset, address, lengthBytes) {
    if (offset + lengthBytes > this.sizeBytes) return false;
    copyMemory(this.address + offset, address, lengthBytes);
    return true;
  }

  afterReplies() {}

  async write(_node, _handle, offset, data) {
    if (offset >= this.sizeBytes) throw new SdbcError('ENOSPC', 'past the end of the disk');
    const lengthBytes = Math.min(data.length, this.sizeBytes - offset);
    copyMemory(this.address + offset, addressOf(data), lengthBytes);
    return lengthBytes;
  }

  async sync() {}

  async truncate() {}

  async allocate() {
    throw new SdbcError('ENOTSUP', 'memory has no holes');
  }

  async seek(_node, offset, to) {
    if (offset >= this.sizeBytes) throw new SdbcError('ENXIO', 'past the end of the disk');
    return to === 'data' ? offset : this.sizeBytes;
  }
}
