import { messageOf, quote, SdbcError } from '../os/errors.js';
import { describeRanges, rangesOf } from './blocks.js';
import { Disk, type NodeState } from './disk.js';
import type { DiskIo } from './disk-io.js';
import { isOneImage, mayBeSameImage } from '../storage/identity.js';
import { isRemote } from '../storage/kinds.js';
import type { ModuleName } from './interface.js';
import type { Resumption } from './life-cycle.js';
import { MAX_DISKS, MAX_IMAGE_BYTES } from './limits.js';
import type { DirtyDataKeeper, Partner, SdModule } from './module.js';
import { whileProgressing } from './patience.js';
import { RangeLock } from './range-locks.js';
import { unionOf } from './ranges.js';
import { addStats, zeroStats } from './stats.js';
import type { Storage, StorageInfo } from '../storage/storage.js';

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
    // Its server may take no second client.
    const connected =
      isRemote(storage.path) && !this.ended && this.all().find((disk) => disk.storage.path === storage.path);
    if (connected) return connected;
    let disk: Disk | undefined;
    try {
      return (disk = this.admit(storage, await storage.describe()));
    } finally {
      if (disk?.storage !== storage) await storage.close?.();
    }
  }

  /** Opens a disk as an earlier server had it, without waiting for its storage. */
  reopen(storage: Storage, cd: number, info: StorageInfo, resumption?: Resumption): Disk {
    return (this.disks[cd] = new Disk(cd, storage, info, this.node, resumption));
  }

  async close(disk: Disk): Promise<void> {
    await this.detach(disk, () => this.forget(disk));
    await disk.storage.close?.();
  }

  /** For a resuming disk this is one attempt, and ESTALE says that no other can succeed. */
  attach(disk: Disk): Promise<void> {
    const { life } = disk;
    if (life.phase === 'attached' && life.detachesAsked === 0) return Promise.resolve();
    return disk.locks.holding(0, Infinity, async () => {
      if (life.phase === 'closed') throw new SdbcError('EINVAL', `${disk.label} has been closed`);
      if (life.phase === 'attached') return;
      if (life.phase === 'detached') life.enter('attaching');
      try {
        await this.take(disk);
      } catch (error) {
        if (life.phase === 'attaching') life.enter('detached');
        // A server that takes one client at a time must be free for whoever gets the disk instead.
        await disk.storage.close?.();
        throw error;
      }
      life.enter('attached');
      this.node.events.emit({ event: 'attached', cd: disk.cd });
    });
  }

  /** Ends the attempts to resume a disk. Its dirty data must have found another keeper. */
  giveUp(disk: Disk): void {
    if (disk.life.phase !== 'resuming') return;
    disk.life.enter('detached');
    if (!disk.ownedByPeer) this.node.events.emit({ event: 'detached', cd: disk.cd });
  }

  async detach(disk: Disk, whileLocked?: () => void): Promise<void> {
    expectNoBuffers(disk);
    const { life } = disk;
    const lock = new RangeLock();
    life.detachesAsked++;
    try {
      if (!disk.locks.claim(lock, 0, Infinity)) {
        await whileProgressing(disk, DETACH_PATIENCE_MS, disk.locks.granted(lock));
      }
      if (disk.io) await this.flushAndLetGo(disk, disk.io);
      else if (life.phase === 'resuming') this.stopResuming(disk);
      disk.lastingFailure = undefined;
      whileLocked?.();
    } finally {
      life.detachesAsked--;
      disk.locks.release(lock);
    }
  }

  /** Detaches a disk without writing to it, if its dirty data is still void once the calls under way have ended. */
  abandon(disk: Disk, isStillVoid: () => boolean): Promise<void> {
    return disk.locks.holding(0, Infinity, async () => {
      if (!disk.io || !isStillVoid()) return;
      await this.letGo(disk);
      disk.lastingFailure = undefined;
    });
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

  private admit(storage: Storage, info: StorageInfo): Disk {
    if (this.ended) throw new SdbcError('EINVAL', 'the cache has been shut down');
    const same = this.all().find((disk) => isOneImage(disk.info, info));
    if (same) return same;
    if (info.sizeBytes > MAX_IMAGE_BYTES) {
      throw new SdbcError('EFBIG', `${quote(storage.path)} is larger than 1 PiB, the most that sdbc serves`);
    }
    return this.reopen(storage, this.freeDescriptor(), info);
  }

  private async retireAll(patienceMs: number): Promise<void> {
    this.keeper.beginShutdown();
    const outcomes = await Promise.allSettled(this.all().map((disk) => this.retire(disk, patienceMs)));
    await this.keeper.shutdown();
    const failures = outcomes.flatMap((outcome) => (outcome.status === 'rejected' ? [messageOf(outcome.reason)] : []));
    if (failures.length > 0) throw new SdbcError('EIO', failures.join('; '));
  }

  private async take(disk: Disk): Promise<void> {
    const resumes = disk.life.phase === 'resuming';
    // Programs that have the disk open must never find themselves on another image.
    if (resumes && !mayBeSameImage(disk.info, await disk.storage.describe())) {
      throw new SdbcError('ESTALE', `${disk.label} has been replaced by another image`);
    }
    await this.keeper.take(disk, (device) => {
      if (!disk.attaching) throw disk.notAttached();
      if (resumes && device.sizeBytes < disk.sizeBytes) {
        throw new SdbcError('ESTALE', `${disk.label} has shrunk from ${disk.sizeBytes} to ${device.sizeBytes} bytes`);
      }
      if (!resumes) disk.lastingFailure = undefined;
      disk.device = device;
      disk.sizeBytes = device.sizeBytes;
      return (disk.io = this.modules[this.moduleName].attach(disk, device));
    });
  }

  private async flushAndLetGo(disk: Disk, io: DiskIo): Promise<void> {
    // With nothing dirty there is nothing to keep, and detaching is how a lasting failure is cleared.
    const hasReportedLoss = disk.failure !== undefined && disk.stats.dirtyBytes + disk.stats.loggedBytes === 0;
    disk.life.enter('detaching');
    try {
      const flushed = hasReportedLoss ? Promise.resolve() : writeOut(disk, io);
      await whileProgressing(disk, DETACH_PATIENCE_MS, flushed).catch((error) => this.handOver(disk, error));
    } catch (error) {
      disk.life.enter('attached');
      throw error;
    }
    await this.letGo(disk);
  }

  private stopResuming(disk: Disk): void {
    const { dirtyBytes } = disk.currentStats;
    const writeLog = disk.life.resumption?.writeLog;
    if (dirtyBytes === 0 && !writeLog) return this.giveUp(disk);
    const what = writeLog ? `what ${quote(writeLog)} holds` : `${dirtyBytes} bytes`;
    const cure = 'bring its image back, or unmount with --force to save them';
    throw new SdbcError('EIO', `${disk.label} is not back since a restart, and lacks ${what}; ${cure}`);
  }

  private async letGo(disk: Disk): Promise<void> {
    disk.life.enter('detaching');
    disk.dropModule();
    await this.keeper.release(disk).finally(() => disk.life.enter('detached'));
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
      const flushed = disk.locks.granted(lock).then(() => disk.io && writeOut(disk, disk.io));
      await whileProgressing(disk, patienceMs, flushed);
      unwritten = disk.possibleLoss;
    } catch (error) {
      unwritten = withLog(disk, error, this.save(disk, error));
    }
    if (disk.io) await this.letGo(disk);
    this.forget(disk);
    disk.locks.release(lock);
    await disk.storage.close?.();
    if (unwritten) throw unwritten;
  }

  private save(disk: Disk, flushError: unknown): SdbcError | undefined {
    const { dirtyBytes } = disk.stats;
    if (dirtyBytes === 0) return disk.failure;
    const io = disk.attachedIo();
    const ranges = describeRanges(unionOf([...rangesOf(io.dirtyBlocks()), ...io.dirtyZeros()]));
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
    // Only the module that an earlier server had can make its writes durable.
    await Promise.all(this.all().flatMap(({ life }) => (life.owesWrites ? [life.settled()] : [])));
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
      await this.node.recordState?.();
    } finally {
      for (const [disk, lock] of locks) disk.locks.release(lock);
    }
    this.node.events.emit({ event: 'module', module: name });
  }

  private forget(disk: Disk): void {
    if (this.disks[disk.cd] !== disk) return;
    addStats(this.closedStats, disk.stats);
    this.disks[disk.cd] = undefined;
    disk.life.enter('closed');
  }

  private freeDescriptor(): number {
    let cd = 0;
    while (this.disks[cd]) cd++;
    if (cd >= MAX_DISKS) throw new SdbcError('EMFILE', `at most ${MAX_DISKS} disks can be open; close one first`);
    return cd;
  }
}

async function writeOut(disk: Disk, io: DiskIo): Promise<void> {
  await io.flush();
  await disk.writeLog?.drain();
}

/** Adds what stays in the disk's write log to the reason why it was not written out. */
function withLog(disk: Disk, flushError: unknown, other: SdbcError | undefined): SdbcError | undefined {
  const path = disk.writeLog?.path;
  if (!path || disk.stats.loggedBytes === 0) return other;
  const what = `${disk.stats.loggedBytes} bytes did not reach ${disk.label} (${messageOf(flushError)})`;
  return new SdbcError(
    'EIO',
    `${what}; they stay in ${quote(path)} for its next mount${other ? `; ${other.message}` : ''}`,
  );
}

function expectNoBuffers(disk: Disk): void {
  if (!disk.locks.allBrief()) throw new SdbcError('EAGAIN', `${disk.label} has buffers in use; free them first`);
}
