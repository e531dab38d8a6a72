// The one interface that both FUSE transports serve. Failures are SdbcErrors, thrown or rejected.
import type { IoVector } from '../os/io-vector.js';
import type { Awaitable } from '../sd/interface.js';
import type { SharedRows } from './shared-rows.js';

/** Below 2^32. Node ids and file handles stay valid when the server restarts, and need no `forget`. */
export type NodeId = number;
export type FileHandle = number;

export const ROOT_NODE: NodeId = 1;

/** The most that one write may bring, and that a read should ask for. */
export const MAX_TRANSFER_BYTES = 1 << 20;

export interface Attributes {
  readonly node: NodeId;
  /** Type and permission bits, as in `st_mode`. */
  readonly mode: number;
  readonly uid: number;
  readonly gid: number;
  readonly sizeBytes: number;
  /** For `st_blocks`. The size, if it is left out. */
  readonly allocatedBytes?: number;
  readonly modifiedMs: number;
}

export interface DirectoryEntry {
  readonly name: string;
  readonly node: NodeId;
  readonly mode: number;
}

export interface OpenFile {
  readonly handle: FileHandle;
  /** A control file: its size means nothing, and the kernel must never cache its content. */
  readonly generated: boolean;
}

/** Where a read's bytes go. */
export interface ReadReply {
  /** Returns the vector to which the filesystem appends the bytes' addresses. `send` follows in the same tick. */
  begin(): IoVector;
  /** The memory is valid only until this returns. */
  send(): void;
}

/** Tells the kernel that what it has cached is out of date. A transport lets it cache no names or attributes. */
export interface KernelCache {
  dropNode(node: NodeId): Promise<void>;
}

/** Hears of a range, before it is zeroed because a truncated handle has skipped it. */
export type ZeroListener = (offset: number, endOffset: number) => void;

/** Another file that has some of a file's bytes. */
export interface Alias {
  readonly node: NodeId;
  /** Where it starts in that file. A disk starts before its partition does. */
  readonly startBytes: number;
  readonly lengthBytes: number;
}

export interface Filesystem {
  /** What a transport knows of handles and must not lose in a restart. */
  readonly handles: { readonly recentOpens: SharedRows; readonly pollers: SharedRows };
  /** Of the files that have any. It stays the same map as they come and go. */
  readonly aliases?: ReadonlyMap<NodeId, readonly Alias[]>;

  /** Whether the node is of the kind whose content the kernel may cache. */
  isDisk(node: NodeId): boolean;
  lookup(parent: NodeId, name: string): Attributes;
  getAttributes(node: NodeId): Attributes;
  /** Without `.` and `..`. */
  list(directory: NodeId): DirectoryEntry[];
  /** The sizes of all disks, added up. */
  totalBytes(): number;

  /** `flags` are this platform's open(2) flags. O_TRUNC must arrive here, or as a `truncate` with the handle. */
  open(node: NodeId, flags: number): Awaitable<OpenFile>;
  release(node: NodeId, handle: FileHandle): void;

  /** The hit path: replies and returns true if it can without waiting. Otherwise it does nothing, and `read` follows. */
  readNow(node: NodeId, offset: number, lengthBytes: number, reply: ReadReply): boolean;
  /** Replies before it resolves, or rejects without replying. A read blocks for events only with an `interrupt`. */
  read(
    node: NodeId,
    handle: FileHandle,
    offset: number,
    lengthBytes: number,
    reply: ReadReply,
    interrupt?: AbortSignal,
  ): Promise<void>;
  /** True for a node whose reads can block for ever; only those need an `interrupt` signal. */
  blocks(node: NodeId): boolean;
  /** For poll(2). `onEvent` replaces the handle's earlier one, and is called once, when there is more to read. */
  isReadable(node: NodeId, handle: FileHandle, onEvent?: () => void): boolean;

  /** The hit path: takes every byte and returns true if it can without waiting. Otherwise `write` follows. */
  writeNow(node: NodeId, handle: FileHandle, offset: number, address: number, lengthBytes: number): boolean;
  /**
   * Resolves to the number of bytes taken. `data` must stay unchanged until then. `durable` is for O_SYNC and
   * O_DSYNC, and such a write never goes to `writeNow`. The handle is 0 for the kernel's write-back of mapped pages.
   */
  write(
    node: NodeId,
    handle: FileHandle,
    offset: number,
    data: Uint8Array,
    durable: boolean,
    onZero?: ZeroListener,
  ): Promise<number>;

  /** Does what writes have put off until their callers were answered. Without this call, a microtask does it. */
  afterReplies(): void;

  /** Of a directory: every disk. */
  sync(node: NodeId): Promise<void>;
  /** The handle is 0 for truncate(2) by path. A disk never shrinks, so report its attributes afresh afterwards. */
  truncate(node: NodeId, handle: FileHandle, sizeBytes: number, onZero?: ZeroListener): Promise<void>;
  /** `mode` is fallocate(2)'s, in Linux's values. */
  allocate(
    node: NodeId,
    handle: FileHandle,
    mode: number,
    offset: number,
    lengthBytes: number,
    onZero?: ZeroListener,
  ): Promise<void>;
  /** SEEK_DATA and SEEK_HOLE. ENXIO means that the end has been reached, and nothing else. */
  seek(node: NodeId, offset: number, to: 'data' | 'hole'): Promise<number>;

  /** The transport calls this once, before the first request. */
  connect(kernelCache: KernelCache): void;
}
