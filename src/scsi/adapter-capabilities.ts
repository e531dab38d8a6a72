import { FBA_BYTES } from './block-device.js';
import { Whom, type Capability, type SetCapResult } from './capabilities.js';
import { MAX_CDB_BYTES } from './cdb.js';
import { ScsiOption } from './hba.js';
import type { ScsiDevice } from './scsi-device.js';

interface Rule {
  initial(device: ScsiDevice): number;
  /** Absent for a capability that is not variable. */
  accepts?(value: number, device: ScsiDevice): boolean;
  /** The bit of `scsi-options` without which it stays 0. */
  readonly option?: number;
}

const range = (initial: number, max: number): Rule => ({
  initial: () => initial,
  accepts: (value) => value >= 0 && value <= max,
});
const flag = (initial: number, option?: number): Rule => ({ ...range(initial, 1), option });

const RULES: Partial<Record<Capability, Rule>> = {
  'dma-max': {
    initial: ({ dma }) => dma.maxTransferBytes,
    accepts: (value, device) => value >= device.ifGetCap('sector-size') && value <= device.dma.maxTransferBytes,
  },
  'msg-out': flag(1),
  disconnect: flag(1, ScsiOption.DR),
  synchronous: flag(1, ScsiOption.SYNC),
  'wide-xfer': flag(1, ScsiOption.WIDE),
  parity: flag(1, ScsiOption.PARITY),
  'initiator-id': { initial: ({ dip }) => dip.properties.get('scsi-initiator-id') ?? -1 },
  'untagged-qing': flag(1),
  'tagged-qing': flag(0, ScsiOption.TAG),
  'auto-rqsense': flag(0),
  'sector-size': {
    initial: () => FBA_BYTES,
    accepts: (value, device) => value >= device.blockBytes && value <= device.ifGetCap('dma-max'),
  },
  'total-sectors': range(-1, Number.MAX_SAFE_INTEGER),
  'reset-notification': { ...flag(0), initial: ({ tran }) => (tran.resetNotify ? 1 : -1) },
  'linked-cmds': flag(0, ScsiOption.LINK),
  'qfull-retries': range(10, 255),
  'qfull-retry-interval': range(100, 1000),
  'lun-reset': { ...flag(0), initial: ({ tran }) => (tran.reset ? 0 : -1) },
  'max-cdb-length': { initial: () => MAX_CDB_BYTES, accepts: (value) => [10, 12, MAX_CDB_BYTES].includes(value) },
  'tran-layer-retries': flag(0),
};

function isForbidden({ option }: Rule, { dip }: ScsiDevice): boolean {
  return option !== undefined && ((dip.properties.get('scsi-options') ?? 0) & option) === 0;
}

/** A ready-made `getCap` and `setCap`: every capability, with its range, for each target, gated by `scsi-options`. */
export class AdapterCapabilities {
  private readonly values = new WeakMap<ScsiDevice, Map<Capability, number>>();

  /** `fixed` holds the capabilities that are not variable on this adapter; -1 leaves one undefined. */
  constructor(private readonly fixed: Readonly<Partial<Record<Capability, number>>> = {}) {}

  getCap(device: ScsiDevice, name: Capability, whom: Whom): number {
    const rule = RULES[name];
    const fixed = this.fixed[name];
    if (fixed !== -1 && rule && isForbidden(rule, device)) return 0;
    if (fixed !== undefined) return fixed;
    if (name === 'geometry') return this.geometry(device);
    const value = whom === Whom.TARGET ? this.values.get(device)?.get(name) : undefined;
    return value ?? rule?.initial(device) ?? -1;
  }

  /** Setting a capability for all targets at once is not supported, and gives 0. */
  setCap(device: ScsiDevice, name: Capability, value: number, whom: Whom): SetCapResult {
    const rule = RULES[name];
    const isUndefined = name !== 'total-sectors' && this.getCap(device, name, whom) === -1;
    if (!rule || isUndefined || this.fixed[name] === -1) return -1;
    if (whom !== Whom.TARGET || name in this.fixed || !rule.accepts || isForbidden(rule, device)) return 0;
    if (!rule.accepts(value, device)) return -1;
    this.values.set(device, (this.values.get(device) ?? new Map<Capability, number>()).set(name, value));
    return 1;
  }

  /** Heads and sectors as partitioning tools expect them. */
  private geometry(device: ScsiDevice): number {
    const sectors = device.ifGetCap('total-sectors');
    if (sectors === -1) return -1;
    return sectors * device.ifGetCap('sector-size') < 2 ** 30 ? (64 << 16) | 32 : (255 << 16) | 63;
  }
}
