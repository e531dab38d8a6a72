import type { Clock } from '../os/clock.js';
import { quote, SdbcError } from '../os/errors.js';
import type { BlockDevice } from '../scsi/block-device.js';
import type { Events } from './events.js';
import { fbasFor } from './handle.js';
import type { DiskState } from './interface.js';
import type { DiskIo } from './module.js';
import { RangeLocks } from './range-locks.js';
import { zeroStats } from './stats.js';
import type { Storage, StorageInfo } from './storage.js';

/** What the disks of one node share. */
export interface NodeState {
  hints: number;
  /** Whether a peer is configured, so that a write must outlive this node. */
  paired: boolean;
  readonly events: Events;
  readonly clock: Clock;
}

/** An open descriptor. */
export class Disk {
  hints = 0;
  readonly stats = zeroStats();
  readonly locks = new RangeLocks();
  /** Both are set exactly while the disk is attached. */
  io: DiskIo | undefined;
  device: BlockDevice | undefined;
  ownedByPeer = false;
  /** While an attach is under way, calls queue behind its lock in place of failing. */
  attaching = false;

  constructor(
    readonly cd: number,
    readonly storage: Storage,
    public info: StorageInfo,
    readonly node: NodeState,
  ) {}

  get state(): DiskState {
    if (this.io) return this.io.failure ? 'failed' : 'attached';
    return this.ownedByPeer ? 'peer' : 'detached';
  }

  get sizeBytes(): number {
    return this.device ? this.device.sizeBytes : this.info.sizeBytes;
  }

  get sizeFbas(): number {
    return fbasFor(this.sizeBytes);
  }

  get readOnly(): boolean {
    return this.storage.readOnly || this.device?.readOnly === true;
  }

  /** The disk as messages name it. */
  get label(): string {
    return quote(this.storage.path);
  }

  get hintsInForce(): number {
    return this.hints | this.node.hints;
  }

  attachedIo(): DiskIo {
    if (!this.io) throw this.notAttached();
    return this.io;
  }

  attachedDevice(): BlockDevice {
    if (!this.device) throw this.notAttached();
    return this.device;
  }

  /** Throws unless the disk takes new data. */
  writableIo(): DiskIo {
    const io = this.attachedIo();
    if (this.readOnly) throw new SdbcError('EROFS', `${this.label} is read-only`);
    if (io.failure) throw io.failure;
    return io;
  }

  notAttached(): SdbcError {
    const why = this.ownedByPeer ? 'belongs to the peer; detach it there first' : 'is detached; attach it first';
    return new SdbcError('ENXIO', `${this.label} ${why}`);
  }
}
