// What a cache directory holds of one version of an image, as a cache that is read and written through. Whatever goes
// wrong in the directory, the caller's own transfer decides the outcome.
import { type Timer, waitAtMost } from '../../os/clock.js';
import { messageOf } from '../../os/errors.js';
import { MIB } from '../../os/size.js';
import { AbandonedTransfer, type Segments as Memory } from '../../scsi/block-device.js';
import { lengthOf, scatter, SegmentCursor } from '../../scsi/segments.js';
import { type Claim, Claims } from './claims.js';
import { BLOCK_BYTES } from './format.js';
import type { VersionRecord } from './record.js';
import { Room } from './room.js';
import { type Piece, piecesOf, Segments } from './segments.js';

const MAX_QUEUED_BYTES = 64 * MIB;
const MAX_QUEUED_FILLS = 2048;
const FILL_BLOCKS = MIB / BLOCK_BYTES;
const FLUSH_MS = 250;
const READ_PATIENCE_MS = 500;
const FILL_PATIENCE_MS = 10_000;
/** How long a directory that is slow or fails is left alone. */
const REST_MS = 5000;

const scratch = new Uint8Array(MIB);

export interface Counters {
  cacheDirHits: number;
  cacheDirMisses: number;
  cacheDirReadBytes: number;
  cacheDirWriteBytes: number;
  cacheDirEvictedBytes: number;
}

export interface StoreUser {
  readonly stats: Counters;
  /** There is no image to turn to, so a slow directory is waited for. */
  readonly isOnlySource?: boolean;
  imageBytes(): number;
  /** Whether what the image gives of this segment can be relied on to stay. */
  mayFill(index: number): boolean;
  /** Something costs speed for now. */
  onTrouble(reason: string): void;
  /** The store has stopped, and its files may be out of date. */
  onBroken(reason: string): void;
}

export type Fetch = (offsetBytes: number, into: Memory) => Promise<void>;

export class ChunkStore {
  private readonly segments: Segments;
  private readonly room: Room;
  private readonly claims = new Claims();
  private queuedBytes = 0;
  private queuedFills = 0;
  private overdueReads = 0;
  private noReadsUntilMs = 0;
  private noFillsUntilMs = 0;
  private flushTimer: Timer | undefined;
  private isStopped = false;

  constructor(
    private readonly record: VersionRecord,
    private readonly user: StoreUser,
  ) {
    this.segments = new Segments(record, (error) => this.break(messageOf(error)));
    this.room = new Room(record.place, (bytes) => (user.stats.cacheDirEvictedBytes += bytes));
  }

  open(): Promise<void> {
    return this.segments.open();
  }

  get takesFills(): boolean {
    return !this.isStopped && this.nowMs >= this.noFillsUntilMs;
  }

  /** Whether fills are about to be dropped. */
  get isBehind(): boolean {
    return this.takesFills && (this.queuedBytes > MAX_QUEUED_BYTES / 2 || this.queuedFills > MAX_QUEUED_FILLS / 2);
  }

  /** Only what the host has in its page cache. */
  readNow(offsetBytes: number, into: Memory): boolean {
    const lengthBytes = lengthOf(into);
    const [first, end] = blocksAround(offsetBytes, lengthBytes);
    if (this.isStopped || (end - first) * BLOCK_BYTES > scratch.length) return false;
    for (const piece of piecesOf(first, end)) {
      const segment = this.segments.peek(piece.index);
      const data = partOf(scratch, piece);
      if (!segment?.has('every', piece.first, piece.count) || !segment.readNow(piece.first, data)) return false;
      for (let at = 0; at < piece.count; at++) {
        if (!segment.verify(piece.first + at, partOf(data, { at, count: 1 }))) return false;
      }
    }
    scatter(scratch.subarray(offsetBytes % BLOCK_BYTES), into);
    this.count(lengthBytes, lengthBytes);
    return true;
  }

  /** Fetches from the first block that is missing to the last, since a second request would cost more than it saves. */
  async read(offsetBytes: number, into: Memory, fetch: Fetch): Promise<void> {
    if (this.isStopped) return fetch(offsetBytes, into);
    if (this.readNow(offsetBytes, into)) return;
    const lengthBytes = lengthOf(into);
    const [fromBytes, toBytes] = await this.readCached(offsetBytes, into);
    this.count(lengthBytes - (toBytes - fromBytes), lengthBytes);
    if (fromBytes === toBytes) return;
    const cursor = new SegmentCursor(into);
    cursor.skip(fromBytes);
    const missing = cursor.take(toBytes - fromBytes);
    const claim = this.claims.forRead(...blocksAround(offsetBytes + fromBytes, toBytes - fromBytes));
    try {
      await fetch(offsetBytes + fromBytes, missing);
    } catch (error) {
      this.claims.drop(claim);
      throw error;
    }
    this.fillBehind(claim, offsetBytes + fromBytes, missing);
  }

