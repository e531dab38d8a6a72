import { messageOf, quote, SdbcError } from '../os/errors.js';
import type { BlockDevice } from '../scsi/block-device.js';
import type { Disk, NodeState } from '../sd/disk.js';
import type { DiskIo } from '../sd/disk-io.js';
import type { DirtyDataKeeper } from '../sd/module.js';
import type { CacheModule } from '../cache/module.js';
import { compareImages } from '../storage/identity.js';
import type { DirtyData } from '../sd/blocks.js';
import { Attachment, supersededNotice } from './attachment.js';
import { commandFor, type RecoveryOptions } from './options.js';
import { StoreTables } from './store-tables.js';
import { connectWhenFree } from './connect.js';
import { Entry, type DiskIdentity } from '../cache/store/entry.js';
import type { OwnStore } from '../cache/store/own-store.js';
import { clearDeadSnapshots, expectBaseAtRest } from './overlays.js';
import { isSnapshotPath } from '../storage/overlay/snapshot.js';
import type { Ownership } from './ownership.js';
import { bytesOf } from './replay.js';
import { saveData } from './saved.js';
import { searchStores, type LeftoverSearch, type SoughtImage } from './search.js';

/** Answers for the dirty data of a node's disks: what earlier owners left, what an earlier server did, and what stays. */
export class Recovery implements DirtyDataKeeper {
  ownership: Ownership | undefined;
  private readonly attachments = new Map<number, Attachment>();
  private readonly savedInheritance: string[] = [];
  private readonly tables = new StoreTables();
  private clearing: Promise<void> | undefined;
  private readonly warned = new Set<string>();

  constructor(
    node: NodeState,
    private readonly cache: CacheModule,
    private readonly own: OwnStore | undefined,
    private readonly options: RecoveryOptions,
  ) {
    node.events.listen((event) => {
      if (event.event !== 'unpinned' && event.event !== 'discarded') return;
      const attachment = this.attachments.get(event.cd);
      if (event.event === 'discarded' || !attachment?.disk.io?.failure) attachment?.retireLeftovers();
    });
  }

  async take(disk: Disk, begin: (device: BlockDevice) => DiskIo): Promise<void> {
    // A resuming disk must not wait, and its mount has done this before.
    if (disk.life.phase !== 'resuming') await this.clearSnapshots();
    const connected = await this.tables.during(() =>
      connectWhenFree(
        disk,
        this.ownership,
        (image) => this.search(image, this.tables),
        (base) => expectBaseAtRest(base, this.options, disk.node.clock),
      ),
    );
    const attachment = new Attachment(disk, connected, this.options);
    try {
      disk.info = connected.info;
      // Without a safe store the fingerprint is still needed, for data that is saved.
      const entry = disk.storage.readOnly ? undefined : (this.own?.store.entry(disk.cd) ?? new Entry());
      if (entry) await this.acquire(attachment, entry);
      await attachment.openLayers();
      const data = await attachment.dataToWrite();
      const failure = await attachment.writeOut(data);
      if (!failure && !this.cache.inheritance.has(disk.cd)) await attachment.owned?.caughtUp();
      if (!failure) attachment.retireLeftovers();
      // What the disk has refused must fit in the cache.
      if (failure) await disk.node.growCache?.();
      await attachment.enter(entry);

      // From here to the end no tick passes, so nothing is written before the ownership has begun.
      const io = begin(attachment.device);
      attachment.entry = entry;
      if (failure) attachment.pin(io, data, failure);
      if (entry) attachment.owned?.begin(entry);
      this.attachments.set(disk.cd, attachment);
    } catch (error) {
      disk.dropModule();
      await attachment.close();
      throw error;
    }
  }

  async handOver(disk: Disk): Promise<boolean> {
    const attachment = this.attachmentOf(disk);
    if (!(await attachment.owned?.isMirrored())) return false;
    // In case the peer never attaches it. If the peer does, this copy is void as soon as it is outdated.
    if (disk.stats.dirtyBytes > 0) attachment.save();
    return true;
  }

