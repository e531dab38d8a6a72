// The disks of a mount, by name.
import { existsSync } from 'node:fs';
import { FaultRules } from '../hba/fault-rules.js';
import { isRemote } from '../storage/kinds.js';
import { waitAtMost } from '../os/clock.js';
import { codeOf, quote, SdbcError, toSdbcError } from '../os/errors.js';
import type { Disk } from '../sd/disk.js';
import { isOneImage } from '../storage/identity.js';
import type { Resumption } from '../sd/life-cycle.js';
import type { SdLayer } from '../sd/sd.js';
import { refuseInPair } from '../storage/overlay/overlay.js';
import type { ImageChoices, Storage, StorageInfo } from '../storage/storage.js';
import { DiskFile, type FileAccess, type FileOfDisk } from './disk-file.js';
import type { Alias, KernelCache, NodeId } from './filesystem.js';
import type { HandleTable } from './handle-table.js';
import type { ImageArgument } from './image-argument.js';
import { Latency } from './latency.js';
import { diskNode } from './nodes.js';
import { DiskPartitions, type Partition } from './partitions/disk-partitions.js';

export interface Volume {
  readonly name: string;
  /** Never used twice in one mount, so that a file left open cannot reach another disk. Node ids derive from it. */
  readonly serial: number;
  choices: ImageChoices | undefined;
  readonly disk: Disk;
  readonly file: DiskFile;
  /** Only with `--partitions`. */
  readonly partitions: DiskPartitions | undefined;
  /** Only with `--faults`. */
  readonly faults: FaultRules | undefined;
  /** The capabilities that the user has set. They are set again at each attach. */
  readonly capabilities: Map<string, number>;
}

export interface EarlierVolume extends ImageArgument {
  readonly serial: number;
  readonly cd: number;
  readonly info: StorageInfo;
  readonly snapshotFile?: string;
}

export interface VolumeOptions {
  readonly faults: boolean;
  readonly handles: HandleTable;
  /** A pair's part in a disk's coming and going. */
  readonly peer?: { share(name: string, disk: Disk): Promise<void>; unshare(disk: Disk): void };
  /** Whether each disk's partitions are files too. */
  readonly partitions?: boolean;
  readonly access?: FileAccess;
  storageFor(image: ImageArgument, faults: FaultRules | undefined, earlier?: StorageInfo): Storage;
}

/** How long an attach waits for the figure that `st_blocks` shows. */
const MEASURING_PATIENCE_MS = 100;

export class Volumes {
  private readonly byName = new Map<string, Volume>();
  private readonly bySerial = new Map<number, Volume>();
  private readonly byDescriptor = new Map<number, Volume>();
  /** Those of disks and of partitions. */
  private readonly files = new Map<NodeId, FileOfDisk>();
  private readonly partitionsByName = new Map<string, Partition>();
  readonly aliases = new Map<NodeId, Alias[]>();
  private readonly opening = new Set<string>();
  /** Those of an earlier server that the pair has yet to hear of. */
  private readonly unshared = new Set<Volume>();
  /** For each disk, the kernel's dropping of its pages after it last came or went. */
  private readonly drops = new WeakMap<Volume, Promise<void>>();
  private kernelCache: KernelCache | undefined;
  /** That of closed disks, so that the node's counters never fall. */
  readonly closedLatency = new Latency();
  lastSerial = 0;
  /** Where data is saved whose disk could not be attached again after a restart. */
  savedFiles: string[] = [];
  /** Hears of failures that no caller waits for. */
  onError: (error: unknown) => void = () => {};

  constructor(
    readonly sd: SdLayer,
    private readonly options: VolumeOptions,
  ) {
    // By the event, since a takeover or a restart comes through no call of ours.
    sd.node.events.listen((event) => {
      if (event.event !== 'attached' && event.event !== 'detached') return;
      const volume = this.withDescriptor(event.cd);
      if (!volume) return;
      this.startDrop(volume);
      if (event.event === 'detached') return volume.partitions?.detached();
      restoreCapabilities(volume);
      volume.partitions?.attached();
      void volume.file.allocation.measure();
    });
  }

  /** The kernel may hold pages from an earlier server, whose last changes it was not told of. */
  connect(kernelCache: KernelCache): void {
    this.kernelCache = kernelCache;
    for (const volume of this.all()) this.startDrop(volume);
  }

  all(): Volume[] {
    return [...this.byName.values()].sort((a, b) => a.disk.cd - b.disk.cd);
  }

