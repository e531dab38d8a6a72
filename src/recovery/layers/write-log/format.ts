// The write log's format, version 1. Little-endian. A position counts bytes from the log's beginning and never repeats;
// its place in the file is 16384 + position % the ring's size.
//
// two checkpoints, at 0 and 8192, written in turn; the intact one with the higher number counts
//     0  "SDBCWLOG"
//     8  u32 version
//    12  u32 CRC-32 of bytes 16 to 5632
//    16  16 bytes: the log's random id
//    32  f64 the checkpoint's number
//    40  f64 the ring's size, a multiple of 4096
//    48  f64 the tail: all before this position is durable on the image
//    56  f64 all before this position was durable in the log when this was written
//    64  u32 the header checksum of the record before the tail, or 0
//    72  f64 time of creation, in ms
//   512  5120 bytes: the image's identity and fingerprint (see cache/store/entry.ts and ../lasting-fingerprint.ts)
// the ring of records. One follows another at once, or at the next multiple of 4096.
//     0  "WREC"
//     4  u32 CRC-32 of bytes 8 to 512
//     8  16 bytes: the log's id
//    24  f64 its own position
//    32  f64 all before this position was durable in the log when this was made
//    40  f64 its epoch
//    48  f64 the first FBA, and at 56 the number of FBAs
//    64  u32 1 for zeros, which have no data; else 0
//    68  u32 the header checksum of the record before it
//    72  u32 a random number for each writer, so that no record of a dead one can follow one of its successor's
//   256  up to 64 × u32 CRC-32 of each 4096 bytes of its data
//   512  its data
//
// An epoch is what was written between two syncs. The image takes one epoch at a time, and is synced, and a checkpoint
// moves the tail, before the next begins or that room is used again. So the image is always as a power cut could have
// left it, and replaying from the tail can be repeated. A 4096-byte page that has been synced is not written again.
//
// The log ends at the first place without the right record. If anything says that this place was durable, that is damage.
import { crc32 } from 'node:zlib';
import { ENTRY_BYTES, UnreadableStore } from '../../../cache/store/format.js';
import { FBA_BYTES, type Segments } from '../../../scsi/block-device.js';
import { lengthOf } from '../../../scsi/segments.js';

export const LOG_VERSION = 1;
export const PAGE_BYTES = 4096;
export const CHECKPOINT_BYTES = 8192;
export const RING_AT = 2 * CHECKPOINT_BYTES;
export const RECORD_HEADER_BYTES = 512;
export const MAX_DATA_BYTES = 64 * PAGE_BYTES;
export const RECORD_MAGIC = 'WREC';

const MAGIC = 'SDBCWLOG';
const ENTRY_AT = 512;
const SUMS_AT = 256;

export interface Checkpoint {
  readonly id: Buffer;
  readonly number: number;
  readonly ringBytes: number;
  readonly tail: number;
  readonly synced: number;
  readonly tailLink: number;
  readonly createdMs: number;
  readonly fingerprint: Buffer;
}

export interface RecordFields {
  readonly position: number;
  readonly synced: number;
  readonly epoch: number;
  readonly fba: number;
  readonly lengthFbas: number;
  readonly previousLink: number;
}

export interface LogRecord extends RecordFields {
  /** Absent for zeros. */
  readonly sums: number[] | undefined;
  /** Its header's checksum. */
  readonly link: number;
  /** Header and data, until they are durable in the log. */
  bytes?: Buffer;
}

export function endOf({ position, sums, lengthFbas }: LogRecord): number {
  return position + RECORD_HEADER_BYTES + (sums ? lengthFbas * FBA_BYTES : 0);
}

export function nextPage(position: number): number {
  return Math.ceil(position / PAGE_BYTES) * PAGE_BYTES;
}

export function sumsOf(data: Uint8Array): number[] {
  const length = Math.ceil(data.length / PAGE_BYTES);
  return Array.from({ length }, (_, index) => crc32(data.subarray(index * PAGE_BYTES, (index + 1) * PAGE_BYTES)));
}

