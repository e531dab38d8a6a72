// Parses the server's replies, in whatever pieces they arrive. Nothing that a server sends can reach memory outside the
// read that it answers, or end a read well without having filled all of it.
//
//   simple reply   u32 magic, u32 error, u64 cookie; then a successful read's data
//   chunk          u32 magic, u16 flags, u16 type, u64 cookie, u32 length; then that many bytes:
//     data         u64 offset, the data
//     hole         u64 offset, u32 length
//     status       u32 context, and pairs of u32 length and u32 flags
//     error        u32 error, u16 length of the message, the message
import type { Segments } from '../../scsi/block-device.js';
import { SegmentCursor } from '../../scsi/segments.js';
import { Cmd, printable, readU64, violation, type Command } from './protocol.js';

const SIMPLE_MAGIC = 0x67446698;
const CHUNK_MAGIC = 0x668e33ef;
const SIMPLE_BYTES = 16;
const CHUNK_BYTES = 20;
const DONE = 1;
const Chunk = { NONE: 0, DATA: 1, HOLE: 2, STATUS: 5, ERROR_BIT: 0x8000 } as const;
const READS_AS_ZEROS = 2;
/** How much of a chunk other than data is looked at. The rest is skipped. */
const MAX_BODY_BYTES = 512;
const MAX_CHUNK_BYTES = 64 * 2 ** 20;

/** A command, and what has come of it so far. */
export class Exchange {
  errno = 0;
  words = '';
  extent: { mapped: boolean; lengthBytes: number } | undefined;
  /** The parts of a read that have been given, with neighbours joined. */
  readonly filled: { from: number; to: number }[] = [];

  constructor(
    readonly command: Command,
    readonly data: Segments,
  ) {}
}

export class ReplyParser<Pending extends Exchange> {
  private readonly head = Buffer.alloc(CHUNK_BYTES + MAX_BODY_BYTES);
  private headBytes = 0;
  private wantedBytes = SIMPLE_BYTES;
  private exchange: Pending | undefined;
  private cookie = 0;
  private isLast = false;
  /** What follows the head goes to `target`, or nowhere once that is full. */
  private restBytes = 0;
  private target: Segments = [];
  private targetIndex = 0;
  private targetAt = 0;

  constructor(
    private readonly pending: Map<number, Pending>,
    private readonly allocationContext: number | undefined,
    /** Gets each exchange as it ends and leaves `pending`. */
    private readonly onEnd: (exchange: Pending) => void,
  ) {}

  /** After it has thrown, the stream cannot be followed any further. */
  push(bytes: Buffer, lengthBytes: number): void {
    for (let at = 0; at < lengthBytes;) {
      if (this.restBytes > 0) {
        at += this.takeRest(bytes, at, Math.min(this.restBytes, lengthBytes - at));
      } else {
        const count = bytes.copy(this.head, this.headBytes, at, Math.min(lengthBytes, at + this.missingBytes));
        at += count;
        this.headBytes += count;
        if (this.missingBytes === 0) this.readHead();
      }
      if (this.exchange && this.restBytes === 0) this.endPart(this.exchange);
    }
  }

  private get missingBytes(): number {
    return this.wantedBytes - this.headBytes;
  }

  private takeRest(bytes: Buffer, at: number, count: number): number {
    const segment = this.target[this.targetIndex] as Uint8Array | undefined;
    if (segment) {
      count = bytes.copy(segment, this.targetAt, at, at + count);
      this.targetAt += count;
      if (this.targetAt === segment.length) {
        this.targetIndex++;
        this.targetAt = 0;
      }
    }
    this.restBytes -= count;
    return count;
  }