  named(name: string): Volume | undefined {
    return this.byName.get(name);
  }

  fileNamed(name: string): FileOfDisk | undefined {
    return (this.byName.get(name) ?? this.partitionsByName.get(name))?.file;
  }

  fileAt(node: NodeId): FileOfDisk | undefined {
    return this.files.get(node);
  }

  withSerial(serial: number): Volume | undefined {
    return this.bySerial.get(serial);
  }

  withDescriptor(cd: number): Volume | undefined {
    return this.byDescriptor.get(cd);
  }

  /** Attaches a disk, or says why it is the peer's. */
  attachIfOurs(volume: Volume): Promise<SdbcError | void> {
    return this.attach(volume).catch((error) => peersOrThrow(volume.disk, error));
  }

  /** Opens and attaches. Opening an open disk again, under its own name, only attaches it. */
  async open(image: ImageArgument): Promise<void> {
    const known = this.byName.has(image.name);
    const volume = await this.add(image);
    try {
      await this.attachIfOurs(volume);
    } catch (error) {
      if (!known) await this.close(volume);
      throw error;
    }
  }

  /** Opens without attaching. */
  async add(image: ImageArgument): Promise<Volume> {
    const { name, path, choices } = image;
    const taken = (): SdbcError =>
      new SdbcError('EEXIST', `another disk is named ${quote(name)}; choose a name with NAME=PATH`);
    if (this.opening.has(name)) throw taken();
    if (this.partitionsByName.has(name))
      throw new SdbcError('EEXIST', `a partition is named ${quote(name)}; choose a name with NAME=PATH`);
    this.opening.add(name);
    try {
      const namesake = this.byName.get(name);
      if (namesake) {
        const { storage: had, info } = namesake.disk;
        // Describing another overlay would make one.
        if (had.overlay ? !isSameOverlay(had, image) : choices?.overlay !== undefined) throw taken();
        if (had.overlay || (had.path === path && isRemote(path))) return await this.renew(namesake, choices?.url);
        const { storage } = this.storageFor(image, info);
        if (storage.overlay || !isOneImage(info, await storage.describe().finally(() => storage.close?.())))
          throw taken();
        return namesake;
      }

      const { storage, faults } = this.storageFor(image);
      if (this.options.peer) refuseInPair(storage);
      const disk = await this.sd.admit(storage);
      if (disk.storage !== storage) {
        const other = quote(this.withDescriptor(disk.cd)?.name ?? disk.storage.path);
        throw new SdbcError('EEXIST', `${quote(storage.path)} is the same image as ${other}; give each image once`);
      }
      await this.options.peer?.share(name, disk).catch(async (error) => {
        await this.sd.descriptors.close(disk);
        throw error;
      });
      return this.list({ name, choices, serial: ++this.lastSerial, disk, faults, capabilities: new Map() });
    } finally {
      this.opening.delete(name);
    }
  }

  async attach(volume: Volume): Promise<void> {
    const { disk, file } = volume;
    await this.shareAgain(volume);
    await this.sd.descriptors.attach(disk);
    // An image on a web server would take a round trip for each of its format's tables.
    const isFar = disk.info.isCachedBeneath;
    if (!isFar) await waitAtMost(disk.node.clock, MEASURING_PATIENCE_MS, file.allocation.measure());
    await volume.partitions?.scanned;
    await this.drops.get(volume);
  }

  async detach(volume: Volume): Promise<void> {
    // First, so that pages changed through a mapping arrive while the disk can take them.
    if (volume.disk.io) await this.dropKernelCache(volume);
    await this.sd.descriptors.detach(volume.disk);
    await this.drops.get(volume);
  }

  async close(volume: Volume): Promise<void> {
    await this.detach(volume);
    await this.sd.closeDisk(volume.disk);
    if (!this.bySerial.delete(volume.serial)) return;
    this.byName.delete(volume.name);
    this.unshared.delete(volume);
    if (this.byDescriptor.get(volume.disk.cd) === volume) this.byDescriptor.delete(volume.disk.cd);
    volume.partitions?.forget();
    this.files.delete(volume.file.node);
    volume.file.forget();
    this.closedLatency.add(volume.file.latency);
    this.options.peer?.unshare(volume.disk);
  }

  async dropKernelCache(volume: Volume): Promise<void> {
    const owners = [volume, ...(volume.partitions?.all ?? [])];
    await Promise.all(owners.map(async ({ file }) => this.kernelCache?.dropNode(file.node)));
  }

