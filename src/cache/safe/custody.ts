// Who answers for a disk's dirty data before its attach and after its detach. At attach, each leftover is one case:
//
//   it has no data                       forget it
//   the user said to discard it          forget it
//   it is damaged                        refuse; write its intact blocks only if the user said to apply it
//   the image has changed since          refuse, unless the user said to apply it
//   the disk is read-only                refuse
//   the disk takes it                    forget it
//   the disk does not take it            pin it, and forget it when it is unpinned, discarded or saved anew
//
// A leftover is always forgotten before the disk takes a new write, so it can never be replayed over one.
import { sleep } from '../../os/clock.js';
import { codeOf, messageOf, quote, SdbcError, shellWord, toSdbcError } from '../../os/errors.js';
import { removeFile } from '../../os/files.js';
import type { BlockDevice } from '../../scsi/block-device.js';
import type { DirtyBlock } from '../../sd/blocks.js';
import type { Disk, NodeState } from '../../sd/disk.js';
import type { Custodian, DiskIo } from '../../sd/module.js';
import type { StorageInfo } from '../../sd/storage.js';
import type { CacheModule } from '../module.js';
import { Entry } from './entry.js';
import type { Leftover } from './leftover.js';
import type { OwnStore } from './own-store.js';
import type { Places } from './place.js';
import { bytesOf, clipped, replay } from './replay.js';
import { saveBlocks } from './saved.js';
import { searchStores, type Findings } from './search.js';
import { foreignChange, stamped, StampKeeper } from './stamp.js';

/** An owner that was unmounted from outside a moment ago may not know it yet. */
const BUSY_GRACE_MS = 600;
const BUSY_RETRY_MS = 50;

export interface Reporter {
  /** Something that the user should hear of, such as recovered data. */
  notice(message: string): void;
  warn(message: string): void;
  progress?(doneBytes: number, totalBytes: number): void;
}

export interface CustodyOptions {
  readonly places: Places;
  readonly reporter: Reporter;
  /** What to do with a leftover that is stale or damaged. */
  readonly doubtful?: 'refuse' | 'apply' | 'discard';
  /** The words that a user types to run `sdbc recover` with this state directory. */
  readonly recoverCommand?: string;
}

interface Charge {
  readonly disk: Disk;
  readonly device: BlockDevice;
  readonly keeper: StampKeeper;
  /** A writable disk's own entry. */
  entry?: Entry;
  /** Those whose data is pinned in the cache, or has just been saved. */
  leftovers: Leftover[];
}

export class Custody implements Custodian {
  private readonly charges = new Map<number, Charge>();
  private readonly warned = new Set<string>();

  constructor(
    node: NodeState,
    private readonly cache: CacheModule,
    private readonly own: OwnStore | undefined,
    private readonly options: CustodyOptions,
  ) {
    node.events.listen((event) => {
      if (event.event !== 'unpinned' && event.event !== 'discarded') return;
      const charge = this.charges.get(event.cd);
      if (charge && (event.event === 'discarded' || !charge.disk.io?.failure)) this.retireLeftovers(charge);
    });
  }

  async take(disk: Disk, begin: (device: BlockDevice) => DiskIo): Promise<void> {
    const { info, device, findings } = await this.connectWhenFree(disk);
    const charge: Charge = { disk, device, keeper: new StampKeeper(disk, device, info), leftovers: findings.leftovers };
    try {
      disk.info = info;
      const guarded = stamped(device, charge.keeper);
      this.refuseUnreadable(disk, findings);
      const blocks = await this.judgeLeftovers(charge, info);
      const failure = await this.writeOut(charge, blocks, guarded);
      await this.enter(charge, info);
      const io = begin(guarded);
      if (failure) this.pin(disk, io, blocks, failure);
      this.charges.set(disk.cd, charge);
    } catch (error) {
      await this.close(charge);
      throw error;
    }
  }

  handOver(): Promise<boolean> {
    return Promise.resolve(false);
  }

  save(disk: Disk): string {
    const charge = this.charges.get(disk.cd) as Charge;
    const { keeper } = charge;
    const saved = saveBlocks(
      this.options.places.stateDir,
      disk.info.location,
      disk.attachedIo().dirtyBlocks(),
      (entry) => entry.write(keeper.identity, charge.entry),
    );
    this.retireLeftovers(charge);
    keeper.keep(saved.entry);
    charge.leftovers = [saved];
    return quote(saved.path);
  }