export function encodeCheckpoint(checkpoint: Checkpoint): Buffer {
  const bytes = Buffer.alloc(CHECKPOINT_BYTES);
  bytes.write(MAGIC, 0, 'latin1');
  bytes.writeUInt32LE(LOG_VERSION, 8);
  checkpoint.id.copy(bytes, 16);
  bytes.writeDoubleLE(checkpoint.number, 32);
  bytes.writeDoubleLE(checkpoint.ringBytes, 40);
  bytes.writeDoubleLE(checkpoint.tail, 48);
  bytes.writeDoubleLE(checkpoint.synced, 56);
  bytes.writeUInt32LE(checkpoint.tailLink, 64);
  bytes.writeDoubleLE(checkpoint.createdMs, 72);
  checkpoint.fingerprint.copy(bytes, ENTRY_AT);
  bytes.writeUInt32LE(crc32(bytes.subarray(16, ENTRY_AT + ENTRY_BYTES)), 12);
  return bytes;
}

/** From the bytes before the ring. Throws UnreadableStore. */
export function decodeCheckpoints(start: Buffer): Checkpoint {
  const intact = [start.subarray(0, CHECKPOINT_BYTES), start.subarray(CHECKPOINT_BYTES)].filter(
    (bytes) =>
      bytes.toString('latin1', 0, 8) === MAGIC &&
      bytes.readUInt32LE(12) === crc32(bytes.subarray(16, ENTRY_AT + ENTRY_BYTES)),
  );
  const [bytes] = intact.sort((a, b) => b.readDoubleLE(32) - a.readDoubleLE(32));
  if (!bytes) throw new UnreadableStore('is damaged: its header fails its checksum');
  const version = bytes.readUInt32LE(8);
  if (version !== LOG_VERSION) throw new UnreadableStore(`has format version ${version}, which needs a newer sdbc`);
  return {
    id: bytes.subarray(16, 32),
    number: bytes.readDoubleLE(32),
    ringBytes: bytes.readDoubleLE(40),
    tail: bytes.readDoubleLE(48),
    synced: bytes.readDoubleLE(56),
    tailLink: bytes.readUInt32LE(64),
    createdMs: bytes.readDoubleLE(72),
    fingerprint: bytes.subarray(ENTRY_AT, ENTRY_AT + ENTRY_BYTES),
  };
}

/** Without `data` it is of zeros. The memory that `allocate` gives may hold anything. */
export function encodeRecord(
  id: Buffer,
  writer: number,
  fields: RecordFields,
  data: Segments | undefined,
  allocate: (lengthBytes: number) => Buffer,
): LogRecord {
  const bytes = allocate(RECORD_HEADER_BYTES + lengthOf(data ?? [])).fill(0, 0, RECORD_HEADER_BYTES);
  let filledBytes = RECORD_HEADER_BYTES;
  for (const segment of data ?? []) {
    bytes.set(segment, filledBytes);
    filledBytes += segment.length;
  }
  const sums = data && sumsOf(bytes.subarray(RECORD_HEADER_BYTES));
  bytes.write(RECORD_MAGIC, 0, 'latin1');
  id.copy(bytes, 8);
  bytes.writeDoubleLE(fields.position, 24);
  bytes.writeDoubleLE(fields.synced, 32);
  bytes.writeDoubleLE(fields.epoch, 40);
  bytes.writeDoubleLE(fields.fba, 48);
  bytes.writeDoubleLE(fields.lengthFbas, 56);
  bytes.writeUInt32LE(Number(!data), 64);
  bytes.writeUInt32LE(fields.previousLink, 68);
  bytes.writeUInt32LE(writer, 72);
  sums?.forEach((sum, index) => bytes.writeUInt32LE(sum, SUMS_AT + 4 * index));
  const link = crc32(bytes.subarray(8, RECORD_HEADER_BYTES));
  bytes.writeUInt32LE(link, 4);
  return { ...fields, sums, link, bytes };
}

/** Undefined unless it is an intact header of the log with this id. */
export function decodeRecord(id: Buffer, header: Buffer): LogRecord | undefined {
  if (header.toString('latin1', 0, 4) !== RECORD_MAGIC || !header.subarray(8, 24).equals(id)) return undefined;
  const link = header.readUInt32LE(4);
  if (link !== crc32(header.subarray(8, RECORD_HEADER_BYTES))) return undefined;
  const lengthFbas = header.readDoubleLE(56);
  const length = Math.ceil((lengthFbas * FBA_BYTES) / PAGE_BYTES);
  return {
    position: header.readDoubleLE(24),
    synced: header.readDoubleLE(32),
    epoch: header.readDoubleLE(40),
    fba: header.readDoubleLE(48),
    lengthFbas,
    previousLink: header.readUInt32LE(68),
    link,
    sums: header.readUInt32LE(64)
      ? undefined
      : Array.from({ length }, (_, at) => header.readUInt32LE(SUMS_AT + 4 * at)),
  };
}
