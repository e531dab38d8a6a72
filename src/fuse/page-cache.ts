// The one owner of the kernel's page cache. Both transports send through it whatever opens or changes a file.
//
// INVARIANT: whatever a program reads, buffered, mapped or direct, is what the disk holds. So a call that changes the
// disk is answered only when no page is left with the bytes from before. Pages that a mapping has dirtied are ahead
// of the disk, and are written back, never thrown away. The kernel does not see to this by itself when:
//   - a direct write is under way: it drops the pages before, not after, and a reader can fetch them again;
//   - a buffered write is under way: its pages are unlocked, so they can be dropped and fetched again;
//   - we zero what a truncated handle skips, or a change fails part-way;
//   - a disk is attached, detached or changed by the peer (`dropNode`);
//   - a server dies between a change and its drop.
//
// A drop waits for locked pages and for the write-back of dirty ones. To keep clear of deadlock:
//   - reads and write-backs never wait for a drop, and nothing waits for one inside the filesystem;
//   - a truncation never waits for one, as the kernel holds write-backs until it is answered;
//   - a buffered write waits only so long for its last page, which the kernel may have locked until it is answered.
//
// aliased-pages.ts does the same for the pages of the other files that share a file's bytes.
import { constants } from 'node:fs';
import type { FileHandle, Filesystem, KernelCache, NodeId, OpenFile } from '../fs/filesystem.js';
import type { Clock } from '../os/clock.js';
import { AliasedPages } from './aliased-pages.js';
import { FilePages, mayLockLastPage, type PageKernel } from './file-pages.js';

export type { PageKernel };

/** macOS has no O_DIRECT. */
const { O_DIRECT = 0, O_WRONLY } = constants;

export interface OpenMode {
  readonly direct: boolean;
  /** Otherwise the kernel drops the file's pages before open(2) returns. */
  readonly keepPages: boolean;
}

export interface Transfer {
  readonly node: NodeId;
  readonly handle: FileHandle;
  /** The caller's, or 0 if that is not known. */
  readonly thread: number;
  readonly offset: number;
  readonly lengthBytes: number;
  /** It bypasses the pages. */
  readonly isDirect: boolean;
  /** A write of pages that were dirtied through a mapping. */
  readonly isPageWriteBack: boolean;
}

/** The span of what a call has made stale. */
class Stale {
  start = Infinity;
  end = 0;

  readonly add = (start: number, end: number): void => {
    this.start = Math.min(this.start, start);
    this.end = Math.max(this.end, end);
  };
}

export class PageCache implements KernelCache {
  /** A file that is missing here is not open, and its next open drops its pages. Not so after a restart. */
  private readonly files = new Map<NodeId, FilePages>();
  private readonly aliases: AliasedPages;
  private lastExcessBytes = 0;

  /** `resumed`: an earlier server has served this mount, and we know neither its handles nor its pages. */
  constructor(
    private readonly fs: Filesystem,
    private readonly kernel: PageKernel,
    private readonly clock: Clock,
    private readonly resumed: boolean,
  ) {
    this.aliases = new AliasedPages(fs.aliases ?? new Map(), (node) => this.known(node));
    fs.connect(this);
  }

  /** Call this in the tick in which the open is answered. */
  opened(node: NodeId, { handle, generated }: OpenFile, flags: number): OpenMode {
    const { directHandles } = this.kernel;
    if (generated || directHandles === 'all') return { direct: true, keepPages: false };
    const pages = this.pagesOf(node);
    const hasReaders = pages.readers.size > 0;
    // Pages speed up small reads and nothing else, but they are the cheaper way to keep their readers up to date.
    const direct = directHandles === 'some' && ((flags & O_DIRECT) !== 0 || ((flags & O_WRONLY) !== 0 && !hasReaders));
    const lagsBehindAlias = pages.isDropping && this.aliases.has(node);
    const keepPages = hasReaders && pages.inUse && !pages.unsure && !lagsBehindAlias;
    // Mapping a direct handle drops every page, and we are not told.
    if (direct || (!keepPages && pages.handles.size > 0)) pages.contest();
    pages.handles.add(handle);
    if (!direct && !(flags & O_WRONLY)) pages.readers.add(handle);
    return { direct, keepPages };
  }