  async release(disk: Disk): Promise<void> {
    const charge = this.charges.get(disk.cd) as Charge;
    this.charges.delete(disk.cd);
    await this.close(charge);
  }

  /** Saves what an earlier server left dirty on disks that this one has not attached. */
  saveUnclaimedInheritance(): void {
    for (const cd of this.own?.store.descriptors() ?? []) if (!this.charges.has(cd)) this.saveInheritance(cd);
  }

  beginShutdown(): void {
    this.own?.store.markClosing();
  }

  async shutdown(): Promise<void> {
    await this.own?.close();
    if (this.charges.size === 0) this.cache.close();
  }

  /** Waits for an owner that is on its way out. */
  private async connectWhenFree(disk: Disk): Promise<{ info: StorageInfo; device: BlockDevice; findings: Findings }> {
    const { clock } = disk.node;
    for (const deadlineMs = clock.nowMs() + BUSY_GRACE_MS; ; await sleep(clock, BUSY_RETRY_MS)) {
      // Before connecting, which may itself touch the image.
      const info = await disk.storage.describe();
      const connection = await disk.storage.connect().catch((error) => {
        if (codeOf(error) !== 'EBUSY') throw error;
        return toSdbcError(error);
      });
      const connected = !(connection instanceof SdbcError);
      let findings: Findings;
      try {
        findings = searchStores(this.options.places, info, this.own?.file.path, (message) => this.warnOnce(message));
      } catch (error) {
        if (connected) await disconnect(disk, connection);
        throw error;
      }
      if (connected && !findings.owner) return { info, device: connection, findings };
      for (const leftover of findings.leftovers) leftover.close();
      if (connected) await disconnect(disk, connection);
      if (findings.owner !== 'closing' && clock.nowMs() >= deadlineMs) {
        throw connected
          ? new SdbcError('EBUSY', `${disk.label} is in use by another sdbc; unmount that first`)
          : connection;
      }
    }
  }

  private refuseUnreadable(disk: Disk, { unreadable }: Findings): void {
    for (const { path, reason } of unreadable) {
      if (this.options.doubtful !== 'discard') {
        const what = `${quote(path)}, which holds writes to ${disk.label} from an earlier mount, ${reason}`;
        throw new SdbcError('EIO', `${what}; to go on without them, run: ${this.command('--discard', disk)}`);
      }
      removeFile(path);
      this.options.reporter.notice(`discarded ${quote(path)}, which ${reason}`);
    }
  }

  /** Keeps the leftovers that are to be written, and returns their data. */
  private async judgeLeftovers(charge: Charge, info: StorageInfo): Promise<DirtyBlock[]> {
    const { disk, device, keeper } = charge;
    const { doubtful = 'refuse', reporter } = this.options;
    const merged = new Map<number, DirtyBlock>();
    for (const leftover of charge.leftovers) {
      const { pages, damaged } = leftover.store.survey(leftover.cd);
      const blocks = leftover.store.blocksOf(pages);
      const what = `${bytesOf(blocks)} bytes from an earlier mount`;
      if (pages.length + damaged === 0 || doubtful === 'discard') {
        if (pages.length + damaged > 0) reporter.notice(`discarded ${what} of ${disk.label}`);
        this.retire(charge, leftover);
        continue;
      }
      const change = await foreignChange(leftover.entry, info, device);
      if ((damaged > 0 || change) && doubtful === 'refuse') {
        const problem = change
          ? `${disk.label} ${change} since ${what} were left in ${quote(leftover.path)}`
          : `${quote(leftover.path)} is damaged: ${damaged} blocks fail their checks, beside ${what} of ${disk.label}`;
        const choices = `to write them to it anyway, run: ${this.command('--apply', disk)} ; to drop them, run: ${this.command('--discard', disk)}`;
        throw new SdbcError(change ? 'ESTALE' : 'EIO', `${problem}; ${choices}`);
      }
      if (disk.storage.readOnly || device.readOnly) {
        throw new SdbcError(
          'EROFS',
          `${disk.label} is read-only and lacks ${what}; first run: ${this.command('', disk)}`,
        );
      }
      if (change) await keeper.accept(leftover.entry);
      else keeper.keep(leftover.entry);
      // Leftovers of one disk agree where they overlap, as the disk took no write while an older one existed.
      for (const block of clipped(blocks, device)) merged.set(block.block, block);
    }
    return [...merged.values()].sort((a, b) => a.block - b.block);
  }

