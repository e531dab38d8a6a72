/** The canonical name of every capability. */
export const CAPABILITIES = [
  'dma-max',
  'dma-max-arch',
  'msg-out',
  'disconnect',
  'synchronous',
  'wide-xfer',
  'parity',
  'initiator-id',
  'untagged-qing',
  'tagged-qing',
  'auto-rqsense',
  'sector-size',
  'total-sectors',
  'geometry',
  'reset-notification',
  'linked-cmds',
  'qfull-retries',
  'qfull-retry-interval',
  'lun-reset',
  'interconnect-type',
  'max-cdb-length',
  'tran-layer-retries',
  'cmd-dev-resume',
  'cmd-path-busy',
] as const;

export type Capability = (typeof CAPABILITIES)[number];

const BY_NAME = new Map<string, Capability>([
  ...CAPABILITIES.map((name) => [name, name] as const),
  ['dma_max', 'dma-max'],
  ['msg_out', 'msg-out'],
  ['wide_xfer', 'wide-xfer'],
]);

/** The canonical name for a capability's exact name or older spelling. */
export function lookupCapability(name: string): Capability | undefined {
  return BY_NAME.get(name);
}

/** Whose capability is meant. */
export const Whom = {
  /** Every target of the adapter. */
  ALL: 0,
  TARGET: 1,
  /** The target driver's own: the framework stores these, and never asks the adapter. */
  TARGET_DRIVER: 2,
} as const;
export type Whom = (typeof Whom)[keyof typeof Whom];

/** 1: set. 0: not variable. -1: not defined, or the value was refused. */
export type SetCapResult = 1 | 0 | -1;

export const TARGET_DRIVER_CAPABILITIES: readonly Capability[] = ['cmd-dev-resume', 'cmd-path-busy'];

export const MAX_SECTOR_BYTES = 65536;

export function isSectorSize(bytes: number): boolean {
  return bytes >= 512 && bytes <= MAX_SECTOR_BYTES && Number.isInteger(Math.log2(bytes));
}
