// One segment's file, and its table while that is in memory. Calls that change the file come one after another.
import { join } from 'node:path';
import { crc32 } from 'node:zlib';
import { codeOf } from '../../os/errors.js';
import type { LocalFile } from '../../os/local-files.js';
import {
  BLOCK_BYTES,
  CHUNK_BLOCKS,
  chunksIn,
  DATA_AT,
  MAX_LEVEL,
  SEGMENT_BLOCKS,
  SEGMENT_CHUNKS,
  segmentName,
  TABLE_AT,
  Uses,
} from './format.js';
import type { VersionRecord } from './record.js';

const ABSENT = 0;
const FILLED = 1;
const HIT = 2;
const ZEROS = Buffer.alloc(BLOCK_BYTES);

const blockIn = (data: Uint8Array, at: number): Uint8Array => data.subarray(at * BLOCK_BYTES, (at + 1) * BLOCK_BYTES);

export class Segment {
  /** Undefined until it is loaded. */
  private table: Uint32Array | undefined;
  private file: LocalFile | undefined;
  private loading: Promise<void> | undefined;
  /** What the table must forget once it is loaded. */
  private forgotten: [first: number, end: number][] = [];
  /** What has happened to each chunk since the last flush. */
  private events: Uint8Array | undefined;
  private isTableDirty = false;
  /** Whether a power cut could bring back what has been forgotten. */
  needsSync = false;
  private readonly path: string;
  private readonly seed: number;

  constructor(
    private readonly record: VersionRecord,
    index: number,
  ) {
    const name = segmentName(record.key, record.content.id, index);
    this.path = join(chunksIn(record.place.path), name);
    this.seed = crc32(name);
  }

  get isLoaded(): boolean {
    return this.table !== undefined;
  }

  get isDirty(): boolean {
    return this.isTableDirty || this.events !== undefined;
  }

  load(): Promise<void> {
    return (this.loading ??= this.readTable().catch((error) => {
      this.loading = undefined;
      throw error;
    }));
  }

  /** Whether any of these blocks, or all of them, may be here. */
  has(how: 'some' | 'every', first: number, count: number): boolean {
    return this.table?.subarray(first, first + count)[how]((checksum) => checksum !== ABSENT) ?? false;
  }

  /** What the two reads give is worth nothing until `verify` has passed it. */
  readNow(first: number, into: Uint8Array): boolean {
    const part = this.storedPart(first, into);
    return part.length === 0 || (this.file?.readNow(DATA_AT + first * BLOCK_BYTES, part) ?? false);
  }

  async read(first: number, into: Uint8Array): Promise<void> {
    await this.file?.read(DATA_AT + first * BLOCK_BYTES, this.storedPart(first, into));
  }

  /** Whether `data` is the block as it is now. It fills in zeros. */
  verify(block: number, data: Uint8Array): boolean {
    const { table } = this;
    if (!table || table[block] === ABSENT) return false;
    const seed = this.seedOf(block);
    if (table[block] === seed) data.fill(0);
    else if (table[block] !== crc32(data, seed)) return false;
    this.note(block, HIT);
    return true;
  }

  forget(first: number, end: number): void {
    if (this.table) this.table.fill(ABSENT, first, end);
    else this.forgotten.push([first, end]);
    this.isTableDirty = this.needsSync = true;
  }

  /** `isCurrent` is asked at the last moment. Resolves to whether the data is in. */
  async fill(first: number, data: Uint8Array, isCurrent: () => boolean): Promise<boolean> {
    await this.load();
    if (this.file && !this.file.isLinked()) await this.empty();
    const file = (this.file ??= await this.create());
    const checksums = Uint32Array.from({ length: data.length / BLOCK_BYTES }, (_, at) => {
      const [block, seed] = [blockIn(data, at), this.seedOf(first + at)];
      if (ZEROS.equals(block)) return seed;
      const checksum = crc32(block, seed);
      return checksum === seed ? ABSENT : checksum;
    });
    for (let from = 0, to = 0; from < checksums.length; from = ++to) {
      while (to < checksums.length && checksums[to] !== this.seedOf(first + to)) to++;
      if (to === from) continue;
      await file.write(DATA_AT + (first + from) * BLOCK_BYTES, data.subarray(from * BLOCK_BYTES, to * BLOCK_BYTES));
    }
    if (!isCurrent()) return false;
    this.table?.set(checksums, first);
    this.isTableDirty = true;
    checksums.forEach((_, at) => this.note(first + at, FILLED));
    return true;
  }

