// Attaching and detaching adapters.
import { quote, SdbcError } from '../os/errors.js';
import { FBA_BYTES } from './block-device.js';
import { isSectorSize } from './capabilities.js';
import type { ScsiDevice } from './scsi-device.js';
import type { HbaTran } from './transport.js';

export const HbaFlag = {
  /** Each target gets its own copy of the transport vector, as `device.tran`. */
  CLONE: 0x01,
  /** With `setupPkt`: the framework allocates each packet's `cdb`. Otherwise the adapter must. */
  CDB: 0x10,
  /** The same for `scb`. */
  SCB: 0x20,
} as const;

/** The bits of the `scsi-options` property: an adapter must not use a feature whose bit is clear. */
export const ScsiOption = {
  DR: 0x8,
  LINK: 0x10,
  SYNC: 0x20,
  PARITY: 0x40,
  TAG: 0x80,
  FAST: 0x100,
  WIDE: 0x200,
  FAST20: 0x400,
  FAST40: 0x800,
  FAST80: 0x1000,
  FAST160: 0x2000,
  FAST320: 0x4000,
  QAS: 0x100000,
} as const;

const DEFAULT_PROPERTIES = {
  'scsi-options': Object.values(ScsiOption).reduce<number>((all, bit) => all | bit, 0),
  'scsi-reset-delay': 3000,
  'scsi-selection-timeout': 250,
  'scsi-initiator-id': 7,
};

/** No packet exceeds these. */
export interface DmaAttributes {
  readonly maxTransferBytes: number;
  /** The length of the scatter-gather list. */
  readonly maxSegments: number;
  /** The driver moves whole multiples of this. Setting `sector-size` can raise it. */
  granularityBytes: number;
}

/** The older form of DmaAttributes, which knows no scatter-gather list. */
export interface DmaLimits {
  readonly maxTransferBytes: number;
  readonly granularityBytes: number;
}

/** @internal */
export interface Attachment {
  readonly tran: HbaTran;
  readonly dma: DmaAttributes;
  /** The granularity that the adapter attached with. */
  readonly minSectorBytes: number;
  readonly flags: number;
  readonly devices: Set<ScsiDevice>;
}

/** One instance of an adapter. */
export class DevInfo {
  /** Attaching adds the defaults for those that are missing. Times are in milliseconds. */
  readonly properties: Map<string, number>;
  /** @internal */
  attachment: Attachment | undefined;

  constructor(
    readonly name: string,
    properties: Readonly<Record<string, number>> = {},
  ) {
    this.properties = new Map(Object.entries(properties));
  }

  /** @internal */
  get attached(): Attachment {
    if (this.attachment) return this.attachment;
    throw new SdbcError('ENXIO', `adapter ${quote(this.name)} is not attached: call hbaAttachSetup first`);
  }

  /** Waits for running commands, and holds new ones back. False if the adapter cannot. */
  async quiesce(): Promise<boolean> {
    const { tran } = this.attached;
    await tran.quiesce?.();
    return tran.quiesce !== undefined;
  }

  unquiesce(): void {
    this.attached.tran.unquiesce?.();
  }
}

function findFault(dip: DevInfo, dma: DmaAttributes, tran: HbaTran, flags: number): string | undefined {
  if (dip.attachment) return 'it is attached already; call hbaDetach first';
  const missing = (['start', 'getCap', 'setCap'] as const).find((vector) => typeof tran[vector] !== 'function');
  if (missing) return `its transport vector needs ${missing}`;
  if (flags & ~(HbaFlag.CLONE | HbaFlag.CDB | HbaFlag.SCB)) return 'its flags must be made of CLONE, CDB and SCB';
  if (flags & (HbaFlag.CDB | HbaFlag.SCB) && !tran.setupPkt) return 'the CDB and SCB flags need setupPkt';
  if (!isSectorSize(dma.granularityBytes)) return `granularityBytes must be a power of two from ${FBA_BYTES} to 65536`;
  if (!Number.isSafeInteger(dma.maxTransferBytes) || dma.maxTransferBytes < dma.granularityBytes) {
    return 'maxTransferBytes must be a whole number, and at least granularityBytes';
  }
  if (!Number.isSafeInteger(dma.maxSegments) || dma.maxSegments < 1) return 'maxSegments must be 1 or more';
  return undefined;
}

/** Registers an adapter's DMA attributes and transport vector. `flags` is made of HbaFlag. Throws EINVAL. */
export function hbaAttachSetup(dip: DevInfo, dma: DmaAttributes, tran: HbaTran, flags = 0): void {
  const fault = findFault(dip, dma, tran, flags);
  if (fault) throw new SdbcError('EINVAL', `cannot attach adapter ${quote(dip.name)}: ${fault}`);
  for (const [name, value] of Object.entries(DEFAULT_PROPERTIES)) {
    if (!dip.properties.has(name)) dip.properties.set(name, value);
  }
  tran.dip = dip;
  dip.attachment = { tran, dma: { ...dma }, minSectorBytes: dma.granularityBytes, flags, devices: new Set() };
}

/**
 * Attaches an adapter that takes one segment in each packet. `options` is reserved, and must be null.
 * @deprecated Use hbaAttachSetup.
 */
export function hbaAttach(dip: DevInfo, limits: DmaLimits, tran: HbaTran, flags = 0, options: null = null): void {
  if (options !== null) throw new SdbcError('EINVAL', `cannot attach adapter ${quote(dip.name)}: options must be null`);
  hbaAttachSetup(dip, { ...limits, maxSegments: 1 }, tran, flags);
}

/** Forgets the adapter. Throws EBUSY while it has targets, so no request can reach it afterwards. */
export function hbaDetach(dip: DevInfo): void {
  const { tran, devices } = dip.attached;
  if (devices.size > 0) throw new SdbcError('EBUSY', `adapter ${quote(dip.name)} has open disks: close them first`);
  tran.dip = undefined;
  dip.attachment = undefined;
}