  /** For what was fetched unasked, of an image that never changes. It leaves room for the fills of reads. */
  offer(offsetBytes: number, data: Memory): void {
    if (this.isBehind) return;
    this.fillBehind(this.claims.forRead(...blocksAround(offsetBytes, lengthOf(data))), offsetBytes, data);
  }

  /** Around a change of the image. With `data`, the range is cached afterwards. */
  async change(offsetBytes: number, lengthBytes: number, write: () => Promise<void>, data?: Memory): Promise<void> {
    if (this.isStopped) return write();
    const claim = this.forget(offsetBytes, lengthBytes);
    try {
      await write();
    } catch (error) {
      if (error instanceof AbandonedTransfer) void error.released.then(() => this.claims.drop(claim));
      else this.claims.drop(claim);
      throw error;
    }
    claim.isWriting = false;
    if (data) this.fillBehind(claim, offsetBytes, data);
    else this.claims.drop(claim);
  }

  /** The image may no longer hold what was seen there. */
  doubt(offsetBytes: number, lengthBytes: number): void {
    if (!this.isStopped) this.claims.drop(this.forget(offsetBytes, lengthBytes));
  }

  /** Resolves when the fills so far are in, and no power cut can bring back what these segments have forgotten. */
  flush(durable?: ReadonlySet<number>): Promise<void> {
    return this.segments.inTurn(() => this.flushInTurn(durable));
  }

  /** Resolves when the fills so far are in, or the directory has shown itself too slow for more. */
  async filled(): Promise<void> {
    const done = this.segments.inTurn(() => Promise.resolve(true));
    if (await waitAtMost(this.record.place.clock, FILL_PATIENCE_MS, done)) return;
    this.noFillsUntilMs = this.nowMs + REST_MS;
    this.user.onTrouble('it is slow');
  }

  /** From now on, all goes to the image. */
  stop(): void {
    this.isStopped = true;
    this.flushTimer?.cancel();
  }

  close(removesFiles: boolean): Promise<void> {
    this.stop();
    return this.segments.close(removesFiles);
  }

  private get nowMs(): number {
    return this.record.place.clock.nowMs();
  }

  private break(reason: string): void {
    if (this.isStopped) return;
    this.stop();
    this.user.onBroken(reason);
  }

  private async flushInTurn(durable?: ReadonlySet<number>): Promise<void> {
    if (!this.isStopped) await this.segments.flush(durable).catch((error) => this.break(messageOf(error)));
  }

  private count(servedBytes: number, lengthBytes: number): void {
    const { stats } = this.user;
    if (servedBytes === lengthBytes) stats.cacheDirHits++;
    else stats.cacheDirMisses++;
    stats.cacheDirReadBytes += servedBytes;
    if (servedBytes > 0) this.flushSoon();
  }

  private forget(offsetBytes: number, lengthBytes: number): Claim {
    const blocks = blocksAround(offsetBytes, lengthBytes);
    for (const { index, first, count } of piecesOf(...blocks)) {
      if (this.segments.mayExist(index)) this.segments.get(index).forget(first, first + count);
    }
    this.flushSoon();
    return this.claims.forWrite(...blocks);
  }

  /** Resolves to the part of `into` that is still to be fetched. */
  private async readCached(offsetBytes: number, into: Memory): Promise<[fromBytes: number, toBytes: number]> {
    const { segments } = this;
    const lengthBytes = lengthOf(into);
    const [first, end] = blocksAround(offsetBytes, lengthBytes);
    const pieces = piecesOf(first, end).filter(({ index, first, count }) => {
      const segment = segments.peek(index);
      if (segment?.isLoaded) return segment.has('some', first, count);
      return segments.mayExist(index) && (this.user.isOnlySource || !segments.isCrowded);
    });
    if (pieces.length === 0 || this.overdueReads > 0 || this.nowMs < this.noReadsUntilMs) return [0, lengthBytes];

    // Not into the caller's memory, which a read that is given up on would touch later.
    const data = new Uint8Array((end - first) * BLOCK_BYTES);
    const isGood = new Uint8Array(end - first);
    const reading = Promise.all(pieces.map((piece) => this.readPiece(piece, data, isGood).catch(() => {})));
    if (this.user.isOnlySource) await reading;
    else if (!(await waitAtMost(this.record.place.clock, READ_PATIENCE_MS, reading))) {
      this.overdueReads++;
      void reading.then(() => this.overdueReads--);
      this.noReadsUntilMs = this.nowMs + REST_MS;
      this.user.onTrouble('it is slow');
      return [0, lengthBytes];
    }
    const skipBytes = offsetBytes % BLOCK_BYTES;
    scatter(data.subarray(skipBytes), into);
    if (!isGood.includes(0)) return [0, 0];
    const fromBytes = Math.max(0, isGood.indexOf(0) * BLOCK_BYTES - skipBytes);
    return [fromBytes, Math.min(lengthBytes, (isGood.lastIndexOf(0) + 1) * BLOCK_BYTES - skipBytes)];
  }

