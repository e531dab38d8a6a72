// The segments of one version of an image: which exist, which are in memory, and the one queue of work on their files.
import { join } from 'node:path';
import { chunksIn, parseNames, SEGMENT_BLOCKS } from './format.js';
import type { VersionRecord } from './record.js';
import { Segment } from './segment.js';

/** Each has a descriptor and a table of 16 KiB. */
const MAX_IN_MEMORY = 256;

/** The part of a range of blocks that lies in one segment. `at` is where it starts in that range. */
export interface Piece {
  readonly index: number;
  readonly first: number;
  readonly count: number;
  readonly at: number;
}

export function piecesOf(firstBlock: number, endBlock: number, maxCount = SEGMENT_BLOCKS): Piece[] {
  const pieces = [];
  for (let block = firstBlock; block < endBlock;) {
    const first = block % SEGMENT_BLOCKS;
    const count = Math.min(endBlock - block, SEGMENT_BLOCKS - first, maxCount);
    pieces.push({ index: Math.floor(block / SEGMENT_BLOCKS), first, count, at: block - firstBlock });
    block += count;
  }
  return pieces;
}

export class Segments {
  /** The one used longest ago comes first. */
  private readonly inMemory = new Map<number, Segment>();
  /** Those that may have a file. Other readers add files unseen. */
  private readonly known = new Set<number>();
  private queue: Promise<unknown> = Promise.resolve();
  private isTrimming = false;

  /** After `onBroken`, a file may offer what has been forgotten. */
  constructor(
    private readonly record: VersionRecord,
    private readonly onBroken: (error: unknown) => void,
  ) {}

  /** Removes the segments that the record doubts, and in the background those of other versions. */
  async open(): Promise<void> {
    const { place, content } = this.record;
    const outdated: string[] = [];
    for (const { path, id, index } of await this.listed()) {
      if (id !== content.id) outdated.push(path);
      else if (content.intent.has(index)) await place.files.remove(path);
      else this.known.add(index);
    }
    for (const path of outdated) this.inTurn(() => place.files.remove(path)).catch(() => {});
  }

  /** Too many are waiting to be closed. */
  get isCrowded(): boolean {
    return this.inMemory.size > 2 * MAX_IN_MEMORY;
  }

  mayExist(index: number): boolean {
    return this.known.has(index) || !this.record.isWriter;
  }

  peek(index: number): Segment | undefined {
    return this.inMemory.get(index);
  }

  get(index: number): Segment {
    const segment = this.inMemory.get(index) ?? new Segment(this.record, index);
    this.inMemory.delete(index);
    this.inMemory.set(index, segment);
    this.known.add(index);
    if (this.inMemory.size > MAX_IN_MEMORY && !this.isTrimming) {
      this.isTrimming = true;
      this.inTurn(() => this.trim()).catch(this.onBroken);
    }
    return segment;
  }

  inTurn<Result>(work: () => Promise<Result>): Promise<Result> {
    const result = this.queue.then(work);
    this.queue = result.catch(() => {});
    return result;
  }

  /** In a turn, writes the tables. What has been forgotten in the segments of `durable` stays so after a power cut. */
  async flush(durable?: ReadonlySet<number>): Promise<void> {
    for (const [index, segment] of [...this.inMemory]) {
      const isDurable = durable?.has(index) ?? false;
      if (segment.isDirty || (segment.needsSync && isDurable)) await segment.flush(isDurable);
      // A discard may touch more than there are descriptors for.
      if (this.isCrowded) await this.release(index, segment);
    }
    // A file that anyone has removed must not come back.
    if (durable) await this.record.place.files.syncNames(chunksIn(this.record.place.path));
  }

  close(removesFiles: boolean): Promise<void> {
    return this.inTurn(async () => {
      for (const segment of this.inMemory.values()) await segment.close();
      this.inMemory.clear();
      for (const { path, id } of removesFiles ? await this.listed() : []) {
        if (id === this.record.content.id) await this.record.place.files.remove(path);
      }
    });
  }

  private async listed(): Promise<{ path: string; id: string; index: number }[]> {
    const directory = chunksIn(this.record.place.path);
    return parseNames(await this.record.place.files.list(directory)).flatMap(({ name, key, segment }) =>
      segment && key === this.record.key ? { path: join(directory, name), ...segment } : [],
    );
  }

  private async trim(): Promise<void> {
    this.isTrimming = false;
    for (const [index, segment] of [...this.inMemory].slice(0, -MAX_IN_MEMORY)) await this.release(index, segment);
  }

  private async release(index: number, segment: Segment): Promise<void> {
    if (segment.isDirty || segment.needsSync) await segment.flush(true);
    if (segment.needsSync) return;
    this.inMemory.delete(index);
    await segment.close();
  }
}
