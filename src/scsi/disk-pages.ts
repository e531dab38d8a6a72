// What a disk says about itself. Each reply's writer, for adapters, stands beside its reader, for the driver.
//
// Vital product data page 0xC0 is ours. It says what SCSI has no words for:
//   4  "SDBC"      8  version, 1      9  flags: 1 GROW works, 2 UNMAP always zeroes its whole range
//   12 the exact length in bytes, 8 bytes, big-endian
import type { Bytes } from '../os/portable-types.js';
import { readUInt64, writeUInt64, type Command } from './cdb.js';

export const Page = { SUPPORTED: 0x00, BLOCK_LIMITS: 0xb0, PROVISIONING: 0xb2, SDBC: 0xc0 } as const;

/** The most that a 4-byte count holds. */
export const MAX_COUNT = 0xffffffff;

const SDBC_SIGNATURE = 'SDBC\x01';
const GROWS = 1;
const UNMAP_ZEROES = 2;
const WRITE_PROTECT_BIT = 0x80;
const FUA_SUPPORTED_BIT = 0x10;
const THIN_BIT = 0x80;
const HOLES_READ_ZEROS_BIT = 0x40;
const DEALLOCATED = 1;

export interface DiskDescription {
  /** Up to 16 ASCII characters. */
  readonly product: string;
  /** Exact. The last block may be partial: the adapter then reads zeros past the end, and drops writes there. */
  readonly sizeBytes: number;
  /** A power of two from 512 to 65536. */
  readonly blockBytes: number;
  readonly readOnly?: boolean;
  /** The adapter serves `grow`. */
  readonly grows?: boolean;
  /** The adapter serves `get-lba-status`, and zeroes this much in one `unmap` or `write-same`. */
  readonly maxZeroBytes?: number;
}

/** READ CAPACITY names the last block, so even an empty disk has one. */
export function blocksOf({ sizeBytes, blockBytes }: Pick<DiskDescription, 'sizeBytes' | 'blockBytes'>): number {
  return Math.max(1, Math.ceil(sizeBytes / blockBytes));
}

function inquiryData({ product }: DiskDescription): Bytes {
  const data = Buffer.alloc(36);
  // A connected disk that follows SPC-4 and queues commands.
  data.set([0x00, 0x00, 0x06, 0x02, data.length - 5, 0x00, 0x00, 0x02]);
  data.write(`SDBC    ${product.padEnd(16).slice(0, 16)}0001`, 8, 'latin1');
  return data;
}

export function isConnectedDisk(inquiry: Bytes): boolean {
  return inquiry[0] === 0x00;
}

function vitalProductData(page: number, disk: DiskDescription): Bytes | undefined {
  const data = Buffer.alloc(64);
  const finish = (lengthBytes: number): Bytes => {
    data.set([0, page, 0, lengthBytes - 4]);
    return data.subarray(0, lengthBytes);
  };
  const zeroBlocks = Math.min(MAX_COUNT - 1, Math.floor((disk.maxZeroBytes ?? 0) / disk.blockBytes));
  switch (page) {
    case Page.SUPPORTED:
      data.set(Object.values(Page), 4);
      return finish(4 + Object.values(Page).length);
    case Page.BLOCK_LIMITS:
      data[4] = 1; // WRITE SAME of no blocks does not mean "to the end".
      data.writeUInt32BE(zeroBlocks, 20);
      data.writeUInt32BE(zeroBlocks > 0 ? 1 : 0, 24);
      writeUInt64(data, zeroBlocks, 36);
      return finish(64);
    case Page.PROVISIONING:
      // UNMAP and both sizes of WRITE SAME make holes, which read as zeros; thin provisioning.
      if (zeroBlocks > 0) data.set([0xe4, 0x02], 5);
      return finish(8);
    case Page.SDBC:
      data.write(SDBC_SIGNATURE, 4, 'latin1');
      data[9] = (disk.grows ? GROWS : 0) | (zeroBlocks > 0 ? UNMAP_ZEROES : 0);
      writeUInt64(data, disk.sizeBytes, 12);
      return finish(20);
    default:
      return undefined;
  }
}

/** Each is 0 where the disk states no limit. */
export function parseBlockLimits(page: Bytes): { transfer: number; unmap: number; writeSame: number } {
  return { transfer: page.readUInt32BE(8), unmap: page.readUInt32BE(20), writeSame: readUInt64(page, 36) };
}

export function parseSdbcPage(page: Bytes): { sizeBytes: number; grows: boolean; unmapZeroes: boolean } | undefined {
  if (page.toString('latin1', 4, 9) !== SDBC_SIGNATURE) return undefined;
  return { sizeBytes: readUInt64(page, 12), grows: !!(page[9] & GROWS), unmapZeroes: !!(page[9] & UNMAP_ZEROES) };
}

export function isWriteProtected(modeData: Bytes): boolean {
  return (modeData[2] & WRITE_PROTECT_BIT) !== 0;
}

function capacityData(disk: DiskDescription, long: boolean): Bytes {
  const data = Buffer.alloc(long ? 32 : 8);
  if (long) writeUInt64(data, blocksOf(disk) - 1, 0);
  else data.writeUInt32BE(Math.min(blocksOf(disk) - 1, MAX_COUNT), 0);
  data.writeUInt32BE(disk.blockBytes, long ? 8 : 4);
  if (long && disk.maxZeroBytes) data[14] = THIN_BIT | HOLES_READ_ZEROS_BIT;
  return data;
}

export interface Capacity {
  /** Infinity when it is more than READ CAPACITY (10) can say. */
  readonly blocks: number;
  readonly blockBytes: number;
  readonly holesReadZeros: boolean;
}

export function parseCapacity(data: Bytes, long: boolean): Capacity {
  const lastLba = long ? readUInt64(data, 0) : data.readUInt32BE(0);
  return {
    blocks: !long && lastLba === MAX_COUNT ? Infinity : lastLba + 1,
    blockBytes: data.readUInt32BE(long ? 8 : 4),
    holesReadZeros: long && (data[14] & HOLES_READ_ZEROS_BIT) !== 0,
  };
}

export const LBA_STATUS_BYTES = 24;

/** The reply to `get-lba-status`: a run of data or of hole. */
export function lbaStatusData(lba: number, blocks: number, mapped: boolean): Bytes {
  const data = Buffer.alloc(LBA_STATUS_BYTES);
  data.writeUInt32BE(LBA_STATUS_BYTES - 4, 0);
  writeUInt64(data, lba, 8);
  data.writeUInt32BE(Math.min(blocks, MAX_COUNT), 16);
  data[20] = mapped ? 0 : DEALLOCATED;
  return data;
}

export function parseLbaStatus(data: Bytes): { lba: number; blocks: number; mapped: boolean } {
  return { lba: readUInt64(data, 8), blocks: data.readUInt32BE(16), mapped: (data[20] & 15) !== DEALLOCATED };
}

/** The reply to a command that only asks about the disk; undefined for any other command, or an unknown page. */
export function describeDisk(command: Command, disk: DiskDescription): Bytes | undefined {
  switch (command.operation) {
    case 'test-unit-ready':
      return Buffer.alloc(0);
    case 'inquiry':
      return inquiryData(disk);
    case 'vital-product-data':
      return vitalProductData(command.page ?? 0, disk);
    case 'mode-sense':
      return Buffer.of(3, 0, FUA_SUPPORTED_BIT | (disk.readOnly ? WRITE_PROTECT_BIT : 0), 0);
    case 'read-capacity-10':
      return capacityData(disk, false);
    case 'read-capacity-16':
      return capacityData(disk, true);
    default:
      return undefined;
  }
}
