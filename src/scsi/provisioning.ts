// Holes: finding them, and zeroing by the fastest means that the disk has.
import { codeOf } from '../os/errors.js';
import { SHORT_CDB_TRANSFER_BLOCKS, unmapList } from './cdb.js';
import type { CommandQueue } from './command-queue.js';
import { LBA_STATUS_BYTES, parseLbaStatus } from './disk-pages.js';
import { allowsLongCdbs, askIfKnown, type DiskFacts } from './negotiate.js';
import type { ScsiDevice } from './scsi-device.js';
import { isIllegalRequest } from './sense.js';
import { transfer, type TransferLimits } from './transfers.js';

const ZEROS_BYTES = 4 * 2 ** 20;
let zeros: Buffer | undefined;

/** Shared, so never written to. */
export function zeroBytes(lengthBytes: number): Buffer {
  return (zeros ??= Buffer.alloc(ZEROS_BYTES)).subarray(0, lengthBytes);
}

/** Fastest first. */
type Method = 'unmap' | 'write-same' | 'write';

export class Provisioning {
  private method: Method;

  constructor(
    private readonly device: ScsiDevice,
    private readonly queue: CommandQueue,
    private readonly facts: DiskFacts,
  ) {
    this.method = facts.maxUnmapBlocks > 0 ? 'unmap' : 'write-same';
  }

  /** The run that holds the byte at `offsetBytes`. Data without end, where the disk cannot tell. */
  async runAt(offsetBytes: number): Promise<{ mapped: boolean; endBytes: number }> {
    const { blockBytes, holesReadZeros } = this.facts;
    const lba = Math.floor(offsetBytes / blockBytes);
    const reply =
      holesReadZeros &&
      allowsLongCdbs(this.device) &&
      (await askIfKnown(this.queue, { operation: 'get-lba-status', lba, blocks: 0 }, LBA_STATUS_BYTES));
    const run = reply && parseLbaStatus(reply);
    if (!run || run.lba > lba || run.lba + run.blocks <= lba) return { mapped: true, endBytes: Infinity };
    return { mapped: run.mapped, endBytes: (run.lba + run.blocks) * blockBytes };
  }

  /** Zeroes whole sectors. A range that takes several commands skips its holes. */
  async zero(fromBytes: number, toBytes: number, limits: TransferLimits): Promise<void> {
    const { blockBytes, sectorBytes } = limits;
    const wholeSectors = (bytes: number): number => bytes - (bytes % sectorBytes);
    // A hole is no safe thing to skip while a late write may still fill it.
    this.queue.checkQuarantine({
      operation: 'write',
      lba: fromBytes / blockBytes,
      blocks: (toBytes - fromBytes) / blockBytes,
    });
    let dataEndBytes = toBytes - fromBytes > this.stepBytes(this.method) ? fromBytes : Infinity;
    for (let atBytes = fromBytes; atBytes < toBytes;) {
      if (atBytes >= dataEndBytes) {
        const { mapped, endBytes } = await this.runAt(atBytes);
        if (mapped) {
          dataEndBytes = endBytes;
        } else if (wholeSectors(endBytes) > atBytes) {
          atBytes = wholeSectors(endBytes);
          continue;
        }
      }
      const { method } = this;
      const lengthBytes = Math.min(toBytes - atBytes, Math.max(sectorBytes, wholeSectors(this.stepBytes(method))));
      try {
        await this.send(method, atBytes, lengthBytes, limits);
        atBytes += lengthBytes;
      } catch (error) {
        if (method === 'write' || !(isIllegalRequest(error) || codeOf(error) === 'ENOTSUP')) throw error;
        if (this.method === method) this.method = method === 'unmap' ? 'write-same' : 'write';
        dataEndBytes = atBytes;
      }
    }
  }

  private stepBytes(method: Method): number {
    const { blockBytes, maxUnmapBlocks, maxWriteSameBlocks } = this.facts;
    if (method === 'write') return ZEROS_BYTES;
    if (method === 'unmap') return maxUnmapBlocks * blockBytes;
    return (
      blockBytes * Math.min(maxWriteSameBlocks, allowsLongCdbs(this.device) ? Infinity : SHORT_CDB_TRANSFER_BLOCKS)
    );
  }

  private send(method: Method, offsetBytes: number, lengthBytes: number, limits: TransferLimits): Promise<void> {
    if (method === 'write') return transfer(this.queue, limits, 'write', offsetBytes, [zeroBytes(lengthBytes)], false);
    const lba = offsetBytes / limits.blockBytes;
    const blocks = lengthBytes / limits.blockBytes;
    const data = method === 'unmap' ? unmapList(lba, blocks) : zeroBytes(limits.blockBytes);
    return this.queue.run({ operation: method, lba, blocks }, [data]);
  }
}
