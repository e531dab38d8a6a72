import { quote } from '../../os/errors.js';
import type { BlockDevice } from '../../scsi/block-device.js';
import type { Disk, NodeState } from '../../sd/disk.js';
import type { Custodian, DiskIo } from '../../sd/module.js';
import type { StorageInfo } from '../../sd/storage.js';
import type { CacheModule } from '../module.js';
import { Charge, supersededNotice, type CustodyOptions } from './charge.js';
import { connectWhenFree } from './connect.js';
import { Entry } from './entry.js';
import type { OwnStore } from './own-store.js';
import type { Ownership } from './ownership.js';
import { bytesOf } from './replay.js';
import { saveBlocks } from './saved.js';
import { searchStores, type Findings } from './search.js';

/** Answers for the dirty data of a node's disks: what earlier owners left, what an earlier server did, and what stays. */
export class Custody implements Custodian {
  ownership: Ownership | undefined;
  private readonly charges = new Map<number, Charge>();
  private readonly savedInheritance: string[] = [];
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
      if (event.event === 'discarded' || !charge?.disk.io?.failure) charge?.retireLeftovers();
    });
  }

  async take(disk: Disk, begin: (device: BlockDevice) => DiskIo): Promise<void> {
    const connected = await connectWhenFree(disk, this.ownership, (info) => this.search(info));
    const charge = new Charge(disk, connected, this.options);
    try {
      disk.info = connected.info;
      // Without a safe store the stamp is still needed, for data that is saved.
      const entry = disk.storage.readOnly ? undefined : (this.own?.store.entry(disk.cd) ?? new Entry());
      if (entry) await this.claim(charge, entry);
      const blocks = await charge.judge();
      const failure = await charge.writeOut(blocks);
      if (!failure && !this.cache.inheritance.has(disk.cd)) await charge.claim?.caughtUp();
      if (!failure) charge.retireLeftovers();
      if (entry) charge.enter(entry);

      // From here to the end no tick passes, so nothing is written before the claim has begun.
      const io = begin(charge.device);
      charge.entry = entry;
      if (failure) charge.pin(io, blocks, failure);
      if (entry) charge.claim?.begin(entry);
      this.charges.set(disk.cd, charge);
    } catch (error) {
      disk.dropModule();
      await charge.close();
      throw error;
    }
  }

  async handOver(disk: Disk): Promise<boolean> {
    const charge = this.chargeOf(disk);
    if (!(await charge.claim?.isMirrored())) return false;
    // In case the peer never attaches it. If the peer does, this copy is void as soon as it is outdated.
    if (disk.stats.dirtyBytes > 0) charge.save();
    return true;
  }

  save(disk: Disk): string {
    return quote(this.chargeOf(disk).save());
  }

  async release(disk: Disk): Promise<void> {
    const charge = this.chargeOf(disk);
    this.charges.delete(disk.cd);
    await charge.close();
  }

  /** Frees the stores that hold only outdated data of a disk which is not attached here. */
  forgetSuperseded(disk: Disk, isSuperseded: (entry: Entry) => boolean): void {
    for (const leftover of this.search(disk.info).leftovers) {
      if (isSuperseded(leftover.entry)) {
        this.options.reporter.notice(supersededNotice(leftover, disk));
        leftover.retire();
      }
      leftover.close();
    }
  }

  /** Saves what an earlier server left dirty on disks that this one has not attached, and says in which files. */
  saveUnclaimedInheritance(): string[] {
    for (const cd of this.own?.store.descriptors() ?? []) if (!this.charges.has(cd)) this.saveInheritance(cd);
    return this.savedInheritance;
  }

  beginShutdown(): void {
    this.own?.store.markClosing();
  }

  async shutdown(): Promise<void> {
    await this.own?.close();
    if (this.charges.size === 0) this.cache.close();
  }

  /** `entry` is in use if an earlier server had a disk at this descriptor. */
  private async claim(charge: Charge, entry: Entry): Promise<void> {
    const { disk } = charge;
    if (!entry.isFree && entry.read().identity !== disk.info.identity) this.saveInheritance(disk.cd);
    const entries = [...charge.leftovers.map((leftover) => leftover.entry), ...(entry.isFree ? [] : [entry])];
    charge.claim = await this.ownership?.claim(disk, entries, charge.command('--discard'));
    if (!entry.isFree && charge.claim?.supersedes(entry)) this.cache.disinherit(disk.cd);
  }

  private saveInheritance(cd: number): void {
    const { store } = this.own as OwnStore;
    const entry = store.entry(cd);
    const blocks = store.blocksOf(this.cache.inheritance.get(cd) ?? []);
    // Even with no data, an entry of a pair is the proof that none is missing.
    if (blocks.length > 0 || entry.isTagged) {
      const identity = entry.read();
      const { stateDir } = this.options.places;
      const saved = saveBlocks(stateDir, identity.location, blocks, (copy) => copy.write(identity, entry));
      saved.close();
      if (blocks.length > 0) this.savedInheritance.push(saved.path);
      const where = `${quote(identity.location)} are saved in ${quote(saved.path)}`;
      this.options.reporter.warn(`${bytesOf(blocks)} bytes that have not reached ${where} for its next attach`);
    }
    this.cache.disinherit(cd);
    entry.clear();
  }

  private search(info: StorageInfo): Findings {
    const { places, reporter } = this.options;
    const findings = searchStores(places, info, this.own?.file.path, (message) => reporter.notice(message));
    for (const message of findings.untraced) {
      if (!this.warned.has(message)) reporter.warn(message);
      this.warned.add(message);
    }
    return findings;
  }

  private chargeOf(disk: Disk): Charge {
    return this.charges.get(disk.cd) as Charge;
  }
}
