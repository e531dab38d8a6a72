// A target as the framework sees it: what a target driver calls, and how each call reaches the transport vector.
import { quote, SdbcError } from '../os/errors.js';
import { FBA_BYTES, type Segments } from './block-device.js';
import { isSectorSize, lookupCapability, TARGET_DRIVER_CAPABILITIES, Whom, type SetCapResult } from './capabilities.js';
import { MAX_CDB_BYTES } from './cdb.js';
import { HbaFlag, type Attachment, type DevInfo, type DmaAttributes } from './hba.js';
import { Packet, Status } from './packet.js';
import { lengthOf, NO_DATA } from './segments.js';
import { MAX_SENSE_BYTES, Sense, senseData } from './sense.js';
import { Reset, Tran, type HbaTran } from './transport.js';

/** Cache memory is scattered in pieces of this size. */
const PAGE_BYTES = 4096;

/** One logical unit on an adapter. */
export class ScsiDevice {
  /** The adapter's transport vector, or this target's clone of it. */
  readonly tran: HbaTran;
  /** The disk's logical block size, once the driver has read it. */
  blockBytes = FBA_BYTES;
  /** @internal */
  heldSense: Uint8Array | undefined;

  private readonly hba: Attachment;
  private readonly driverCapabilities = new Map(TARGET_DRIVER_CAPABILITIES.map((name) => [name, 0]));
  private readonly pool: Packet[] = [];

  /** @internal */
  constructor(
    readonly dip: DevInfo,
    readonly target: number,
    readonly lun: number,
  ) {
    this.hba = dip.attached;
    const { tran, flags, devices } = this.hba;
    if ([...devices].some((other) => other.target === target && other.lun === lun)) {
      throw new SdbcError('EBUSY', `target ${target}, LUN ${lun} of ${quote(dip.name)} is open: close it first`);
    }
    this.tran = flags & HbaFlag.CLONE ? Object.assign(Object.create(tran) as HbaTran, { sd: this }) : tran;
    tran.tgtInit?.(this);
    devices.add(this);
  }

  /** The adapter's DMA attributes. */
  get dma(): DmaAttributes {
    return this.hba.dma;
  }

  /** The reply to REQUEST SENSE: what `packet.fail` left here, once. */
  takeSense(): Uint8Array {
    const sense = this.heldSense ?? senseData(Sense.NONE);
    this.heldSense = undefined;
    return sense;
  }

  /** A capability's value; -1 if it is not defined. */
  ifGetCap(name: string, whom: Whom = Whom.TARGET): number {
    const capability = lookupCapability(name);
    if (!capability || !this.isAttached()) return -1;
    if (whom === Whom.TARGET_DRIVER) return this.driverCapabilities.get(capability) ?? -1;
    if (capability === 'dma-max-arch') return Math.min(this.dma.maxTransferBytes, this.dma.maxSegments * PAGE_BYTES);
    if (capability === 'interconnect-type') return this.tran.interconnectType ?? -1;
    return this.hba.tran.getCap(this, capability, whom);
  }

  ifSetCap(name: string, value: number, whom: Whom = Whom.TARGET): SetCapResult {
    const capability = lookupCapability(name);
    if (!capability || !this.isAttached()) return -1;
    if (whom === Whom.TARGET_DRIVER) {
      if (!this.driverCapabilities.has(capability) || (value !== 0 && value !== 1)) return -1;
      this.driverCapabilities.set(capability, value);
      return 1;
    }
    if (capability === 'dma-max-arch' || capability === 'geometry' || capability === 'interconnect-type') return 0;
    if (!Number.isSafeInteger(value)) return -1;
    if (capability === 'sector-size' && !(isSectorSize(value) && value >= this.hba.minSectorBytes)) return -1;
    const result = this.hba.tran.setCap(this, capability, value, whom);
    if (result === 1 && capability === 'sector-size') this.dma.granularityBytes = value;
    return result;
  }

  /** @internal */
  probe(standardProbe: () => Promise<boolean>): Promise<boolean> {
    return this.hba.tran.tgtProbe?.(this, standardProbe) ?? standardProbe();
  }