  private async readPiece(piece: Piece, data: Uint8Array, isGood: Uint8Array): Promise<void> {
    const segment = this.segments.get(piece.index);
    await segment.load();
    if (!segment.has('some', piece.first, piece.count)) return;
    await segment.read(piece.first, partOf(data, piece));
    for (let at = 0; at < piece.count && !this.isStopped; at++) {
      isGood[piece.at + at] = Number(segment.verify(piece.first + at, partOf(data, { at: piece.at + at, count: 1 })));
    }
  }

  /** Copies the whole blocks of `source`, and drops the claim once they are in. The image's last block ends in zeros. */
  private fillBehind(claim: Claim, offsetBytes: number, source: Memory): void {
    const imageBytes = this.user.imageBytes();
    const endBytes = Math.min(imageBytes, offsetBytes + lengthOf(source));
    const first = Math.ceil(offsetBytes / BLOCK_BYTES);
    const end = (endBytes === imageBytes ? Math.ceil : Math.floor)(endBytes / BLOCK_BYTES);
    const isFull = this.queuedBytes >= MAX_QUEUED_BYTES || this.queuedFills >= MAX_QUEUED_FILLS;
    if (end <= first || claim.isVoid || isFull || !this.takesFills) return this.claims.drop(claim);

    const cursor = new SegmentCursor(source);
    cursor.skip(first * BLOCK_BYTES - offsetBytes);
    const data = Buffer.concat(cursor.take(endBytes - first * BLOCK_BYTES), (end - first) * BLOCK_BYTES);
    this.queuedBytes += data.length;
    this.queuedFills++;
    // Blocks that are listed already may be damaged, and are written again. Those that an earlier fill brings are not.
    const pieces = piecesOf(first, end, FILL_BLOCKS).map((piece) => ({ ...piece, wasListed: this.lists(piece) }));
    void this.segments.inTurn(async () => {
      try {
        for (const piece of pieces) {
          if (piece.wasListed || !this.lists(piece)) await this.fill(claim, piece, partOf(data, piece));
        }
      } catch (error) {
        this.noFillsUntilMs = this.nowMs + REST_MS;
        this.user.onTrouble(messageOf(error));
      }
      this.queuedBytes -= data.length;
      this.queuedFills--;
      this.claims.drop(claim);
    });
  }

  private lists({ index, first, count }: Piece): boolean {
    return this.segments.peek(index)?.has('every', first, count) ?? false;
  }

  private async fill(claim: Claim, { index, first }: Piece, data: Uint8Array): Promise<void> {
    const isCurrent = (): boolean => !claim.isVoid && this.takesFills && this.user.mayFill(index);
    if (!isCurrent()) return;
    if (!this.record.isInForce) return this.break('its files have been removed');
    if (!this.room.has(data.length)) {
      // Eviction goes by the uses in the files.
      await this.flushInTurn();
      await this.room.make(data.length);
    }
    this.room.take(data.length);
    if (await this.segments.get(index).fill(first, data, isCurrent)) this.user.stats.cacheDirWriteBytes += data.length;
    this.flushSoon();
  }

  private flushSoon(): void {
    if (this.flushTimer || this.isStopped) return;
    const flush = (): void => {
      this.flushTimer = undefined;
      if (this.record.isInForce) void this.flush();
      else this.break('its files have been removed');
    };
    this.flushTimer = this.record.place.clock.after(FLUSH_MS, flush, true);
  }
}

function blocksAround(offsetBytes: number, lengthBytes: number): [first: number, end: number] {
  return [Math.floor(offsetBytes / BLOCK_BYTES), Math.ceil((offsetBytes + lengthBytes) / BLOCK_BYTES)];
}

function partOf(data: Uint8Array, { at, count }: Pick<Piece, 'at' | 'count'>): Uint8Array {
  return data.subarray(at * BLOCK_BYTES, (at + count) * BLOCK_BYTES);
}