  /** Either wants more of the head, or begins a reply or chunk. */
  private readHead(): void {
    const { head } = this;
    const magic = head.readUInt32BE(0);
    if (magic === SIMPLE_MAGIC) return this.readSimple(this.begin(true));
    if (magic !== CHUNK_MAGIC) throw violation('a reply with a bad magic number');
    this.wantedBytes = CHUNK_BYTES;
    if (this.missingBytes > 0) return;

    const type = head.readUInt16BE(6);
    const lengthBytes = head.readUInt32BE(16);
    if (lengthBytes > MAX_CHUNK_BYTES) throw violation('a chunk that is too long');
    const bodyBytes = Math.min(lengthBytes, type === Chunk.DATA ? 8 : MAX_BODY_BYTES);
    this.wantedBytes += bodyBytes;
    if (this.missingBytes > 0) return;
    const exchange = this.begin((head.readUInt16BE(4) & DONE) !== 0);
    this.restBytes = lengthBytes - bodyBytes;
    this.readChunk(exchange, type, head.subarray(CHUNK_BYTES, CHUNK_BYTES + bodyBytes));
  }

  private begin(isLast: boolean): Pending {
    this.cookie = readU64(this.head, 8);
    this.exchange = this.pending.get(this.cookie);
    if (!this.exchange) throw violation('a reply to no request');
    this.isLast = isLast;
    this.target = [];
    this.headBytes = this.targetIndex = this.targetAt = 0;
    this.wantedBytes = SIMPLE_BYTES;
    return this.exchange;
  }

  private readSimple(exchange: Pending): void {
    const { type, offsetBytes, lengthBytes } = exchange.command;
    const errno = this.head.readUInt32BE(4);
    exchange.errno ||= errno;
    if (type !== Cmd.READ || errno !== 0) return;
    this.target = claim(exchange, offsetBytes, lengthBytes);
    this.restBytes = lengthBytes;
  }

  private readChunk(exchange: Pending, type: number, body: Buffer): void {
    if (type === Chunk.DATA && this.restBytes > 0) {
      this.target = claim(exchange, readU64(body, 0), this.restBytes);
    } else if (type === Chunk.HOLE && body.length === 12) {
      for (const segment of claim(exchange, readU64(body, 0), body.readUInt32BE(8))) segment.fill(0);
    } else if (type === Chunk.STATUS && body.length >= 12 && exchange.command.type === Cmd.BLOCK_STATUS) {
      const lengthBytes = Math.min(body.readUInt32BE(4), exchange.command.lengthBytes);
      if (body.readUInt32BE(0) !== this.allocationContext || lengthBytes === 0) throw violation('a bad extent');
      exchange.extent ??= { mapped: (body.readUInt32BE(8) & READS_AS_ZEROS) === 0, lengthBytes };
    } else if (type & Chunk.ERROR_BIT && body.length >= 6 && body.readUInt32BE(0) !== 0) {
      exchange.errno ||= body.readUInt32BE(0);
      exchange.words ||= printable(body.subarray(6, 6 + body.readUInt16BE(4)));
    } else if (type !== Chunk.NONE || body.length > 0 || !this.isLast) {
      throw violation(`a malformed chunk of type ${type}`);
    }
  }

  private endPart(exchange: Pending): void {
    this.exchange = undefined;
    if (!this.isLast) return;
    const { command, filled, errno, extent } = exchange;
    const filledBytes = filled.reduce((sum, { from, to }) => sum + to - from, 0);
    if (errno === 0 && command.type === Cmd.READ && filledBytes < command.lengthBytes) throw violation('a short read');
    if (errno === 0 && command.type === Cmd.BLOCK_STATUS && !extent) throw violation('a status without an extent');
    this.pending.delete(this.cookie);
    this.onEnd(exchange);
  }
}

/** The memory for a part of a read. Each part is given once. */
function claim({ command, data, filled }: Exchange, offsetBytes: number, lengthBytes: number): Segments {
  const from = offsetBytes - command.offsetBytes;
  const to = from + lengthBytes;
  const fits = command.type === Cmd.READ && from >= 0 && from < to && to <= command.lengthBytes;
  if (!fits || filled.some((part) => part.from < to && from < part.to)) throw violation('data that was not asked for');
  const before = filled.find((part) => part.to === from);
  if (before) before.to = to;
  else filled.push({ from, to });
  if (lengthBytes === command.lengthBytes) return data;
  const cursor = new SegmentCursor(data);
  cursor.take(from);
  return cursor.take(lengthBytes);
}
