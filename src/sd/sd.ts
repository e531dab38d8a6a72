import { SdbcError } from '../os/errors.js';
import type { UrlLike } from '../os/portable-types.js';
import { choicesIn, refuseOverlay } from '../storage/choices.js';
import { customStorage, isCustom } from '../storage/custom.js';
import { imageStorage } from '../storage/image-storage.js';
import { imagePathOf, refuseInPair } from '../storage/overlay/overlay.js';
import type { Storage, StorageOptions } from '../storage/storage.js';
import { addressOf } from '../storage/url.js';
import { blockOf, type FbaRange } from './blocks.js';
import * as buffers from './buffers.js';
import type { Descriptors } from './descriptors.js';
import { nodeHints, type Disk, type NodeState } from './disk.js';
import { FORCED_WRTHRU, NOCACHE, WRITE_THROUGH, WRTHRU, type Status } from './flags.js';
import { Handle } from './handle.js';
import type {
  Awaitable,
  BufHandle,
  CustomDisk,
  DiskInfo,
  HandleCallbacks,
  ModuleName,
  OpenOptions,
  PinCallback,
  Sd,
} from './interface.js';
import { MAX_IMAGE_BYTES } from './limits.js';
import type { Partner } from './module.js';
import { addStats, zeroStats, type Stats } from './stats.js';

const DISK_HINTS = WRTHRU | NOCACHE;
const NODE_HINTS = DISK_HINTS | FORCED_WRTHRU;
const SHUTDOWN_PATIENCE_MS = 15_000;

/** The `sd` interface over whichever module is loaded, with the few further calls that a mount needs. */
export class SdLayer implements Sd {
  partner: Partner | undefined;
  notice: ((line: string) => void) | undefined;
  directories: Pick<StorageOptions, 'cacheDir' | 'stateDir'> = { stateDir: undefined };

  constructor(
    readonly node: NodeState,
    readonly descriptors: Descriptors,
  ) {}

  async open(disk: string | UrlLike | CustomDisk, options: OpenOptions = {}): Promise<number> {
    const { readOnly = false } = options;
    if (isCustom(disk)) {
      refuseOverlay(disk.name, options);
      return (await this.openStorage(customStorage(disk, readOnly))).cd;
    }
    const { location, url } = addressOf(disk);
    const storage = imageStorage(location, {
      ...choicesIn(options, url),
      ...this.directories,
      ...{ readOnly, notice: this.notice, clock: this.node.clock },
    });
    const opened = await this.openStorage(storage);
    if (url !== undefined && imagePathOf(opened.storage) === location) opened.storage.renew?.(url);
    return opened.cd;
  }

  private async openStorage(storage: Storage): Promise<Disk> {
    if (this.partner) refuseInPair(storage);
    const opened = await this.admit(storage);
    await this.partner?.opened(opened).catch(async (error) => {
      if (opened.storage === storage) await this.descriptors.close(opened);
      throw error;
    });
    return opened;
  }

  /** The disk may be one that was open already, with another storage. */
  async admit(storage: Storage): Promise<Disk> {
    return this.descriptors.open(storage).catch(async (error) => {
      await storage.dispose?.();
      throw error;
    });
  }

  async closeDisk(disk: Disk): Promise<void> {
    await this.descriptors.close(disk);
    await disk.storage.dispose?.();
  }

  async close(cd: number): Promise<void> {
    const disk = this.disk(cd);
    await this.closeDisk(disk);
    this.partner?.closed(disk);
  }

  async attach(cd: number): Promise<void> {
    await this.descriptors.attach(this.disk(cd));
  }

  async detach(cd: number): Promise<void> {
    await this.descriptors.detach(this.disk(cd));
  }

  info(cd: number): DiskInfo {
    const { storage, state, sizeBytes, readOnly } = this.disk(cd);
    return { path: imagePathOf(storage), state, sizeBytes, readOnly };
  }

  allocHandle(callbacks?: HandleCallbacks): Handle {
    return new Handle(callbacks);
  }