  /** Resolves to the disk's refusal, if any. */
  private async writeOut(charge: Charge, blocks: DirtyBlock[], device: BlockDevice): Promise<SdbcError | undefined> {
    if (charge.leftovers.length === 0) return undefined;
    const { reporter } = this.options;
    const totalBytes = bytesOf(blocks);
    let doneBytes = 0;
    try {
      await replay(blocks, device, (bytes) => reporter.progress?.((doneBytes += bytes), totalBytes));
    } catch (error) {
      for (const leftover of charge.leftovers) leftover.inUse = true;
      return toSdbcError(error);
    }
    this.retireLeftovers(charge);
    reporter.notice(`recovered ${totalBytes} bytes from an earlier mount, and wrote them to ${charge.disk.label}`);
    return undefined;
  }

  private pin(disk: Disk, io: DiskIo, blocks: DirtyBlock[], failure: SdbcError): void {
    const what = `${bytesOf(blocks)} bytes from an earlier mount could not be written to ${disk.label} (${failure.message})`;
    try {
      io.pin(blocks, failure);
    } catch (error) {
      const kept = `${what} or pinned (${messageOf(error)}); they are kept, so mend the disk and try again`;
      throw new SdbcError(failure.code, kept);
    }
    this.options.reporter.notice(`${what}; they are pinned, and will be retried`);
  }

  /** Gives the disk its entry in the safe store, or takes over the one that an earlier server made. */
  private async enter(charge: Charge, info: StorageInfo): Promise<void> {
    if (charge.disk.storage.readOnly) return;
    // Without a safe store the stamp is still needed, for data that is saved.
    const entry = this.own?.store.entry(charge.disk.cd) ?? new Entry();
    if (!entry.isFree && entry.read().identity !== info.identity) this.saveInheritance(charge.disk.cd);
    if (entry.isFree) entry.write(charge.keeper.identity);
    await charge.keeper.accept(entry);
    charge.entry = entry;
  }

  private saveInheritance(cd: number): void {
    const { store } = this.own as OwnStore;
    const entry = store.entry(cd);
    const blocks = store.blocksOf(this.cache.inheritance.get(cd) ?? []);
    if (blocks.length > 0) {
      const identity = entry.read();
      const { stateDir } = this.options.places;
      const saved = saveBlocks(stateDir, identity.location, blocks, (copy) => copy.write(identity, entry));
      saved.close();
      const where = `${quote(identity.location)} are saved in ${quote(saved.path)}`;
      this.options.reporter.warn(`${bytesOf(blocks)} bytes that have not reached ${where} for its next attach`);
    }
    this.cache.disinherit(cd);
    entry.clear();
  }

  private retireLeftovers(charge: Charge): void {
    for (const leftover of charge.leftovers) this.retire(charge, leftover);
  }

  private retire(charge: Charge, leftover: Leftover): void {
    charge.keeper.drop(leftover.entry);
    charge.leftovers = charge.leftovers.filter((other) => other !== leftover);
    leftover.retire();
    leftover.close();
  }

  private async close({ disk, device, keeper, entry, leftovers }: Charge): Promise<void> {
    // An attach that failed half-way may have adopted pages, and an entry must outlive its records.
    if (entry && disk.stats.dirtyBytes === 0) {
      keeper.drop(entry);
      entry.clear();
    }
    await disconnect(disk, device);
    const atRest = await keeper.close();
    for (const leftover of leftovers) {
      leftover.inUse ||= !atRest;
      leftover.close();
    }
  }

  private command(option: string, disk: Disk): string {
    const path = shellWord(disk.storage.path);
    return [this.options.recoverCommand ?? 'sdbc recover', option, path].filter(Boolean).join(' ');
  }

  private warnOnce(message: string): void {
    if (!this.warned.has(message)) this.options.reporter.warn(message);
    this.warned.add(message);
  }
}

async function disconnect(disk: Disk, device: BlockDevice): Promise<void> {
  await device.close();
  await disk.storage.disconnected?.();
}
