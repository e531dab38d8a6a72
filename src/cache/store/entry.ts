// An entry of a store: which disk the records belong to, and the fingerprint that shows whether anyone else has written it.
//     0  u32 length of the text, or 0 for a free entry; written last
//     4  u32 CRC-32 of the text
//     8  f64 the image's modification time when its owner last saw it, in ms
//    16  f64 from, and at 24 until: the times within which the owner's writes may have changed that; until is 0 for none
//    32  3 × f64 for a disk of a mirrored pair, else 0: the id of its generation record, the generation of this
//        data, and the generation that is about to replace that one
//    56  f64 the image's size, which may have grown since the text was written, or 0 for unknown
//    64  f64 the size that its owner last began to grow it to, or 0
//    72  u32 the number of samples, or 0
//   128  32 × u32 CRC-32 of each witness block, or 0 for unknown. The size in the text says which blocks those are.
//   256  the text: JSON with `identity`, `location` and `sizeBytes`
//  3072  where the text ends before this, up to 128 samples of sectors written to a server: f64 the FBA, u32 CRC-32 of
//        its durable content or 0 for a void sample, and u32 CRC-32 of a later content that may be there instead, or 0
import { crc32 } from 'node:zlib';
import { SdbcError } from '../../os/errors.js';
import { ENTRY_BYTES, UnreadableStore } from './format.js';

export const WITNESS_COUNT = 32;
export const SAMPLE_COUNT = 128;

const TEXT_AT = 256;
const SAMPLE_COUNT_AT = 72;
const SAMPLES_AT = 3072;
const SAMPLE_BYTES = 16;
const SETTLED = 1;
const BUSY_FROM = 2;
const BUSY_UNTIL = 3;
const SIZE = 7;
const GROWING_TO = 8;

export interface DiskIdentity {
  readonly identity: string;
  readonly location: string;
  readonly sizeBytes: number;
}

export interface SectorSample {
  readonly fba: number;
  readonly durable: number;
  readonly next: number;
}

export class Entry {
  readonly witnesses: Uint32Array;
  readonly generations: Float64Array;
  private readonly bytes: Buffer;
  private readonly words: Int32Array;
  private readonly numbers: Float64Array;

  constructor(memory = new ArrayBuffer(ENTRY_BYTES), at = 0) {
    this.bytes = Buffer.from(memory, at, ENTRY_BYTES);
    this.words = new Int32Array(memory, at, ENTRY_BYTES / 4);
    this.numbers = new Float64Array(memory, at, ENTRY_BYTES / 8);
    this.generations = new Float64Array(memory, at + 32, 3);
    this.witnesses = new Uint32Array(memory, at + 128, WITNESS_COUNT);
  }

  static from(bytes: Uint8Array): Entry {
    const entry = new Entry();
    entry.bytes.set(bytes.subarray(0, ENTRY_BYTES));
    return entry;
  }

  toBytes(): Buffer {
    return Buffer.from(this.bytes);
  }

  /** As `markBusy` took them. `untilMs` is 0 unless it is busy. */
  get span(): { seenMs: number; fromMs: number; untilMs: number } {
    return { seenMs: this.numbers[SETTLED], fromMs: this.numbers[BUSY_FROM], untilMs: this.numbers[BUSY_UNTIL] };
  }

  get isFree(): boolean {
    return this.words[0] === 0;
  }

  get isTagged(): boolean {
    return this.generations[0] !== 0;
  }

  /** Whether its owner's writes may have changed the image's time since that was seen. */
  get isBusy(): boolean {
    return this.numbers[BUSY_UNTIL] !== 0;
  }

  get sizeBytes(): number {
    return this.numbers[SIZE] || this.read().sizeBytes;
  }

  read(): DiskIdentity {
    const text = this.bytes.subarray(TEXT_AT, TEXT_AT + (this.words[0] >>> 0));
    if (text.length === 0 || (crc32(text) | 0) !== this.words[1]) {
      throw new UnreadableStore('is damaged: its table of disks fails its checksum');
    }
    return JSON.parse(text.toString()) as DiskIdentity;
  }

  /** The entry must be free. With `fingerprintedLike`, it starts with that entry's fingerprint. */
  write({ identity, location, sizeBytes }: DiskIdentity, fingerprintedLike?: Entry): void {
    const text = Buffer.from(JSON.stringify({ identity, location, sizeBytes }));
    if (TEXT_AT + text.length > ENTRY_BYTES) throw new SdbcError('ENAMETOOLONG', 'the path is too long; shorten it');
    this.bytes.fill(0, 8, TEXT_AT);
    fingerprintedLike?.bytes.copy(this.bytes, 8, 8, TEXT_AT);
    this.bytes.writeUInt32LE(0, SAMPLE_COUNT_AT);
    text.copy(this.bytes, TEXT_AT);
    this.words[1] = crc32(text);
    Atomics.store(this.words, 0, text.length);
    if (fingerprintedLike) this.writeSamples(fingerprintedLike.readSamples());
  }

  readSamples(): SectorSample[] {
    const { bytes } = this;
    const length = Math.min(SAMPLE_COUNT, bytes.readUInt32LE(SAMPLE_COUNT_AT));
    return Array.from({ length }, (_, index) => SAMPLES_AT + index * SAMPLE_BYTES)
      .map((at) => ({
        fba: bytes.readDoubleLE(at),
        durable: bytes.readUInt32LE(at + 8),
        next: bytes.readUInt32LE(at + 12),
      }))
      .filter(({ durable }) => durable !== 0);
  }

  /** Wherever a kill stops it, each sample is the old one, the new one or void. */
  writeSamples(samples: readonly SectorSample[]): void {
    if (TEXT_AT + this.words[0] > SAMPLES_AT) return;
    const { words, numbers } = this;
    for (let index = 0; index < samples.length; index++) {
      const at = SAMPLES_AT + index * SAMPLE_BYTES;
      Atomics.store(words, at / 4 + 2, 0);
      numbers[at / 8] = samples[index].fba;
      words[at / 4 + 3] = samples[index].next;
      Atomics.store(words, at / 4 + 2, samples[index].durable);
    }
    Atomics.store(words, SAMPLE_COUNT_AT / 4, samples.length);
  }

  clear(): void {
    Atomics.store(this.words, 0, 0);
  }

  beginGrowing(sizeBytes: number): void {
    this.numbers[GROWING_TO] = sizeBytes;
  }

  recordSize(sizeBytes: number): void {
    this.numbers[SIZE] = sizeBytes;
  }

  /** Whether its owner can have left the image with this size. */
  explainsSize(sizeBytes: number): boolean {
    return sizeBytes === this.sizeBytes || sizeBytes === this.numbers[GROWING_TO];
  }

  /** Before a write begins. `seenMs` is the image's modification time as last seen. */
  markBusy(seenMs: number, fromMs: number, untilMs: number): void {
    this.numbers[SETTLED] = seenMs;
    this.numbers[BUSY_FROM] = fromMs;
    this.numbers[BUSY_UNTIL] = untilMs;
  }

  /** No write is under way, and this is the image's modification time. */
  settle(modifiedMs: number): void {
    this.numbers[SETTLED] = modifiedMs;
    this.numbers[BUSY_UNTIL] = 0;
  }

  /** Whether the owner's own writes can have given the image this modification time. */
  explains(modifiedMs: number): boolean {
    const busy = modifiedMs >= this.numbers[BUSY_FROM] && modifiedMs <= this.numbers[BUSY_UNTIL];
    return busy || modifiedMs === this.numbers[SETTLED];
  }
}
