import { messageOf, quote, SdbcError } from '../os/errors.js';
import { describeRanges, rangesOf } from './blocks.js';
import { Disk, type NodeState } from './disk.js';
import type { ModuleName } from './interface.js';
import { MAX_DISKS, MAX_IMAGE_BYTES } from './limits.js';
import type { DirtyDataKeeper, Partner, SdModule } from './module.js';
import { whileProgressing } from './patience.js';
import { RangeLock } from './range-locks.js';
import { addStats, zeroStats } from './stats.js';
import type { Storage, StorageInfo } from './storage.js';

const DETACH_PATIENCE_MS = 5000;

/** The open disks of a node, and every change of their state. Each change holds the whole disk's lock. */
export class Descriptors {
  private readonly disks: (Disk | undefined)[] = [];
  /** What closed disks did, so that the node's counters never fall. */
  readonly closedStats = zeroStats();
  private ended: Promise<void> | undefined;
  private switching: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly node: NodeState,
    readonly modules: Readonly<Record<ModuleName, SdModule>>,
    public moduleName: ModuleName,
    private readonly keeper: DirtyDataKeeper,
  ) {}

  all(): Disk[] {
    return this.disks.filter((disk) => disk !== undefined);
  }

  get(cd: number): Disk {
    const disk = typeof cd === 'number' ? this.disks[cd] : undefined;
    if (!disk) throw new SdbcError('EINVAL', `no disk is open as descriptor ${cd}`);
    return disk;
  }

  async open(storage: Storage): Promise<Disk> {
    const info = await storage.describe();
    if (this.ended) throw new SdbcError('EINVAL', 'the cache has been shut down');
    const same = this.all().find((disk) => disk.info.identity === info.identity);
    if (same) return same;
    if (info.sizeBytes > MAX_IMAGE_BYTES) {
      throw new SdbcError('EFBIG', `${quote(storage.path)} is larger than 1 PiB, the most that sdbc serves`);
    }
    return this.reopen(storage, this.freeDescriptor(), info);
  }

  /** Opens a disk as an earlier server had it, without waiting for its storage. */
  reopen(storage: Storage, cd: number, info: StorageInfo): Disk {
    return (this.disks[cd] = new Disk(cd, storage, info, this.node));
  }

  async close(disk: Disk): Promise<void> {
    await this.detach(disk, () => this.forget(disk));
  }

  /** With `sameImage`, it fails if another image is at the path now. */
  attach(disk: Disk, sameImage = false): Promise<void> {
    if (disk.io && disk.detaches === 0) return Promise.resolve();
    disk.attaching = true;
    return disk.locks.holding(0, Infinity, async () => {
      try {
        if (this.disks[disk.cd] !== disk) throw new SdbcError('EINVAL', `${disk.label} has been closed`);
        if (disk.io) return;
        if (sameImage && (await disk.storage.describe()).identity !== disk.info.identity) {
          throw new SdbcError('ESTALE', `${disk.label} has been replaced by another image`);
        }
        await this.keeper.take(disk, (device) => {
          disk.device = device;
          return (disk.io = this.modules[this.moduleName].attach(disk, device));
        });
      } finally {
        disk.attaching = false;
      }
      this.node.events.emit({ event: 'attached', cd: disk.cd });
    });
  }

  async detach(disk: Disk, whileLocked?: () => void): Promise<void> {
    expectNoBuffers(disk);
    const lock = new RangeLock();
    disk.detaches++;
    try {
      if (!disk.locks.claim(lock, 0, Infinity)) {
        await whileProgressing(disk, DETACH_PATIENCE_MS, disk.locks.granted(lock));
      }
      if (disk.io) {
        // With nothing dirty there is nothing to keep, and detaching is how a failed direct disk is cleared.
        const hasReportedLoss = disk.io.failure !== undefined && disk.stats.dirtyBytes === 0;
        const flushed = hasReportedLoss ? Promise.resolve() : disk.io.flush();
        await whileProgressing(disk, DETACH_PATIENCE_MS, flushed).catch((error) => this.handOver(disk, error));
        await this.letGo(disk);
      }
      whileLocked?.();
    } finally {
      disk.detaches--;
      disk.locks.release(lock);
    }
  }

  setModule(name: ModuleName): Promise<void> {
    const change = (): Promise<void> => this.switchModule(name);
    return (this.switching = this.switching.then(change, change));
  }

  /** Gives up on a disk after `patienceMs` without progress, and saves its data. */
  async shutdown(patienceMs: number, partner?: Partner): Promise<void> {
    if (!this.ended) this.all().forEach(expectNoBuffers);
    const retireDisks = (): Promise<void> => this.retireAll(patienceMs);
    await (this.ended ??= partner ? partner.leave(retireDisks) : retireDisks());
  }

  private async retireAll(patienceMs: number): Promise<void> {
    this.keeper.beginShutdown();
    const outcomes = await Promise.allSettled(this.all().map((disk) => this.retire(disk, patienceMs)));
    await this.keeper.shutdown();
    const failures = outcomes.flatMap((outcome) => (outcome.status === 'rejected' ? [messageOf(outcome.reason)] : []));
    if (failures.length > 0) throw new SdbcError('EIO', failures.join('; '));
  }

  private async letGo(disk: Disk): Promise<void> {
    disk.dropModule();
    await this.keeper.release(disk);
    this.node.events.emit({ event: 'detached', cd: disk.cd });
  }

  private async handOver(disk: Disk, flushError: unknown): Promise<void> {
    if (disk.stats.pinnedBytes === 0) throw flushError;
    if (await this.keeper.handOver(disk)) return;
    const ranges = describeRanges(disk.attachedIo().pinned());
    throw new SdbcError('EIO', `${disk.label} has pinned data at ${ranges}; mend the disk, or discard the data`);
  }

  private async retire(disk: Disk, patienceMs: number): Promise<void> {
    const lock = new RangeLock();
    disk.locks.claim(lock, 0, Infinity);
    let unwritten: SdbcError | undefined;
    try {
      const flushed = disk.locks.granted(lock).then(() => disk.io?.flush());
      await whileProgressing(disk, patienceMs, flushed);
    } catch (error) {
      unwritten = this.save(disk, error);
    }
    if (disk.io) await this.letGo(disk);
    this.forget(disk);
    disk.locks.release(lock);
    if (unwritten) throw unwritten;
  }

  private save(disk: Disk, flushError: unknown): SdbcError | undefined {
    const { dirtyBytes } = disk.stats;
    if (dirtyBytes === 0) return disk.io?.failure;
    const ranges = describeRanges(rangesOf(disk.attachedIo().dirtyBlocks()));
    const what = `${dirtyBytes} bytes did not reach ${disk.label} (${messageOf(flushError)}), at ${ranges}`;
    try {
      return new SdbcError('EIO', `${what}; they are saved in ${this.keeper.save(disk)} for its next mount`);
    } catch (error) {
      throw new SdbcError('EIO', `${what}, and saving them failed: ${messageOf(error)}`);
    }
  }

  private async switchModule(name: ModuleName): Promise<void> {
    if (name === this.moduleName) return;
    const flushAll = (): Promise<unknown> =>
      Promise.all(
        this.all().flatMap((disk) => (disk.io ? [whileProgressing(disk, DETACH_PATIENCE_MS, disk.io.flush())] : [])),
      );
    // These run beside the load, so that the pause is short and a hung disk stops nobody.
    await flushAll();
    await Promise.all(this.all().map((disk) => whileProgressing(disk, DETACH_PATIENCE_MS, disk.locks.presentEnded())));
    const locks = new Map<Disk, RangeLock>();
    try {
      // Disks may be opened during each wait.
      for (let fresh = this.all(); fresh.length > 0; fresh = this.all().filter((disk) => !locks.has(disk))) {
        await Promise.all(
          fresh.map((disk) => {
            const lock = new RangeLock();
            locks.set(disk, lock);
            disk.locks.claim(lock, 0, Infinity);
            return whileProgressing(disk, DETACH_PATIENCE_MS, disk.locks.granted(lock));
          }),
        );
        await flushAll();
      }
      this.moduleName = name;
      for (const disk of locks.keys()) {
        if (!disk.io) continue;
        disk.io.release();
        disk.io = this.modules[name].attach(disk, disk.attachedDevice());
      }
    } finally {
      for (const [disk, lock] of locks) disk.locks.release(lock);
    }
    this.node.events.emit({ event: 'module', module: name });
  }

  private forget(disk: Disk): void {
    if (this.disks[disk.cd] !== disk) return;
    addStats(this.closedStats, disk.stats);
    this.disks[disk.cd] = undefined;
  }

  private freeDescriptor(): number {
    let cd = 0;
    while (this.disks[cd]) cd++;
    if (cd >= MAX_DISKS) throw new SdbcError('EMFILE', `at most ${MAX_DISKS} disks can be open; close one first`);
    return cd;
  }
}

function expectNoBuffers(disk: Disk): void {
  if (!disk.locks.allBrief()) throw new SdbcError('EAGAIN', `${disk.label} has buffers in use; free them first`);
}