  released(node: NodeId, handle: FileHandle): void {
    const pages = this.files.get(node);
    if (!pages) return;
    pages.readers.delete(handle);
    pages.handles.delete(handle);
    if (pages.isIdle && !this.resumed) this.files.delete(node);
  }

  /** Call this when a read arrives, before the filesystem sees it. */
  reading(read: Transfer): void {
    if (read.isDirect) return;
    const pages = this.pagesOf(read.node);
    pages.readers.add(read.handle);
    pages.noteRead(callerOf(read), read.offset, read.offset + read.lengthBytes);
  }

  /** The hit path. If this returns false or throws, nothing has been written; after false, `write` follows. */
  writeNow(write: Transfer, address: number): boolean {
    const { node, handle, offset, lengthBytes } = write;
    if (write.isPageWriteBack) return this.writeBackNow(write, address);
    const pages = this.known(node);
    if (pages && (pages.unsure || this.leavesStalePages(pages, write))) return false;
    if (this.aliases.mayHold(node, offset, offset + lengthBytes)) return false;
    if (!this.fs.writeNow(node, handle, offset, address, lengthBytes)) return false;
    if (pages && !write.isDirect) {
      pages.noteBufferedWrite(offset, offset + lengthBytes);
      pages.endBufferedWrite();
    }
    return true;
  }

  /** Resolves to the number of bytes taken. `write` must not change meanwhile. */
  async write(write: Transfer, data: Uint8Array, durable: boolean): Promise<number> {
    const { node, offset, isDirect } = write;
    const end = offset + data.length;
    if (write.isPageWriteBack) return this.writeBack(write, data, durable);
    const hold = !isDirect && mayLockLastPage(offset, end, this.kernel.pageBytes) ? 'last page' : 'nothing';
    if (this.aliases.mayHold(node, offset, end)) await this.aliases.drop(node, offset, end, hold);
    const stale = new Stale();
    try {
      return await this.writeOwn(write, data, durable, stale);
    } finally {
      if (this.aliases.has(node)) await this.aliases.drop(node, Math.min(stale.start, offset), end, hold);
    }
  }

  private async writeOwn(write: Transfer, data: Uint8Array, durable: boolean, stale: Stale): Promise<number> {
    const { node, handle, offset, isDirect } = write;
    const end = offset + data.length;
    const pages = this.known(node);
    if (!pages) return this.fs.write(node, handle, offset, data, durable, stale.add);

    staleAtFirst(pages, stale);
    if (!isDirect) pages.noteBufferedWrite(offset, end);
    try {
      return await this.fs.write(node, handle, offset, data, durable, stale.add);
    } catch (error) {
      stale.add(offset, end);
      throw error;
    } finally {
      if (this.leavesStalePages(pages, write)) stale.add(offset, end);
      if (pages.mayHold(stale.start, stale.end)) {
        if (isDirect) await pages.drop(stale.start, stale.end);
        else await pages.dropDuringWrite(stale.start, stale.end, offset, end);
      }
      if (!isDirect) pages.endBufferedWrite();
    }
  }

  /**
   * Resolves to a number of bytes to add to the size in this one reply. A size that it did not expect makes the kernel
   * drop the pages itself, when it safely can and before the caller goes on. It asks again before it shows a size.
   */
  async truncate(node: NodeId, handle: FileHandle, sizeBytes: number): Promise<number> {
    const pages = this.known(node);
    if (!pages || sizeBytes === 0) return this.fs.truncate(node, handle, sizeBytes).then(() => 0);
    // Growing drops every page too.
    pages.contest();
    const stale = staleAtFirst(pages);
    let excessBytes = 0;
    try {
      await this.fs.truncate(node, handle, sizeBytes, stale.add);
    } finally {
      if (pages.mayHold(stale.start, stale.end)) {
        // The kernel may still have the last one.
        excessBytes = this.lastExcessBytes = (this.lastExcessBytes % 2) + 1;
        dropInBackground(pages, stale.start, stale.end);
      }
      if (this.aliases.has(node)) await this.aliases.drop(node, stale.start, sizeBytes, 'write-backs');
    }
    return excessBytes;
  }