  /** A file that cannot be brought up to date is removed. Rejects only if that fails too. */
  async flush(isDurable: boolean): Promise<void> {
    try {
      await this.load();
      const { file, events, isTableDirty } = this;
      const mustSync = isDurable && this.needsSync;
      this.events = undefined;
      this.isTableDirty = false;
      if (mustSync) this.needsSync = false;
      if (!file) return;
      if (isTableDirty) await this.writeTable(file);
      if (events) await this.writeUses(file, events);
      if (mustSync) await file.sync();
    } catch {
      await this.record.place.files.remove(this.path);
      await this.empty();
    }
  }

  async close(): Promise<void> {
    await this.loading?.catch(() => {});
    const { file } = this;
    this.file = this.table = undefined;
    await file?.close().catch(() => {});
  }

  private seedOf(block: number): number {
    return (this.seed + block) >>> 0;
  }

  /** The file may end after the last block that has data. */
  private storedPart(first: number, into: Uint8Array): Uint8Array {
    let end = first + into.length / BLOCK_BYTES;
    while (end > first && (!this.table?.[end - 1] || this.table[end - 1] === this.seedOf(end - 1))) end--;
    return into.subarray(0, (end - first) * BLOCK_BYTES);
  }

  private note(block: number, event: number): void {
    (this.events ??= new Uint8Array(SEGMENT_CHUNKS))[Math.floor(block / CHUNK_BLOCKS)] |= event;
  }

  private async readTable(): Promise<void> {
    const table = new Uint32Array(SEGMENT_BLOCKS);
    this.file ??= await this.record.place.files.open(this.path);
    await this.file?.read(TABLE_AT, new Uint8Array(table.buffer));
    for (const [first, end] of this.forgotten.splice(0)) table.fill(ABSENT, first, end);
    this.table = table;
  }

  /** Its file has been removed. */
  private async empty(): Promise<void> {
    await this.close();
    this.loading = Promise.resolve();
    this.table = new Uint32Array(SEGMENT_BLOCKS);
    this.forgotten = [];
  }

  private async create(): Promise<LocalFile> {
    const { files } = this.record.place;
    try {
      return await files.create(this.path);
    } catch (error) {
      const anotherReaders = codeOf(error) === 'EEXIST' && (await files.open(this.path));
      if (anotherReaders) return anotherReaders;
      throw error;
    }
  }

  private async writeTable(file: LocalFile): Promise<void> {
    const table = this.table as Uint32Array;
    if (!this.record.isWriter) {
      // Other readers fill the same file.
      const stored = new Uint32Array(SEGMENT_BLOCKS);
      await file.read(TABLE_AT, new Uint8Array(stored.buffer));
      stored.forEach((checksum, block) => (table[block] ||= checksum));
    }
    await file.write(TABLE_AT, new Uint8Array(table.slice().buffer));
  }

  /** All the hits between two flushes are one use, so that reading a chunk in pieces does not make it hot. */
  private async writeUses(file: LocalFile, events: Uint8Array): Promise<void> {
    const uses = await Uses.read(file);
    events.forEach((event, chunk) => {
      if (event) uses.levels[chunk] = Math.min(MAX_LEVEL, (uses.levels[chunk] || 1) + (event & HIT ? 1 : 0));
    });
    await uses.write(file, this.record.place.clock.wallMs());
  }
}
