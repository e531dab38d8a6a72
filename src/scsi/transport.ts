// The transport vector, and the constants that cross it.
import type { Capability, SetCapResult, Whom } from './capabilities.js';
import type { DevInfo } from './hba.js';
import type { Packet } from './packet.js';
import type { ScsiDevice } from './scsi-device.js';

/** What `start` returns. Only after ACCEPT does the adapter end the packet; after BUSY the driver tries again. */
export const Tran = { ACCEPT: 1, BUSY: 0, BADPKT: -1, FATAL: -2 } as const;
export type Tran = (typeof Tran)[keyof typeof Tran];

export const Reset = { ALL: 0, TARGET: 1, BUS: 2, LUN: 3 } as const;
export type Reset = (typeof Reset)[keyof typeof Reset];

export const Interconnect = { PARALLEL: 1, FIBRE: 2, FABRIC: 5, USB: 6, ISCSI: 8, SATA: 10, SAS: 11 } as const;

/** What an adapter exports. Every vector is called with the registered object as `this`, also when cloning. */
export interface HbaTran {
  /** Set by the framework at attach. */
  dip?: DevInfo;
  hbaPrivate?: unknown;
  /** With HbaFlag.CLONE: the adapter's data for one target, set on `device.tran` in `tgtInit`. */
  tgtPrivate?: unknown;
  /** With HbaFlag.CLONE: the target that this clone serves. */
  sd?: ScsiDevice;
  /** The length of each packet's `haPrivate`. */
  readonly hbaLen?: number;
  /** One of Interconnect. */
  readonly interconnectType?: number;

  /** Prepares for a target, or throws to refuse it. */
  tgtInit?(device: ScsiDevice): void;
  /** Whether the target exists. `probe` is the standard way to find out: it sends INQUIRY. */
  tgtProbe?(device: ScsiDevice, probe: () => Promise<boolean>): Promise<boolean>;
  /** Called once every packet of the target has ended. */
  tgtFree?(device: ScsiDevice): void;

  start(packet: Packet): Tran;
  /** @internal Carries out a READ that needs no waiting, and does not end its packet. After false, `start` may follow. */
  readNow?(packet: Packet): boolean;
  /** Drops a packet, or all of the target's, as `aborted`. One that cannot be stopped is left to end by itself. */
  abort?(device: ScsiDevice, packet?: Packet): boolean;
  /** Drops the packets that it can stop as `reset`. */
  reset?(device: ScsiDevice, level: Reset): boolean | Promise<boolean>;
  /** Resets the bus and not its targets. */
  busReset?(): boolean | Promise<boolean>;
  /** Registers the callback for bus resets, or cancels it when there is none. */
  resetNotify?(device: ScsiDevice, callback?: () => void): boolean;
  /** Resolves when running commands have ended, and queues new ones until `unquiesce`. */
  quiesce?(): Promise<void>;
  unquiesce?(): void;

  /** -1 for a capability that is not defined. */
  getCap(device: ScsiDevice, name: Capability, whom: Whom): number;
  setCap(device: ScsiDevice, name: Capability, value: number, whom: Whom): SetCapResult;

  /** Before each use of a pooled packet. False when resources are short: the driver tries again. */
  setupPkt?(packet: Packet): boolean;
  /** After each use. */
  teardownPkt?(packet: Packet): void;
  /** With `setupPkt`: when a packet enters the pool. */
  pktConstructor?(packet: Packet): void;
  /** With `setupPkt`: when a packet leaves the pool. */
  pktDestructor?(packet: Packet): void;

  /** The older way, ignored beside `setupPkt`: the adapter makes each packet. Undefined when resources are short. */
  initPkt?(device: ScsiDevice): Packet | undefined;
  /** With `initPkt`: after a packet with data has ended, to make the data visible. */
  syncPkt?(packet: Packet): void;
  /** With `initPkt`: after `syncPkt`, to let go of the data. */
  dmaFree?(packet: Packet): void;
  /** With `initPkt`: last. */
  destroyPkt?(packet: Packet): void;
}
