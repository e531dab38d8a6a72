import type { Bytes } from '../os/portable-types.js';
import type { Segments } from './block-device.js';
import type { ScsiDevice } from './scsi-device.js';
import { lengthOf, NO_DATA, scatter } from './segments.js';

/** The status byte of a command that reached its target. */
export const Status = { GOOD: 0x00, CHECK_CONDITION: 0x02, BUSY: 0x08, QUEUE_FULL: 0x28 } as const;

/** How a packet ended. Only `complete` has a status. */
export type Reason = 'complete' | 'aborted' | 'reset' | 'no-target' | 'transport-error';

const UNALLOCATED = Buffer.alloc(0);

/**
 * One command on its way through an adapter. The adapter ends an accepted packet exactly once, with `complete`,
 * `reply`, `fail` or `drop`, at once or later. By then it must have finished with `data` and with the storage:
 * the driver takes an ended packet as proof that its write cannot land later.
 */
export class Packet {
  /** 16 bytes, of which `cdbBytes` count. */
  cdb: Bytes = UNALLOCATED;
  cdbBytes = 0;
  /** The status area: room for automatic sense data. */
  scb: Bytes = UNALLOCATED;
  data: Segments = NO_DATA;
  /** The adapter's own, `hbaLen` bytes long. */
  haPrivate: Bytes = UNALLOCATED;

  reason: Reason = 'complete';
  status: number = Status.GOOD;
  /** How much of `data` was not transferred. */
  residualBytes = 0;

  /** @internal */
  autoSense = false;
  /** @internal */
  senseBytes = 0;
  /** @internal */
  onEnd: ((packet: Packet) => void) | undefined;

  constructor(readonly device: ScsiDevice) {}

  complete(status: number = Status.GOOD): void {
    this.status = status;
    this.end('complete');
  }

  /** Completes a command that asked for data, with as much of `bytes` as it has room for. */
  reply(bytes: Uint8Array): void {
    this.residualBytes = lengthOf(this.data) - scatter(bytes, this.data);
    this.complete();
  }

  /** Completes with CHECK CONDITION. Without `auto-rqsense` the device holds the sense data for REQUEST SENSE. */
  fail(sense: Uint8Array): void {
    if (this.autoSense) this.senseBytes = scatter(sense, [this.scb]);
    else this.device.heldSense = sense;
    this.complete(Status.CHECK_CONDITION);
  }

  /** Ends a command that did not complete. The driver sends one that was `reset` again. */
  drop(reason: Exclude<Reason, 'complete'>): void {
    this.end(reason);
  }

  private end(reason: Reason): void {
    const { onEnd } = this;
    this.onEnd = undefined;
    this.reason = reason;
    onEnd?.(this);
  }
}