  /** Resolves when all that has been written to any disk is durable on its image. */
  async flush(): Promise<void> {
    await this.sd.flush();
    this.expectNothingSaved();
  }

  expectNothingSaved(): void {
    const saved = this.savedFiles.filter((path) => existsSync(path)).map(quote);
    if (saved.length === 0) return;
    const what = `data whose image was lost at a restart is saved in ${saved.join(', ')}`;
    throw new SdbcError('EIO', `${what}; run sdbc recover on that image`);
  }

  /** Lists an earlier server's disk, without waiting for its storage. */
  relist(earlier: EarlierVolume, resumption?: Resumption): Volume {
    const { name, choices, serial, cd, info } = earlier;
    const { storage, faults } = this.storageFor(earlier, info);
    const disk = this.sd.descriptors.reopen(storage, cd, info, resumption);
    const volume = this.list({ name, choices, serial, disk, faults, capabilities: new Map() });
    this.unshared.add(volume);
    return volume;
  }

  /** A relisted disk is never attached before this has succeeded, or it would be written behind the peer's back. */
  async shareAgain(volume: Volume): Promise<void> {
    const { name, disk } = volume;
    if (!this.unshared.has(volume)) return;
    await disk.locks.holding(0, Infinity, async () => {
      if (this.unshared.has(volume)) await this.options.peer?.share(name, disk);
      this.unshared.delete(volume);
    });
  }

  private async renew(volume: Volume, url: string | undefined): Promise<Volume> {
    if (url === undefined) return volume;
    volume.disk.storage.renew?.(url);
    volume.choices = { ...volume.choices, url };
    await this.sd.node.recordState?.();
    return volume;
  }

  private startDrop(volume: Volume): void {
    const drop = this.dropKernelCache(volume);
    drop.catch(this.onError);
    this.drops.set(volume, drop);
  }

  private storageFor(
    image: ImageArgument,
    earlier?: StorageInfo,
  ): { storage: Storage; faults: FaultRules | undefined } {
    const faults = this.options.faults ? new FaultRules() : undefined;
    return { storage: this.options.storageFor(image, faults, earlier), faults };
  }

  private list(parts: Omit<Volume, 'file' | 'partitions'>): Volume {
    const { handles, access } = this.options;
    const file = new DiskFile(diskNode(parts.serial), this.sd, parts.disk, handles, access);
    const partitions = this.options.partitions ? this.partitionsFor(parts.name, file) : undefined;
    const volume = { ...parts, file, partitions };
    this.files.set(file.node, file);
    this.byName.set(volume.name, volume);
    this.bySerial.set(volume.serial, volume);
    this.byDescriptor.set(volume.disk.cd, volume);
    return volume;
  }

  private partitionsFor(diskName: string, whole: DiskFile): DiskPartitions {
    const partitions: DiskPartitions = new DiskPartitions(diskName, whole, {
      newSerial: () => ++this.lastSerial,
      isDiskName: (name) => this.byName.has(name) || this.opening.has(name),
      dropPages: async (node) => this.kernelCache?.dropNode(node),
      record: async () => this.sd.node.recordState?.(),
      warn: (error) => this.onError(error),
      replace: (before, after) => {
        this.aliases.delete(whole.node);
        for (const { name, file } of before) {
          this.partitionsByName.delete(name);
          this.files.delete(file.node);
          this.aliases.delete(file.node);
        }
        for (const partition of after) {
          this.partitionsByName.set(partition.name, partition);
          this.files.set(partition.file.node, partition.file);
        }
        for (const [node, aliases] of partitions.aliases()) this.aliases.set(node, aliases);
      },
    });
    return partitions;
  }
}

function isSameOverlay({ path, overlay }: Storage, image: ImageArgument): boolean {
  return overlay?.base === image.path && (image.choices?.overlay ?? path) === path;
}

function restoreCapabilities({ disk, capabilities }: Volume): void {
  for (const [name, value] of capabilities) {
    try {
      disk.attachedDevice().setCapability(name, value);
    } catch (error) {
      // The storage has changed, and refuses the value now.
      if (!['EINVAL', 'EPERM'].includes(codeOf(error))) throw error;
      capabilities.delete(name);
    }
  }
}

function peersOrThrow(disk: Disk, error: unknown): SdbcError {
  if (disk.ownedByPeer && codeOf(error) === 'EBUSY') return toSdbcError(error);
  throw error;
}
