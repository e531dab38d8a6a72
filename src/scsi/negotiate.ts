// What the disk driver learns from a disk and agrees with its adapter.
import { quote, SdbcError } from '../os/errors.js';
import type { Geometry } from './block-device.js';
import { isSectorSize, type Capability } from './capabilities.js';
import { commandFor, MAX_CDB_BYTES, SHORT_CDB_TRANSFER_BLOCKS, type Command } from './cdb.js';
import type { CommandQueue, QueuePolicy } from './command-queue.js';
import {
  isConnectedDisk,
  isWriteProtected,
  MAX_COUNT,
  Page,
  parseBlockLimits,
  parseCapacity,
  parseSdbcPage,
  type Capacity,
} from './disk-pages.js';
import type { ScsiDevice } from './scsi-device.js';
import { isIllegalRequest } from './sense.js';
import type { TransferLimits } from './transfers.js';

const TAGGED_DEPTH = 256;
const UNTAGGED_DEPTH = 3;
const REPLY_BYTES = 252;
/** For a disk that states no limit: little enough to end well within the timeout. */
const DEFAULT_WRITE_SAME_BLOCKS = 0xffff;

export interface DiskFacts {
  readonly sizeBytes: number;
  readonly blockBytes: number;
  readonly readOnly: boolean;
  readonly grows: boolean;
  readonly holesReadZeros: boolean;
  readonly maxTransferBlocks: number;
  /** 0 unless UNMAP is sure to zero: the standard lets a disk ignore it. */
  readonly maxUnmapBlocks: number;
  readonly maxWriteSameBlocks: number;
}

export function allowsLongCdbs(device: ScsiDevice): boolean {
  const maxBytes = device.ifGetCap('max-cdb-length');
  return maxBytes === -1 || maxBytes >= MAX_CDB_BYTES;
}

export function queuePolicy(device: ScsiDevice): QueuePolicy {
  const isOn = (name: Capability): boolean => device.ifGetCap(name) === 1;
  const depth = isOn('tagged-qing') ? TAGGED_DEPTH : isOn('untagged-qing') ? UNTAGGED_DEPTH : 1;
  return {
    // A disk holds sense data for one command only.
    depth: isOn('auto-rqsense') ? depth : 1,
    autoSense: isOn('auto-rqsense'),
    queueFullRetries: Math.max(0, device.ifGetCap('qfull-retries')),
    queueFullIntervalMs: Math.max(0, device.ifGetCap('qfull-retry-interval')),
  };
}

function unusable(device: ScsiDevice, why: string): SdbcError {
  return new SdbcError('EINVAL', `cannot use the disk on ${quote(device.dip.name)}: ${why}`);
}

export function transferLimits(device: ScsiDevice, { blockBytes, maxTransferBlocks }: DiskFacts): TransferLimits {
  const agreedBytes = device.ifGetCap('sector-size');
  const sectorBytes = Math.max(blockBytes, device.dma.granularityBytes, isSectorSize(agreedBytes) ? agreedBytes : 0);
  const dmaMaxBytes = device.ifGetCap('dma-max');
  const maxBytes = Math.min(
    device.dma.maxTransferBytes,
    dmaMaxBytes > 0 ? dmaMaxBytes : Infinity,
    blockBytes * Math.min(maxTransferBlocks, allowsLongCdbs(device) ? MAX_COUNT : SHORT_CDB_TRANSFER_BLOCKS),
  );
  if (maxBytes < sectorBytes) throw unusable(device, `dma-max must be at least one sector of ${sectorBytes} bytes`);
  return {
    blockBytes,
    sectorBytes,
    maxBytes: maxBytes - (maxBytes % sectorBytes),
    maxSegments: device.dma.maxSegments,
  };
}

export function geometryOf(device: ScsiDevice): Geometry | undefined {
  const packed = device.ifGetCap('geometry');
  const heads = packed >>> 16;
  const sectors = packed & 0xffff;
  if (packed === -1 || heads * sectors === 0) return undefined;
  return { cylinders: Math.floor(Math.max(0, device.ifGetCap('total-sectors')) / (heads * sectors)), heads, sectors };
}

export async function probeDisk(device: ScsiDevice, queue: CommandQueue): Promise<void> {
  const inquire = async (): Promise<boolean> => isConnectedDisk(await queue.ask(commandFor('inquiry'), REPLY_BYTES));
  if (!(await device.probe(inquire))) {
    throw new SdbcError('ENXIO', `${quote(device.dip.name)} has no disk at target ${device.target}, LUN ${device.lun}`);
  }
  await queue.run(commandFor('test-unit-ready'));
}

/** Undefined if the disk does not know the command. */
export async function askIfKnown(queue: CommandQueue, command: Command, bytes: number): Promise<Buffer | undefined> {
  try {
    return await queue.ask(command, bytes);
  } catch (error) {
    if (isIllegalRequest(error)) return undefined;
    throw error;
  }
}

async function readCapacity(device: ScsiDevice, queue: CommandQueue): Promise<Capacity> {
  const long = allowsLongCdbs(device) && (await askIfKnown(queue, commandFor('read-capacity-16'), 32));
  const capacity = parseCapacity(long || (await queue.ask(commandFor('read-capacity-10'), 8)), !!long);
  const { blocks, blockBytes } = capacity;
  if (!isSectorSize(blockBytes))
    throw unusable(device, `its block size, ${blockBytes}, is no power of two from 512 up`);
  if (blocks === Infinity) throw unusable(device, 'its size needs 16-byte commands; raise max-cdb-length');
  if (!Number.isSafeInteger(blocks * blockBytes)) throw unusable(device, 'it must be smaller than 8 PiB');
  return capacity;
}

export async function readFacts(device: ScsiDevice, queue: CommandQueue): Promise<DiskFacts> {
  const { blocks, blockBytes, holesReadZeros } = await readCapacity(device, queue);
  const askPage = (page: number): Promise<Buffer | undefined> =>
    askIfKnown(queue, { ...commandFor('vital-product-data'), page }, REPLY_BYTES);
  const index = await askPage(Page.SUPPORTED);
  const readPage = async (page: number): Promise<Buffer> =>
    (index?.subarray(4, 4 + index[3]).includes(page) && (await askPage(page))) || Buffer.alloc(REPLY_BYTES);

  const limits = parseBlockLimits(await readPage(Page.BLOCK_LIMITS));
  const ours = parseSdbcPage(await readPage(Page.SDBC));
  const modeData = await askIfKnown(queue, commandFor('mode-sense'), 4);
  return {
    sizeBytes: Math.min(ours?.sizeBytes ?? Infinity, blocks * blockBytes),
    blockBytes,
    readOnly: modeData !== undefined && isWriteProtected(modeData),
    grows: ours?.grows ?? false,
    holesReadZeros,
    maxTransferBlocks: limits.transfer || MAX_COUNT,
    maxUnmapBlocks: ours?.unmapZeroes ? limits.unmap : 0,
    maxWriteSameBlocks: Math.min(MAX_COUNT, limits.writeSame || DEFAULT_WRITE_SAME_BLOCKS),
  };
}
