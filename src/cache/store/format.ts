// The store format, version 2. The safe store and a file of saved pinned data are both stores. Little-endian.
//
// header, 4096 bytes
//     0  "SDBCSTOR"
//     8  u32 version. Version 1 has no zero records, and a store that needs none is still written as that.
//    12  u32 1 for saved data, which was synced and outlives a boot; 0 for a safe store, which is void after one
//    16  u32 number of pages
//    20  u32 number of entries
//    24  f64 time of creation, in ms
//    32  64 bytes: the id of the boot that made it, padded with zeros
//    96  u32 CRC-32 of the mountpoint of the mount that made it
//   100  u32 CRC-32 of the bytes before it
//   104  u32 number of zero records, and u32 its complement
//   128  u32 number of usable pages, and u32 its complement, written as one word. Only those pages have records.
//   136  u32 1 while its owner is shutting down
//   140  u32 1 once the direct module has served its disks, whose images may then have writes that nobody has synced
// entries, 5120 bytes each, padded to 4096: a disk's identity and fingerprint (see entry.ts), at its cache descriptor
// records, 16 bytes for each page, padded to 4096
//     0  u32 block number, low half
//     4  u32 block number, high half
//     8  u16 entry, and u16 its complement
//    12  u32 seal: FREE_SEAL, or the mask of dirty FBAs in the low byte under 24 bits of checksum (see checksum.ts)
// zero records, 24 bytes each, padded to 4096: ranges that read as zeros wherever no sealed page has dirty FBAs
//     0  f64 first FBA
//     8  f64 number of FBAs
//    16  u32 entry
//    20  u32 seal: FREE_SEAL, or the CRC-32 of the bytes before it with its lowest bit set
// pages, 4096 bytes each
//
// Order of writes. An entry is complete before any record names it, and is cleared after the last is free. A page's
// data and its record's other fields are written while the record is free; the seal comes last, as one word. A
// seal may at first be provisional, covering the record alone, so that a writer need not wait for its data to be summed. A
// sealed page never changes in its dirty FBAs. A block's new page is sealed before its old one is freed, so a kill can
// leave two, of which either is right: the write that made the second was not acknowledged.
//
// A replay zeroes the ranges, which may overlap, and then writes the pages. A zero record is filled while it is free,
// and its seal comes last, as one word. Two rules keep that right at every instant:
// - A range is sealed before the older pages within it are freed or replaced. A kill in between leaves those sectors
//   as they were, and the call that zeroed them was not acknowledged.
// - A page that is newer than a range is freed only after that range is: when both are durable, when they are
//   discarded, and when the disk is forgotten. For the same reason, data that is copied from one store to another has
//   its pages sealed first. So a replay never zeroes newer data.
import { crc32 } from 'node:zlib';
import { BLOCK_BYTES } from '../../sd/blocks.js';

export const STORE_VERSION = 2;
export const HEADER_BYTES = 4096;
export const ENTRY_BYTES = 5120;
export const RECORD_BYTES = 16;
export const ZERO_RECORD_BYTES = 24;
export const USABLE_AT = 128;
export const CLOSING_AT = 136;
export const OWES_SYNC_AT = 140;
/** Not zero, so that a record wiped with zeros shows as damage. */
export const FREE_SEAL = 0x46524500;

const MAGIC = 'SDBCSTOR';
const CRC_AT = 100;
const ZERO_COUNT_AT = 104;

export interface StoreHeader {
  readonly saved: boolean;
  readonly pageCount: number;
  readonly entryCount: number;
  readonly zeroCount: number;
  readonly createdMs: number;
  readonly bootId: string;
  readonly mountpointCrc: number;
}

export interface StoreLayout {
  readonly recordsAt: number;
  readonly zerosAt: number;
  readonly pagesAt: number;
  readonly totalBytes: number;
}

/** The message continues a sentence whose subject is the store. */
export class UnreadableStore extends Error {}

export function layoutOf({
  pageCount,
  entryCount,
  zeroCount,
}: Pick<StoreHeader, 'pageCount' | 'entryCount' | 'zeroCount'>): StoreLayout {
  const padded = (bytes: number): number => Math.ceil(bytes / BLOCK_BYTES) * BLOCK_BYTES;
  const recordsAt = HEADER_BYTES + padded(entryCount * ENTRY_BYTES);
  const zerosAt = recordsAt + padded(pageCount * RECORD_BYTES);
  const pagesAt = zerosAt + padded(zeroCount * ZERO_RECORD_BYTES);
  return { recordsAt, zerosAt, pagesAt, totalBytes: pagesAt + pageCount * BLOCK_BYTES };
}

export function encodeHeader(header: StoreHeader): Buffer {
  const bytes = Buffer.alloc(HEADER_BYTES);
  bytes.write(MAGIC, 0, 'latin1');
  bytes.writeUInt32LE(header.zeroCount > 0 ? STORE_VERSION : 1, 8);
  bytes.writeUInt32LE(Number(header.saved), 12);
  bytes.writeUInt32LE(header.pageCount, 16);
  bytes.writeUInt32LE(header.entryCount, 20);
  bytes.writeDoubleLE(header.createdMs, 24);
  bytes.write(header.bootId, 32, 64, 'latin1');
  bytes.writeUInt32LE(header.mountpointCrc, 96);
  bytes.writeUInt32LE(crc32(bytes.subarray(0, CRC_AT)), CRC_AT);
  if (header.zeroCount > 0) {
    bytes.writeUInt32LE(header.zeroCount, ZERO_COUNT_AT);
    bytes.writeInt32LE(~header.zeroCount, ZERO_COUNT_AT + 4);
  }
  bytes.writeInt32LE(~0, USABLE_AT + 4);
  return bytes;
}

export function decodeHeader(bytes: Buffer, fileBytes: number): StoreHeader {
  if (bytes.length < HEADER_BYTES || bytes.toString('latin1', 0, 8) !== MAGIC) {
    throw new UnreadableStore('is damaged: it has no header');
  }
  const intact = bytes.readUInt32LE(CRC_AT) === crc32(bytes.subarray(0, CRC_AT));
  const version = bytes.readUInt32LE(8);
  const isComplemented = (at: number): boolean => bytes.readInt32LE(at) === ~bytes.readInt32LE(at + 4);
  if (intact && version !== 1 && version !== STORE_VERSION) {
    throw new UnreadableStore(`has format version ${version}, which needs a newer sdbc`);
  }
  if (!intact || !isComplemented(USABLE_AT) || (version > 1 && !isComplemented(ZERO_COUNT_AT))) {
    throw new UnreadableStore('is damaged: its header fails its checksum');
  }
  const header = {
    saved: bytes.readUInt32LE(12) === 1,
    pageCount: bytes.readUInt32LE(16),
    entryCount: bytes.readUInt32LE(20),
    zeroCount: version > 1 ? bytes.readUInt32LE(ZERO_COUNT_AT) : 0,
    createdMs: bytes.readDoubleLE(24),
    bootId: bytes.toString('latin1', 32, 96).replace(/\0+$/, ''),
    mountpointCrc: bytes.readUInt32LE(96),
  };
  if (fileBytes < layoutOf(header).totalBytes || bytes.readUInt32LE(USABLE_AT) > header.pageCount) {
    throw new UnreadableStore('is damaged: it has been cut short');
  }
  return header;
}
