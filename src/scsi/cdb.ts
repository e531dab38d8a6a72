// Command descriptor blocks, as in SPC-4 and SBC-3.
//
// GROW is ours, and is sent only to a disk whose vendor page offers it (see disk-pages.ts, which has the version):
//   0  0xC1      1  the new length in bytes, 8 bytes, big-endian      9  control
import type { Bytes } from '../os/portable-types.js';
import type { Segments } from './block-device.js';

export type Operation =
  | 'test-unit-ready'
  | 'request-sense'
  | 'inquiry'
  | 'vital-product-data'
  | 'mode-sense'
  | 'read-capacity-10'
  | 'read-capacity-16'
  | 'read'
  | 'write'
  | 'synchronize-cache'
  | 'unmap'
  | 'write-same'
  | 'get-lba-status'
  | 'grow'
  | 'unknown';

/** What a CDB says. */
export interface Command {
  readonly operation: Operation;
  /** The first logical block; 0 where the operation has none. */
  readonly lba: number;
  readonly blocks: number;
  /** Force unit access: a write must be durable when it completes. */
  readonly fua?: boolean;
  /** Of vital product data. */
  readonly page?: number;
  /** For `grow`. */
  readonly sizeBytes?: number;
}

export const MAX_CDB_BYTES = 16;
/** What a 10-byte CDB can address, and move at once. */
export const SHORT_CDB_BLOCKS = 2 ** 32;
export const SHORT_CDB_TRANSFER_BLOCKS = 0xffff;

const TEST_UNIT_READY = 0x00;
const REQUEST_SENSE = 0x03;
const INQUIRY = 0x12;
const MODE_SENSE_6 = 0x1a;
const READ_CAPACITY_10 = 0x25;
const READ_10 = 0x28;
const WRITE_10 = 0x2a;
const SYNCHRONIZE_CACHE_10 = 0x35;
const WRITE_SAME_10 = 0x41;
const UNMAP = 0x42;
const READ_16 = 0x88;
const WRITE_16 = 0x8a;
const WRITE_SAME_16 = 0x93;
const SERVICE_ACTION_IN_16 = 0x9e;
const GROW = 0xc1;

const ACTION_READ_CAPACITY = 0x10;
const ACTION_GET_LBA_STATUS = 0x12;
const FUA_BIT = 0x08;
const UNMAP_BIT = 0x08;
const ALL_MODE_PAGES = 0x3f;

export function commandFor(operation: Operation): Command {
  return { operation, lba: 0, blocks: 0 };
}

export function changesBlocks({ operation }: Command): boolean {
  return operation === 'write' || operation === 'unmap' || operation === 'write-same';
}

/** Whether the command flushes, and so may be the one that learns of lost writes. */
export function flushes({ operation, fua }: Command): boolean {
  return fua === true || operation === 'synchronize-cache' || operation === 'grow';
}

export function writeUInt64(buffer: Bytes, value: number, at: number): void {
  buffer.writeUInt32BE(Math.floor(value / 2 ** 32), at);
  buffer.writeUInt32BE(value >>> 0, at + 4);
}

export function readUInt64(buffer: Bytes, at: number): number {
  return buffer.readUInt32BE(at) * 2 ** 32 + buffer.readUInt32BE(at + 4);
}

function encodeRange(cdb: Bytes, { lba, blocks }: Command, short: number, long: number, flags: number): number {
  cdb[1] = flags;
  if (lba + blocks <= SHORT_CDB_BLOCKS && blocks <= SHORT_CDB_TRANSFER_BLOCKS) {
    cdb[0] = short;
    cdb.writeUInt32BE(lba, 2);
    cdb.writeUInt16BE(blocks, 7);
    return 10;
  }
  cdb[0] = long;
  writeUInt64(cdb, lba, 2);
  cdb.writeUInt32BE(blocks, 10);
  return 16;
}

function encodeBytes(cdb: Bytes, lengthBytes: number, ...bytes: number[]): number {
  cdb.set(bytes);
  return lengthBytes;
}

