// The disk target driver: a BlockDevice made of SCSI commands.
import { systemClock, type Clock } from '../os/clock.js';
import { quote, SdbcError, toSdbcError } from '../os/errors.js';
import {
  FBA_BYTES,
  type BlockDevice,
  type Extent,
  type Geometry,
  type ResetScope,
  type Segments,
} from './block-device.js';
import { lookupCapability, TARGET_DRIVER_CAPABILITIES, Whom } from './capabilities.js';
import { commandFor, MAX_CDB_BYTES, SHORT_CDB_BLOCKS } from './cdb.js';
import { CommandQueue } from './command-queue.js';
import { FlushLedger } from './flush-ledger.js';
import type { DevInfo } from './hba.js';
import {
  allowsLongCdbs,
  geometryOf,
  probeDisk,
  queuePolicy,
  readFacts,
  transferLimits,
  type DiskFacts,
} from './negotiate.js';
import { Provisioning, zeroBytes } from './provisioning.js';
import { ScsiDevice } from './scsi-device.js';
import { SectorLocks } from './sector-locks.js';
import { clipRead, clipWrite, lengthOf } from './segments.js';
import { allParts, transfer, type TransferLimits } from './transfers.js';
import { Reset } from './transport.js';

const DEFAULT_TIMEOUT_MS = 30_000;
const RESET_LEVELS = { lun: Reset.LUN, target: Reset.TARGET, bus: Reset.BUS } as const;

export interface DiskOptions {
  /** 0 by default, as is `lun`. */
  readonly target?: number;
  readonly lun?: number;
  /** 30 000 by default. */
  readonly commandTimeoutMs?: number;
  readonly clock?: Clock;
  /**
   * Called once, when the disk has been closed or has failed to attach, and the adapter has ended its last packet:
   * the time to detach the adapter and close the storage.
   */
  readonly onDetached?: () => void | Promise<void>;
}

/** Attaches the disk driver to a target of an attached adapter. */
export async function attachDisk(dip: DevInfo, options: DiskOptions = {}): Promise<BlockDevice> {
  const { target = 0, lun = 0, commandTimeoutMs = DEFAULT_TIMEOUT_MS, clock = systemClock, onDetached } = options;
  let device: ScsiDevice;
  try {
    if (!(commandTimeoutMs > 0 && commandTimeoutMs < 2 ** 31)) {
      throw new SdbcError('EINVAL', `the command timeout must be from 1 ms to 24 days, not ${commandTimeoutMs} ms`);
    }
    device = new ScsiDevice(dip, target, lun);
  } catch (error) {
    await onDetached?.();
    throw error;
  }
  const ledger = new FlushLedger();
  let disk: Disk | undefined;
  // Before the disk exists there are no writes to lose.
  const queue = new CommandQueue(device, clock, commandTimeoutMs, (error) => disk && ledger.recordSilentLoss(error));
  const detach = async (): Promise<void> => {
    device.resetNotify();
    const { isDrained, drained } = await queue.close();
    const freed = drained.then(() => {
      device.free();
      return onDetached?.();
    });
    // The storage stays open, and locked, under a hung command. Nobody is left to hear if closing it then fails.
    if (isDrained) await freed;
    else freed.catch(() => undefined);
  };

  try {
    for (const name of ['auto-rqsense', 'tagged-qing', 'lun-reset']) device.ifSetCap(name, 1);
    for (const name of TARGET_DRIVER_CAPABILITIES) device.ifSetCap(name, 1, Whom.TARGET_DRIVER);
    queue.policy = queuePolicy(device);
    await probeDisk(device, queue);
    return (disk = new Disk(device, queue, ledger, await readFacts(device, queue), detach));
  } catch (error) {
    await detach();
    throw error;
  }
}

function whomFor(name: string): Whom {
  const capability = lookupCapability(name);
  return capability && TARGET_DRIVER_CAPABILITIES.includes(capability) ? Whom.TARGET_DRIVER : Whom.TARGET;
}

