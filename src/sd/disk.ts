import type { Clock } from '../os/clock.js';
import { quote, SdbcError } from '../os/errors.js';
import type { BlockDevice } from '../scsi/block-device.js';
import type { Events } from './events.js';
import { FORCED_WRTHRU } from './flags.js';
import { fbasFor } from './handle.js';
import type { DiskState } from './interface.js';
import type { Backlog } from './backlog.js';
import type { DiskIo, Reflector } from './disk-io.js';
import { LifeCycle, type Resumption } from './life-cycle.js';
import { RangeLocks } from './range-locks.js';
import { type Stats, zeroStats } from './stats.js';
import type { Storage, StorageInfo } from '../storage/storage.js';

/** What the disks of one node share. */
export interface NodeState {
  hints: number;
  /** Whatever forces write-through just now, such as a peer that is down. No caller can clear that. */
  readonly forcedBy: Set<unknown>;
  readonly events: Events;
  readonly clock: Clock;
  /** Resolves once a restarted server would find the node and its disks as they are now. */
  recordState?: () => Promise<void>;
  /** Resolves once the cache has all the pages that it will get. */
  growCache?: () => Promise<void>;
  mountpoint?: string;
}

export function nodeHints({ hints, forcedBy }: NodeState): number {
  return forcedBy.size > 0 ? hints | FORCED_WRTHRU : hints;
}

/** An open descriptor. */
export class Disk {
  hints = 0;
  readonly stats = zeroStats();
  readonly locks = new RangeLocks();
  /** Both are set exactly while the disk is attached. */
  io: DiskIo | undefined;
  device: BlockDevice | undefined;
  /** Set while the disk is attached and one of a pair's. */
  reflector: Reflector | undefined;
  /** Set while the disk is attached and has one. */
  writeLog: Backlog | undefined;
  /** Loads a range into the cache directory. Set while the disk is attached and has one. */
  prefetchBeneath: ((fba: number, lengthFbas: number) => Promise<void>) | undefined;
  ownedByPeer = false;
  readonly life: LifeCycle;
  /** See `fail`. */
  lastingFailure: SdbcError | undefined;
  /** As users see it. It follows the device's once a restarted server would know of the change. */
  sizeBytes: number;

  constructor(
    readonly cd: number,
    readonly storage: Storage,
    public info: StorageInfo,
    readonly node: NodeState,
    resumption?: Resumption,
  ) {
    this.life = new LifeCycle(node.clock, resumption);
    this.sizeBytes = info.sizeBytes;
  }

  get state(): DiskState {
    const { resumption, setback } = this.life;
    if (resumption) return setback ? 'failed' : resumption.state;
    if (this.io) return (this.failure ?? this.writeLog?.failure) ? 'failed' : 'attached';
    return this.ownedByPeer ? 'peer' : 'detached';
  }

  get attaching(): boolean {
    return this.life.phase === 'attaching' || this.life.phase === 'resuming';
  }

  get failure(): SdbcError | undefined {
    return this.lastingFailure ?? this.io?.failure;
  }

  /** Why nothing can vouch for what was written. A read-only disk has nothing to lose. */
  get possibleLoss(): SdbcError | undefined {
    return this.storage.readOnly ? undefined : this.lastingFailure;
  }

  /** With the dirty data that no module has taken over yet. */
  get currentStats(): Stats {
    return { ...this.stats, dirtyBytes: this.stats.dirtyBytes + (this.life.resumption?.dirtyBytes ?? 0) };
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
    return this.hints | nodeHints(this.node);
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
    const { failure } = this;
    if (failure) throw failure;
    return io;
  }

  /** Resolves when everything written so far is durable on the image. */
  async flush(): Promise<void> {
    await this.sync();
    await this.writeLog?.drain();
  }

  /** Resolves when everything written so far is durable, on the image or in a write log. */
  async sync(): Promise<void> {
    if (this.life.isChanging) await this.life.settled();
    await this.attachedIo().flush();
    await this.reflector?.confirm();
    if (this.possibleLoss) throw this.possibleLoss;
  }

  /** Data may have been lost. The disk takes no write and vouches for none until it is detached, restart or not. */
  fail(error: SdbcError): void {
    if (this.lastingFailure) return;
    this.lastingFailure = error;
    void this.node.recordState?.();
    this.node.events.emit({ event: 'failed', cd: this.cd, error });
  }

  /** Ends the module's hold at once, whatever is dirty. */
  dropModule(): void {
    this.info = { ...this.info, sizeBytes: this.sizeBytes };
    this.io?.release();
    this.io = this.device = undefined;
  }

  notAttached(): SdbcError {
    const why = this.ownedByPeer ? 'belongs to the peer; detach it there first' : 'is detached; attach it first';
    return new SdbcError('ENXIO', `${this.label} ${why}`);
  }
}
