// The kernel drops the pages under a direct write before it sends the write, and not afterwards. A reader's readahead
// can fetch the old bytes in between, and they would stay cached. This finds the writes that may have met that.
import type { FileHandle, NodeId } from '../../fs/filesystem.js';

/** Long enough for the writes that were under way when the last server died. */
const RESUME_CAUTION_MS = 250;

interface Readers {
  readonly handles: Set<FileHandle>;
  start: number;
  end: number;
}

/** Rebuilds itself from the requests, so a restart loses nothing that matters. */
export class CachedRanges {
  private readonly byNode = new Map<NodeId, Readers>();

  private justResumed: boolean;

  constructor(private readonly resumed: boolean) {
    this.justResumed = resumed;
    if (resumed) setTimeout(() => (this.justResumed = false), RESUME_CAUTION_MS).unref();
  }

  addReader(node: NodeId, handle: FileHandle): Readers {
    let readers = this.byNode.get(node);
    if (!readers) this.byNode.set(node, (readers = { handles: new Set(), start: Infinity, end: 0 }));
    readers.handles.add(handle);
    return readers;
  }

  /** Pages that outlast their last reader do no harm: the next open drops them. */
  removeReader(node: NodeId, handle: FileHandle): void {
    const handles = this.byNode.get(node)?.handles;
    if (handles?.delete(handle) && handles.size === 0) this.byNode.delete(node);
  }

  hasReaders(node: NodeId): boolean {
    return this.byNode.has(node);
  }

  /** A restarted server does not know who opened a file before it. */
  mayHaveReaders(node: NodeId): boolean {
    return this.resumed || this.hasReaders(node);
  }

  noteRead(node: NodeId, handle: FileHandle, offset: number, lengthBytes: number): void {
    const readers = this.addReader(node, handle);
    readers.start = Math.min(readers.start, offset);
    readers.end = Math.max(readers.end, offset + lengthBytes);
  }

  mayHold(node: NodeId, offset: number, lengthBytes: number): boolean {
    const readers = this.byNode.get(node);
    return this.justResumed || (readers !== undefined && offset < readers.end && offset + lengthBytes > readers.start);
  }
}