function checkRange(fba: number, lengthFbas: number): void {
  if (!Number.isSafeInteger(fba) || !Number.isSafeInteger(lengthFbas) || fba < 0 || lengthFbas < 0) {
    throw new SdbcError('EINVAL', `${lengthFbas} FBAs at FBA ${fba} is no range: give whole numbers from 0 up`);
  }
}

class Disk implements BlockDevice {
  readonly readOnly: boolean;
  sizeBytes: number;

  private limits!: TransferLimits;
  private readonly locks = new SectorLocks();
  private readonly provisioning: Provisioning;
  private growing: Promise<unknown> = Promise.resolve();
  private closing: Promise<void> | undefined;

  constructor(
    private readonly device: ScsiDevice,
    private readonly queue: CommandQueue,
    private readonly ledger: FlushLedger,
    private readonly facts: DiskFacts,
    private readonly detach: () => Promise<void>,
  ) {
    this.readOnly = facts.readOnly;
    this.sizeBytes = facts.sizeBytes;
    this.provisioning = new Provisioning(device, queue, facts);
    device.blockBytes = facts.blockBytes;
    device.ifSetCap('sector-size', Math.max(facts.blockBytes, device.dma.granularityBytes));
    this.applyCapabilities();
    this.announceSize();
  }

  get sectorBytes(): number {
    return this.limits.sectorBytes;
  }

  get geometry(): Geometry | undefined {
    return geometryOf(this.device);
  }

  async read(fba: number, data: Segments): Promise<void> {
    const lengthBytes = lengthOf(data);
    checkRange(fba, lengthBytes / FBA_BYTES);
    const fromBytes = fba * FBA_BYTES;
    const toBytes = this.clip(fromBytes + lengthBytes);
    if (toBytes < fromBytes + lengthBytes) data = clipRead(data, toBytes - fromBytes);
    if (toBytes <= fromBytes) return;

    const headBytes = fromBytes - this.sectorStart(fromBytes);
    const tailBytes = this.sectorEnd(toBytes) - toBytes;
    if (headBytes + tailBytes > 0) data = pad(Buffer.allocUnsafe(headBytes), data, Buffer.allocUnsafe(tailBytes));
    await transfer(this.queue, this.limits, 'read', fromBytes - headBytes, data, false);
  }

  readNow(fba: number, data: Segments): boolean {
    const { blockBytes, sectorBytes, maxBytes, maxSegments } = this.limits;
    const fromBytes = fba * FBA_BYTES;
    const lengthBytes = lengthOf(data);
    const isOneCommand = lengthBytes <= maxBytes && data.length <= maxSegments;
    if (!isOneCommand || fromBytes % sectorBytes !== 0 || lengthBytes % sectorBytes !== 0) return false;
    return this.queue.readNow(
      { operation: 'read', lba: fromBytes / blockBytes, blocks: lengthBytes / blockBytes, fua: false },
      data,
    );
  }

  async write(fba: number, data: Segments, durable: boolean): Promise<void> {
    const lengthBytes = lengthOf(data);
    checkRange(fba, lengthBytes / FBA_BYTES);
    this.checkWritable();
    const fromBytes = fba * FBA_BYTES;
    const toBytes = this.clip(fromBytes + lengthBytes);
    if (toBytes <= fromBytes) return;
    const kept = toBytes < fromBytes + lengthBytes ? clipWrite(data, toBytes - fromBytes) : data;
    await this.ledger.change(() => this.change(fromBytes, toBytes, kept, durable), durable);
  }

  async sync(): Promise<void> {
    if (!this.readOnly) await this.ledger.sync(() => this.queue.run(commandFor('synchronize-cache')));
  }

