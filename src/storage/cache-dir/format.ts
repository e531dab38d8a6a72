// The files of a cache directory. Format, version 1; numbers are little-endian. What cannot be read is not cached.
//
// `logs/` holds write logs, which count against the bound and are never touched from here. `chunks/` holds, for each
// image, a record and segments. KEY is the first 16 bytes of the SHA-256 of the image's name, in hex.
//
// KEY.version, the record. A writer of the image locks it, and readers share its lock. It is rewritten in place.
//      0  "sdbc-dir"
//      8  u32 the format's version
//     12  u32 CRC-32 of all that follows
//     16  8 random bytes: the ID of this version of the image. Another version gets a new file.
//     24  u32 the length of the name, and at 28 of the version
//     32  4096 bytes, the write intent: bit N mod 32768, low bit first, is set while segment N may be out of date
//   4128  the name in UTF-8, and then the version, which only its writer understands
//
// KEY-ID-N.data, a segment: a sparse copy of the Nth 16 MiB of the image. ID is in hex.
//      0  f64 when it was last used, in ms
//    256  256 × u8 for each chunk of 64 KiB: 0 if it holds nothing, or else 1 more than its uses, up to 15
//   4096  4096 × u32 for each block of 4 KiB: 0 if it is absent, the block's seed if it is all zeros (whatever its data
//         is here), or else the CRC-32 of its data, started from the seed
//  65536  the data
//
// The seed of the Bth block of a segment is B plus the CRC-32 of the file's name, modulo 2^32. So a block that is torn,
// lost, misplaced, or punched out by another process is only a miss. The first 512 bytes are advice, and anyone may write them.
import { join } from 'node:path';
import { crc32 } from 'node:zlib';
import { loadCrypto } from '../../os/crypto.js';
import type { LocalFile } from '../../os/local-files.js';
import { KIB, MIB } from '../../os/size.js';

const MAGIC = 'sdbc-dir';
const VERSION = 1;

export const BLOCK_BYTES = 4 * KIB;
export const CHUNK_BYTES = 64 * KIB;
export const SEGMENT_BYTES = 16 * MIB;
export const CHUNK_BLOCKS = CHUNK_BYTES / BLOCK_BYTES;
export const SEGMENT_BLOCKS = SEGMENT_BYTES / BLOCK_BYTES;
export const SEGMENT_CHUNKS = SEGMENT_BYTES / CHUNK_BYTES;
export const TABLE_AT = 4096;
export const DATA_AT = 65536;
export const MAX_LEVEL = 15;

const USES_AT = 256;
const INTENT_AT = 32;
const INTENT_BYTES = 4096;
const NAME_AT = INTENT_AT + INTENT_BYTES;
const MAX_RECORD_BYTES = 64 * KIB;

export const chunksIn = (directory: string): string => join(directory, 'chunks');
export const logsIn = (directory: string): string => join(directory, 'logs');
export const keyOf = (name: string): string =>
  loadCrypto().createHash('sha256').update(name).digest('hex').slice(0, 32);
export const recordName = (key: string): string => `${key}.version`;
export const segmentName = (key: string, id: string, index: number): string => `${key}-${id}-${index}.data`;

export interface FileName {
  readonly name: string;
  readonly key: string;
  /** Absent for a record. */
  readonly segment?: { readonly id: string; readonly index: number };
}

/** Leaves out the files that are not ours. */
export function parseNames(names: readonly string[]): FileName[] {
  return names.flatMap((name) => {
    const [, key, id, index] = /^([0-9a-f]{32})(?:\.version|-([0-9a-f]{16})-(\d+)\.data)$/.exec(name) ?? [];
    return key ? { name, key, segment: id ? { id, index: Number(index) } : undefined } : [];
  });
}

/** A set of segments that may hold more than was added. */
export class IntentMap {
  constructor(readonly bits = new Uint8Array(INTENT_BYTES)) {}

  get isEmpty(): boolean {
    return !this.bits.some(Boolean);
  }

  has(index: number): boolean {
    return (this.bits[Math.floor(index / 8) % INTENT_BYTES] & (1 << (index % 8))) !== 0;
  }

  add(index: number): void {
    this.bits[Math.floor(index / 8) % INTENT_BYTES] |= 1 << (index % 8);
  }
}

export interface RecordContent {
  readonly name: string;
  readonly id: string;
  readonly intent: IntentMap;
  readonly version: Uint8Array;
}

export function encodeRecord({ name, id, intent, version }: RecordContent): Buffer {
  const bytes = Buffer.concat([Buffer.alloc(INTENT_AT), intent.bits, Buffer.from(name), version]);
  bytes.write(MAGIC);
  bytes.writeUInt32LE(VERSION, 8);
  bytes.write(id, 16, 'hex');
  bytes.writeUInt32LE(Buffer.byteLength(name), 24);
  bytes.writeUInt32LE(version.length, 28);
  bytes.writeUInt32LE(crc32(bytes.subarray(16)), 12);
  return bytes;
}

export async function readRecord(file: LocalFile): Promise<RecordContent | undefined> {
  const bytes = Buffer.alloc(MAX_RECORD_BYTES);
  await file.read(0, bytes);
  const versionAt = NAME_AT + bytes.readUInt32LE(24);
  const end = versionAt + bytes.readUInt32LE(28);
  if (bytes.toString('latin1', 0, 8) !== MAGIC || bytes.readUInt32LE(8) !== VERSION) return undefined;
  if (bytes.readUInt32LE(12) !== crc32(bytes.subarray(16, end))) return undefined;
  return {
    name: bytes.toString('utf8', NAME_AT, versionAt),
    id: bytes.toString('hex', 16, 24),
    intent: new IntentMap(new Uint8Array(bytes.subarray(INTENT_AT, NAME_AT))),
    version: bytes.subarray(versionAt, end),
  };
}

/** The head of a segment. */
export class Uses {
  private readonly bytes = Buffer.alloc(USES_AT + SEGMENT_CHUNKS);
  readonly levels = this.bytes.subarray(USES_AT);

  static async read(file: LocalFile): Promise<Uses> {
    const uses = new Uses();
    await file.read(0, uses.bytes);
    return uses;
  }

  get usedMs(): number {
    return this.bytes.readDoubleLE(0) || 0;
  }

  write(file: LocalFile, usedMs = this.usedMs): Promise<void> {
    this.bytes.writeDoubleLE(usedMs, 0);
    return file.write(0, this.bytes);
  }
}