/** Writes the shortest CDB for a command that moves `dataBytes`, and returns its length. */
export function encodeCommand(command: Command, dataBytes: number, cdb: Bytes): number {
  for (let at = 0; at < MAX_CDB_BYTES; at++) cdb[at] = 0;
  switch (command.operation) {
    case 'read':
      return encodeRange(cdb, command, READ_10, READ_16, 0);
    case 'write':
      return encodeRange(cdb, command, WRITE_10, WRITE_16, command.fua ? FUA_BIT : 0);
    case 'write-same':
      return encodeRange(cdb, command, WRITE_SAME_10, WRITE_SAME_16, UNMAP_BIT);
    case 'synchronize-cache':
      return encodeBytes(cdb, 10, SYNCHRONIZE_CACHE_10);
    case 'unmap':
      cdb.writeUInt16BE(dataBytes, 7);
      return encodeBytes(cdb, 10, UNMAP);
    case 'test-unit-ready':
      return encodeBytes(cdb, 6, TEST_UNIT_READY);
    case 'request-sense':
      // Bit 0 of byte 1 asks for descriptor format, which has room for the errno.
      return encodeBytes(cdb, 6, REQUEST_SENSE, 1, 0, 0, dataBytes);
    case 'inquiry':
      return encodeBytes(cdb, 6, INQUIRY, 0, 0, 0, dataBytes);
    case 'vital-product-data':
      return encodeBytes(cdb, 6, INQUIRY, 1, command.page ?? 0, 0, dataBytes);
    case 'mode-sense':
      return encodeBytes(cdb, 6, MODE_SENSE_6, 0, ALL_MODE_PAGES, 0, dataBytes);
    case 'read-capacity-10':
      return encodeBytes(cdb, 10, READ_CAPACITY_10);
    case 'read-capacity-16':
      cdb.writeUInt32BE(dataBytes, 10);
      return encodeBytes(cdb, 16, SERVICE_ACTION_IN_16, ACTION_READ_CAPACITY);
    case 'get-lba-status':
      writeUInt64(cdb, command.lba, 2);
      cdb.writeUInt32BE(dataBytes, 10);
      return encodeBytes(cdb, 16, SERVICE_ACTION_IN_16, ACTION_GET_LBA_STATUS);
    case 'grow':
      writeUInt64(cdb, command.sizeBytes ?? 0, 1);
      return encodeBytes(cdb, 10, GROW);
    case 'unknown':
      throw new RangeError('an unknown command has no CDB');
  }
}

const UNMAP_LIST_BYTES = 24;

/** UNMAP carries its range as data: a list with one descriptor. */
export function unmapList(lba: number, blocks: number): Bytes {
  const list = Buffer.alloc(UNMAP_LIST_BYTES);
  list.writeUInt16BE(UNMAP_LIST_BYTES - 2, 0);
  list.writeUInt16BE(UNMAP_LIST_BYTES - 8, 2);
  writeUInt64(list, lba, 8);
  list.writeUInt32BE(blocks, 16);
  return list;
}

function decodeRange(operation: Operation, cdb: Bytes): Command {
  const fua = operation === 'write' && (cdb[1] & FUA_BIT) !== 0;
  return cdb[0] < 0x80
    ? { operation, lba: cdb.readUInt32BE(2), blocks: cdb.readUInt16BE(7), fua }
    : { operation, lba: readUInt64(cdb, 2), blocks: cdb.readUInt32BE(10), fua };
}

/** Decodes any packet that the disk driver sends. */
export function decodeCommand({ cdb, data }: { readonly cdb: Bytes; readonly data: Segments }): Command {
  switch (cdb[0]) {
    case READ_10:
    case READ_16:
      return decodeRange('read', cdb);
    case WRITE_10:
    case WRITE_16:
      return decodeRange('write', cdb);
    case WRITE_SAME_10:
    case WRITE_SAME_16:
      return decodeRange('write-same', cdb);
    case SYNCHRONIZE_CACHE_10:
      return commandFor('synchronize-cache');
    case UNMAP: {
      const list = Buffer.concat(data);
      if (list.length !== UNMAP_LIST_BYTES) return commandFor('unknown');
      return { operation: 'unmap', lba: readUInt64(list, 8), blocks: list.readUInt32BE(16) };
    }
    case TEST_UNIT_READY:
      return commandFor('test-unit-ready');
    case REQUEST_SENSE:
      return commandFor('request-sense');
    case INQUIRY:
      return cdb[1] & 1 ? { ...commandFor('vital-product-data'), page: cdb[2] } : commandFor('inquiry');
    case MODE_SENSE_6:
      return commandFor('mode-sense');
    case READ_CAPACITY_10:
      return commandFor('read-capacity-10');
    case SERVICE_ACTION_IN_16:
      if (cdb[1] === ACTION_GET_LBA_STATUS) return { operation: 'get-lba-status', lba: readUInt64(cdb, 2), blocks: 0 };
      return commandFor(cdb[1] === ACTION_READ_CAPACITY ? 'read-capacity-16' : 'unknown');
    case GROW:
      return { ...commandFor('grow'), sizeBytes: readUInt64(cdb, 1) };
    default:
      return commandFor('unknown');
  }
}