  async zero(fba: number, lengthFbas: number): Promise<void> {
    checkRange(fba, lengthFbas);
    this.checkWritable();
    const fromBytes = fba * FBA_BYTES;
    const toBytes = this.clip(fromBytes + lengthFbas * FBA_BYTES);
    if (toBytes <= fromBytes) return;
    await this.ledger.change(() => {
      const bodyFrom = Math.min(toBytes, this.sectorEnd(fromBytes));
      const bodyTo = toBytes === this.sectorEnd(toBytes) ? toBytes : Math.max(bodyFrom, this.sectorStart(toBytes));
      const parts: Promise<void>[] = [];
      if (fromBytes < bodyFrom) parts.push(this.change(fromBytes, bodyFrom, [zeroBytes(bodyFrom - fromBytes)], false));
      if (bodyFrom < bodyTo) parts.push(this.change(bodyFrom, bodyTo, undefined, false));
      if (bodyTo < toBytes) parts.push(this.change(bodyTo, toBytes, [zeroBytes(toBytes - bodyTo)], false));
      return allParts(parts);
    }, false);
  }

  async extentAt(fba: number): Promise<Extent> {
    checkRange(fba, 1);
    const sizeFbas = Math.ceil(this.sizeBytes / FBA_BYTES);
    if (fba >= sizeFbas) return { mapped: false, lengthFbas: 1 };
    const { mapped, endBytes } = await this.provisioning.runAt(fba * FBA_BYTES);
    return { mapped, lengthFbas: Math.min(sizeFbas, endBytes / FBA_BYTES) - fba };
  }

  grow(sizeBytes: number): Promise<void> {
    // One at a time, or the smaller of two could land last.
    const grown = this.growing.then(() => this.growNow(sizeBytes));
    this.growing = grown.catch(() => undefined);
    return grown;
  }

  mayStillWrite(fba: number, lengthFbas: number): boolean {
    const blockFbas = this.facts.blockBytes / FBA_BYTES;
    const first = Math.floor(fba / blockFbas);
    return this.queue.mayStillChange(first, Math.ceil((fba + lengthFbas) / blockFbas) - first);
  }

  getCapability(name: string): number {
    return this.device.ifGetCap(name, whomFor(name));
  }

  setCapability(name: string, value: number): void {
    const capability = lookupCapability(name);
    if (!capability) throw new SdbcError('EINVAL', `there is no capability ${quote(name)}`);
    if (capability === 'max-cdb-length' && value < MAX_CDB_BYTES && this.needsLongCdbs(this.sizeBytes)) {
      throw new SdbcError('EINVAL', `a disk this large needs a max-cdb-length of ${MAX_CDB_BYTES}`);
    }
    const before = this.getCapability(capability);
    const result = this.device.ifSetCap(capability, value, whomFor(capability));
    if (result === 0) throw new SdbcError('EPERM', `${capability} is not variable on this disk`);
    if (result === -1)
      throw new SdbcError('EINVAL', `the adapter refuses ${value} for ${capability}; it stays ${before}`);
    try {
      this.applyCapabilities();
    } catch (error) {
      this.device.ifSetCap(capability, before);
      throw error;
    }
    if (capability === 'sector-size') this.announceSize();
  }

  async reset(scope: ResetScope): Promise<void> {
    if (this.closing) throw new SdbcError('ENXIO', 'the disk is closed');
    if (!Object.hasOwn(RESET_LEVELS, scope)) throw new SdbcError('EINVAL', 'reset the lun, the target or the bus');
    if (scope === 'lun' && this.getCapability('lun-reset') !== 1) {
      throw new SdbcError('EPERM', 'a LUN reset needs the capability lun-reset to be 1: set it, or reset the target');
    }
    const done = await this.queue.reset(RESET_LEVELS[scope]);
    if (!done) throw new SdbcError(done === undefined ? 'ETIMEDOUT' : 'EIO', `the adapter did not reset the ${scope}`);
  }

  close(): Promise<void> {
    return (this.closing ??= this.detach());
  }