  freeHandle(handle: BufHandle): void {
    buffers.freeHandle(handle);
  }

  allocBuf(cd: number, fba: number, lengthFbas: number, flags: number, handle?: BufHandle): Awaitable<Handle> {
    return buffers.allocBuf(this.disk(cd), fba, lengthFbas, flags, handle);
  }

  /** `allocBuf` if it needs no waiting; otherwise false, and the handle holds nothing. */
  allocBufNow(cd: number, fba: number, lengthFbas: number, flags: number, handle: Handle): boolean {
    const disk = this.disk(cd);
    return buffers.allocBufNow(disk, fba, lengthFbas, flags, handle) || buffers.loadBufNow(disk, handle);
  }

  read(handle: BufHandle, fba: number, lengthFbas: number, flags = 0): Awaitable<Status> {
    return buffers.read(handle, fba, lengthFbas, flags);
  }

  write(handle: BufHandle, fba: number, lengthFbas: number, flags = 0): Awaitable<Status> {
    return buffers.write(handle, fba, lengthFbas, flags);
  }

  zero(handle: BufHandle, fba: number, lengthFbas: number, flags = 0): Awaitable<Status> {
    return buffers.zero(handle, fba, lengthFbas, flags);
  }

  copy(from: BufHandle, to: BufHandle, fromFba: number, toFba: number, lengthFbas: number): Status {
    return buffers.copy(from, to, fromFba, toFba, lengthFbas);
  }

  uncommit(handle: BufHandle, fba: number, lengthFbas: number): Awaitable<Status> {
    return buffers.uncommit(handle, fba, lengthFbas);
  }

  freeBuf(handle: BufHandle): Status {
    return buffers.freeBuf(handle);
  }

  async flush(cd?: number): Promise<void> {
    if (cd !== undefined) return this.disk(cd).flush();
    // One failed disk must not cut short the wait for the others.
    const flush = async (disk: Disk): Promise<void> => {
      const { life } = disk;
      if (life.phase !== 'resuming' || life.owesWrites) await life.settled();
      if (disk.io) await disk.flush();
      else if (disk.possibleLoss) throw disk.possibleLoss;
    };
    const outcomes = await Promise.allSettled(this.descriptors.all().map(flush));
    for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason;
  }

  async sync(cd: number): Promise<void> {
    await this.disk(cd).sync();
  }

  /** Zeroes a range of any length, as a write would. It becomes a hole in the image. */
  async punch(cd: number, fba: number, lengthFbas: number): Promise<void> {
    await this.locked(cd, fba, lengthFbas, async (disk) => {
      await disk.writableIo().punch(fba, lengthFbas);
      await disk.reflector?.confirm();
      if (disk.hintsInForce & WRITE_THROUGH) await disk.attachedIo().flush();
      if (disk.hintsInForce & WRTHRU) await disk.writeLog?.drain();
    });
  }

  async grow(cd: number, sizeBytes: number): Promise<void> {
    const disk = this.disk(cd);
    if (sizeBytes > MAX_IMAGE_BYTES) throw new SdbcError('EFBIG', 'an image can grow to 1 PiB at most');
    await disk.locks.holding(0, Infinity, async () => {
      if (sizeBytes <= disk.sizeBytes) return;
      await disk.writableIo().grow(sizeBytes);
      await this.node.recordState?.();
      disk.sizeBytes = sizeBytes;
    });
  }

  async prefetch(cd: number, fba: number, lengthFbas: number): Promise<void> {
    const disk = this.disk(cd);
    buffers.checkOnDisk(disk, fba, lengthFbas);
    // It loads only as much as the cache holds.
    await this.node.growCache?.();
    const io = disk.attachedIo();
    await disk.prefetchBeneath?.(fba, lengthFbas);
    if (!disk.prefetchBeneath || this.module === 'cache') await io.prefetch(fba, lengthFbas);
  }

  setHint(cd: number, hints: number): void {
    this.disk(cd).hints |= checkHints(hints, DISK_HINTS);
  }