  /** The kernel drops the pages of a hole that was made as asked. */
  async allocate(node: NodeId, handle: FileHandle, mode: number, offset: number, lengthBytes: number): Promise<void> {
    const pages = this.known(node);
    if (!pages) return this.fs.allocate(node, handle, mode, offset, lengthBytes);
    const end = offset + lengthBytes;
    if (this.aliases.mayHold(node, offset, end)) await this.aliases.drop(node, offset, end, 'nothing');
    const stale = staleAtFirst(pages);
    try {
      await this.fs.allocate(node, handle, mode, offset, lengthBytes, stale.add);
    } catch (error) {
      stale.add(offset, end);
      throw error;
    } finally {
      const ofAliases = this.aliases.drop(node, Math.min(stale.start, offset), end, 'nothing');
      await Promise.all([pages.drop(stale.start, stale.end), ofAliases]);
    }
  }

  async sync(node: NodeId): Promise<void> {
    await Promise.all([this.fs.sync(node), this.aliases.settled(node)]);
  }

  async dropNode(node: NodeId): Promise<void> {
    await this.known(node)?.drop(0, Infinity);
  }

  /** A buffered write's own thread cannot have read meanwhile, and buffered writes of a file come one at a time. */
  private leavesStalePages(pages: FilePages, write: Transfer): boolean {
    const { offset, lengthBytes } = write;
    if (!write.isDirect) return pages.mayBeRefilled(callerOf(write), offset, offset + lengthBytes);
    return !this.kernel.dropsAfterDirectWrites && pages.mayHold(offset, offset + lengthBytes);
  }

  private writeBackNow({ node, offset, lengthBytes }: Transfer, address: number): boolean {
    try {
      if (!this.fs.writeNow(node, 0, offset, address, lengthBytes)) return false;
      this.aliases.dropInBackground(node, offset, offset + lengthBytes);
      return true;
    } catch {
      // It fails again in `writeBack`, which deals with that.
      return false;
    }
  }

  /** If it fails, the kernel keeps the pages, as clean ones. */
  private async writeBack({ node, offset }: Transfer, data: Uint8Array, durable: boolean): Promise<number> {
    try {
      return await this.fs.write(node, 0, offset, data, durable);
    } catch (error) {
      dropInBackground(this.pagesOf(node), offset, offset + data.length);
      throw error;
    } finally {
      this.aliases.dropInBackground(node, offset, offset + data.length);
    }
  }

  private known(node: NodeId): FilePages | undefined {
    return this.files.get(node) ?? (this.resumed && this.fs.isDisk(node) ? this.pagesOf(node) : undefined);
  }

  private pagesOf(node: NodeId): FilePages {
    let pages = this.files.get(node);
    if (pages) return pages;
    this.files.set(node, (pages = new FilePages(node, this.kernel, this.clock)));
    if (this.resumed) pages.assumeAnything();
    return pages;
  }
}

/** Where threads are not known, each handle is taken to have one. */
function callerOf({ thread, handle }: Transfer): number {
  return thread || -handle;
}

/** A request that is sent again may have been carried out, and then shows no sign of what it changed. */
function staleAtFirst(pages: FilePages, stale = new Stale()): Stale {
  if (pages.unsure) stale.add(0, Infinity);
  return stale;
}

/** If it fails, the file is `unsure`, and the next change tries again. */
function dropInBackground(pages: FilePages, start: number, end: number): void {
  pages.drop(start, end).catch(() => {});
}