  /** Writes `data`, or zeroes whole sectors if there is none. */
  private async change(fromBytes: number, toBytes: number, data: Segments | undefined, fua: boolean): Promise<void> {
    const { limits } = this;
    const start = this.sectorStart(fromBytes);
    const end = this.sectorEnd(toBytes);
    const claim = this.locks.claim(start, end, start < fromBytes || toBytes < end);
    let failure: SdbcError | undefined;
    try {
      if (claim.ready) await claim.ready;
      if (data && claim.rewrites) {
        const [head, tail] = await this.readEdges(start, fromBytes, toBytes, end, limits);
        data = pad(head, data, tail);
      }
      await (data
        ? transfer(this.queue, limits, 'write', start, data, fua)
        : this.provisioning.zero(start, end, limits));
    } catch (error) {
      throw (failure = toSdbcError(error));
    } finally {
      this.locks.release(claim, failure);
    }
  }

  /** What the sectors from `start` to `end` hold before `fromBytes` and after `toBytes`. */
  private async readEdges(
    start: number,
    fromBytes: number,
    toBytes: number,
    end: number,
    limits: TransferLimits,
  ): Promise<[Buffer, Buffer]> {
    const reads: Promise<void>[] = [];
    const readSector = (atBytes: number): Buffer => {
      const sector = Buffer.allocUnsafe(Math.min(limits.sectorBytes, end - atBytes));
      reads.push(transfer(this.queue, limits, 'read', atBytes, [sector], false));
      return sector;
    };
    const lastStart = toBytes - (toBytes % limits.sectorBytes);
    const first = start < fromBytes ? readSector(start) : undefined;
    const last = toBytes < end ? ((lastStart === start ? first : undefined) ?? readSector(lastStart)) : undefined;
    await allParts(reads);
    return [first?.subarray(0, fromBytes - start) ?? zeroBytes(0), last?.subarray(toBytes - lastStart) ?? zeroBytes(0)];
  }

  private async growNow(sizeBytes: number): Promise<void> {
    if (sizeBytes <= this.sizeBytes) return;
    this.checkWritable();
    if (!Number.isSafeInteger(sizeBytes) || (this.needsLongCdbs(sizeBytes) && !allowsLongCdbs(this.device))) {
      throw new SdbcError('EFBIG', `this disk cannot address ${sizeBytes} bytes: choose a smaller size`);
    }
    if (!this.facts.grows) throw new SdbcError('ENOTSUP', 'this kind of disk cannot grow: enlarge it and attach again');
    await this.ledger.change(() => this.queue.run({ ...commandFor('grow'), sizeBytes }), true);
    this.sizeBytes = sizeBytes;
    this.announceSize();
  }

  private applyCapabilities(): void {
    this.limits = transferLimits(this.device, this.facts);
    this.queue.policy = queuePolicy(this.device);
    const notify = this.device.ifGetCap('reset-notification') === 1;
    this.device.resetNotify(notify ? () => this.queue.awaitResetRecovery() : undefined);
  }

  private announceSize(): void {
    this.device.ifSetCap('total-sectors', Math.ceil(this.sizeBytes / this.sectorBytes));
  }

  private needsLongCdbs(sizeBytes: number): boolean {
    return sizeBytes / this.facts.blockBytes >= SHORT_CDB_BLOCKS;
  }

  private checkWritable(): void {
    if (this.readOnly) throw new SdbcError('EROFS', 'the disk is read-only');
  }

  /** No further than the end of the last block. */
  private clip(offsetBytes: number): number {
    const { blockBytes } = this.facts;
    return Math.min(offsetBytes, Math.ceil(this.sizeBytes / blockBytes) * blockBytes);
  }

  private sectorStart(offsetBytes: number): number {
    return Math.floor(offsetBytes / this.sectorBytes) * this.sectorBytes;
  }

  private sectorEnd(offsetBytes: number): number {
    return this.clip(Math.ceil(offsetBytes / this.sectorBytes) * this.sectorBytes);
  }
}

function pad(head: Buffer, data: Segments, tail: Buffer): Segments {
  return [head, ...data, tail].filter((segment) => segment.length > 0);
}