  save(disk: Disk): string {
    if (disk.info.isThrowaway) throw new SdbcError('ENOTSUP', 'a snapshot keeps nothing');
    return quote(this.attachmentOf(disk).save());
  }

  async release(disk: Disk): Promise<void> {
    const attachment = this.attachmentOf(disk);
    this.attachments.delete(disk.cd);
    await attachment.close();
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
  saveUnattachedInheritance(isAwaited: (cd: number) => boolean = () => false): string[] {
    for (const cd of this.own?.store.descriptors() ?? []) {
      if (!this.attachments.has(cd) && !isAwaited(cd)) this.saveInheritance(cd);
    }
    return this.savedInheritance;
  }

  /** Saves a replica that this node cannot write, for `sdbc recover`. Returns the file's path. */
  saveReplica(image: DiskIdentity, data: DirtyData, tag: (entry: Entry) => void): string {
    const saved = saveData(this.options.places.stateDir, image.location, data, (entry) => {
      entry.write(image);
      tag(entry);
    });
    saved.close();
    return saved.path;
  }

  /** Removes what dead mounts' snapshots have left, once. */
  clearSnapshots(): Promise<void> {
    const { places, reporter } = this.options;
    return (this.clearing ??= clearDeadSnapshots(places).then(
      () => {},
      (error) => reporter.warn(`what an earlier snapshot left cannot be removed: ${messageOf(error)}`),
    ));
  }

  beginShutdown(): void {
    this.own?.store.markClosing();
  }

  async shutdown(): Promise<void> {
    await this.own?.close();
    if (this.attachments.size === 0) this.cache.close();
  }

  /** `entry` is in use if an earlier server had a disk at this descriptor. */
  private async acquire(attachment: Attachment, entry: Entry): Promise<void> {
    const { disk } = attachment;
    if (!entry.isFree && compareImages(entry.read(), disk.info) === 'other') this.saveInheritance(disk.cd);
    const entries = [...attachment.leftovers.map((leftover) => leftover.entry), ...(entry.isFree ? [] : [entry])];
    attachment.owned = await this.ownership?.acquire(disk, entries, commandFor(disk, this.options, '--discard'));
    attachment.expectPeersImage();
    if (entry.isFree) return;
    if (attachment.owned?.supersedes(entry)) this.cache.disinherit(disk.cd);
    await attachment.inherit(entry, this.cache.inherited(disk.cd));
  }

  private saveInheritance(cd: number): void {
    const { store } = this.own as OwnStore;
    const entry = store.entry(cd);
    const data = store.dataOf(this.cache.inherited(cd));
    const bytes = bytesOf(data);
    // Even with no data, an entry of a pair is the proof that none is missing.
    if ((bytes > 0 || entry.isTagged) && !isSnapshotPath(entry.read().location)) {
      const identity = entry.read();
      const { stateDir } = this.options.places;
      const saved = saveData(stateDir, identity.location, data, (copy) => copy.write(identity, entry));
      saved.close();
      if (bytes > 0) this.savedInheritance.push(saved.path);
      const where = `${quote(identity.location)} are saved in ${quote(saved.path)}`;
      this.options.reporter.warn(`${bytes} bytes that have not reached ${where} for its next attach`);
    }
    this.cache.disinherit(cd);
    entry.clear();
  }

  private search(image: SoughtImage, tables?: StoreTables): LeftoverSearch {
    const { places, reporter } = this.options;
    const found = searchStores(places, image, this.own?.file.path, (message) => reporter.notice(message), tables);
    for (const message of found.untraced) {
      if (!this.warned.has(message)) reporter.warn(message);
      this.warned.add(message);
    }
    return found;
  }

  private attachmentOf(disk: Disk): Attachment {
    return this.attachments.get(disk.cd) as Attachment;
  }
}