  /** @internal Undefined when the adapter is short of resources. */
  allocPacket(data: Segments): Packet | undefined {
    const { tran } = this.hba;
    const packet = this.adapterMakesPackets() ? tran.initPkt?.(this) : (this.pool.pop() ?? this.constructPacket());
    if (!packet) return undefined;
    packet.data = data;
    packet.status = Status.GOOD;
    packet.residualBytes = packet.senseBytes = 0;
    if (!tran.setupPkt) {
      this.allocateAreas(packet, HbaFlag.CDB | HbaFlag.SCB);
    } else if (!tran.setupPkt(packet)) {
      this.returnToPool(packet);
      return undefined;
    } else if (packet.cdb.length < MAX_CDB_BYTES || packet.scb.length === 0) {
      this.freePacket(packet);
      throw new SdbcError('EINVAL', 'setupPkt left a packet without its cdb or scb: attach with the CDB and SCB flags');
    }
    return packet;
  }

  /** @internal */
  freePacket(packet: Packet): void {
    const { tran } = this.hba;
    if (this.adapterMakesPackets()) {
      if (packet.data.length > 0) {
        tran.syncPkt?.(packet);
        tran.dmaFree?.(packet);
      }
      tran.destroyPkt?.(packet);
    } else {
      if (tran.setupPkt) tran.teardownPkt?.(packet);
      this.returnToPool(packet);
    }
  }

  /** @internal */
  transport(packet: Packet): Tran {
    if (!this.isAttached()) return Tran.FATAL;
    const { maxSegments, maxTransferBytes } = this.dma;
    if (packet.data.length > maxSegments || lengthOf(packet.data) > maxTransferBytes) return Tran.BADPKT;
    return this.hba.tran.start(packet);
  }

  /** @internal */
  get readsNow(): boolean {
    return this.hba.tran.readNow !== undefined && this.isAttached();
  }

  /** @internal */
  readNow(packet: Packet): boolean {
    return this.hba.tran.readNow?.(packet) ?? false;
  }

  /** @internal */
  abort(packet?: Packet): boolean {
    return this.hba.tran.abort?.(this, packet) ?? false;
  }

  /** @internal */
  async reset(level: Reset): Promise<boolean> {
    const { tran } = this.hba;
    if (!this.isAttached() || (level === Reset.LUN && this.ifGetCap('lun-reset') !== 1)) return false;
    if (level === Reset.BUS && tran.busReset) return tran.busReset();
    return (await tran.reset?.(this, level === Reset.BUS ? Reset.ALL : level)) ?? false;
  }

  /** @internal */
  resetNotify(callback?: () => void): boolean {
    return this.hba.tran.resetNotify?.(this, callback) ?? false;
  }

  /** @internal Every packet has been freed. */
  free(): void {
    const { tran, devices } = this.hba;
    devices.delete(this);
    for (const packet of this.pool.splice(0)) if (tran.setupPkt) tran.pktDestructor?.(packet);
    tran.tgtFree?.(this);
  }

  private isAttached(): boolean {
    return this.hba.devices.has(this);
  }

  private adapterMakesPackets(): boolean {
    return !this.hba.tran.setupPkt && this.hba.tran.initPkt !== undefined;
  }

  private constructPacket(): Packet {
    const { tran, flags } = this.hba;
    const packet = new Packet(this);
    if (tran.hbaLen) packet.haPrivate = Buffer.alloc(tran.hbaLen);
    this.allocateAreas(packet, flags);
    if (tran.setupPkt) tran.pktConstructor?.(packet);
    return packet;
  }

  private allocateAreas(packet: Packet, flags: number): void {
    if (flags & HbaFlag.CDB && packet.cdb.length === 0) packet.cdb = Buffer.alloc(MAX_CDB_BYTES);
    if (flags & HbaFlag.SCB && packet.scb.length === 0) packet.scb = Buffer.alloc(MAX_SENSE_BYTES);
  }

  private returnToPool(packet: Packet): void {
    packet.data = NO_DATA;
    this.pool.push(packet);
  }
}