  clearHint(cd: number, hints: number): void {
    this.disk(cd).hints &= ~checkHints(hints, DISK_HINTS);
  }

  getCdHint(cd: number): number {
    return this.disk(cd).hints;
  }

  setNodeHint(hints: number): void {
    this.node.hints |= checkHints(hints, NODE_HINTS);
  }

  clearNodeHint(hints: number): void {
    this.node.hints &= ~checkHints(hints, NODE_HINTS);
  }

  getNodeHint(): number {
    return nodeHints(this.node);
  }

  registerPinned(callback: PinCallback): () => void {
    return this.registerForRanges('pinned', callback);
  }

  registerUnpinned(callback: PinCallback): () => void {
    return this.registerForRanges('unpinned', callback);
  }

  registerDown(callback: () => void): () => void {
    return this.node.events.listen(({ event }) => {
      if (event === 'node-down') callback();
    });
  }

  notifyAllPin(cd: number): void {
    this.disk(cd).attachedIo().notifyPinned();
  }

  pinned(cd: number): FbaRange[] {
    return this.disk(cd).io?.pinned() ?? [];
  }

  async discardPinned(cd: number, fba: number, lengthFbas: number): Promise<void> {
    await this.locked(cd, fba, lengthFbas, (disk) => discard(disk, { fba, lengthFbas }));
  }

  /** In one step, so that no retry comes between the ranges. */
  async discardAllPinned(cd: number): Promise<void> {
    const disk = this.disk(cd);
    await disk.locks.holding(0, Infinity, () => discard(disk, 'all'));
  }

  get module(): ModuleName {
    return this.descriptors.moduleName;
  }

  /** The longest buffer that leaves room for others. */
  get comfortableFbas(): number {
    return this.descriptors.modules[this.module].comfortableFbas;
  }

  catchUp(): void {
    this.descriptors.modules.cache.catchUp?.();
  }

  async setModule(module: ModuleName): Promise<void> {
    await this.descriptors.setModule(checkModule(module));
  }

  stats(cd?: number): Stats {
    if (cd !== undefined) return this.disk(cd).currentStats;
    const parts = [this.descriptors.closedStats, ...this.descriptors.all().map((disk) => disk.currentStats)];
    return parts.reduce(addStats, zeroStats());
  }

  async shutdown(patienceMs = SHUTDOWN_PATIENCE_MS): Promise<void> {
    const disks = this.descriptors.all();
    try {
      await this.descriptors.shutdown(patienceMs, this.partner);
    } finally {
      for (const { life, storage } of disks) if (life.phase === 'closed') await storage.dispose?.();
    }
  }

  disk(cd: number): Disk {
    return this.descriptors.get(cd);
  }

  private locked(cd: number, fba: number, lengthFbas: number, action: (disk: Disk) => Promise<void>): Promise<void> {
    const disk = this.disk(cd);
    buffers.checkOnDisk(disk, fba, lengthFbas);
    return disk.locks.holding(blockOf(fba), blockOf(fba + lengthFbas - 1), () => action(disk));
  }

  private registerForRanges(kind: 'pinned' | 'unpinned', callback: PinCallback): () => void {
    return this.node.events.listen((event) => {
      if (event.event === kind) callback(event.cd, event.fba, event.lengthFbas);
    });
  }
}

async function discard(disk: Disk, range: FbaRange | 'all'): Promise<void> {
  await disk.attachedIo().discardPinned(range);
  // That fails while other data stays pinned, and the discard has happened all the same.
  await disk.reflector?.confirm().catch(() => {});
}

function checkHints(hints: number, allowed: number): number {
  if ((hints & allowed) !== hints) throw new SdbcError('EINVAL', `${hints} is not a hint that can be set here`);
  return hints;
}

export function checkModule(name: string): ModuleName {
  if (name !== 'cache' && name !== 'direct') throw new SdbcError('EINVAL', 'the module is cache or direct');
  return name;
}
