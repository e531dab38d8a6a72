// The disks of a mount, by name, and the settings that a restarted server must get back.
import { FaultRules } from '../hba/fault-rules.js';
import { isRemote } from '../hba/source.js';
import { codeOf, quote, SdbcError, toSdbcError } from '../os/errors.js';
import type { Disk } from '../sd/disk.js';
import type { SdLayer } from '../sd/sd.js';
import type { Storage, StorageInfo } from '../sd/storage.js';
import { DiskFile } from './disk-file.js';
import type { KernelCache } from './filesystem.js';
import type { HandleTable } from './handle-table.js';
import type { ImageArgument } from './image-argument.js';
import { Latency } from './latency.js';
import { diskNode } from './nodes.js';

export interface Volume {
  readonly name: string;
  /** Never used twice in one mount, so that a file left open cannot reach another disk. Node ids derive from it. */
  readonly serial: number;
  readonly disk: Disk;
  readonly file: DiskFile;
  /** Only with `--faults`. */
  readonly faults: FaultRules | undefined;
  /** The capabilities that the user has set. They are set again at each attach. */
  readonly capabilities: Map<string, number>;
}

export interface VolumeSnapshot extends ImageArgument {
  readonly serial: number;
  readonly cd: number;
  readonly info: StorageInfo;
  /** Here or at the peer. */
  readonly attached: boolean;
  readonly hints: number;
  readonly faults: string;
  readonly capabilities: [string, number][];
}

export interface VolumeOptions {
  readonly faults: boolean;
  readonly handles: HandleTable;
  /** A pair's part in a disk's coming and going. */
  readonly peer?: { share(name: string, disk: Disk): Promise<void>; unshare(disk: Disk): void };
  storageFor(path: string, faults: FaultRules | undefined, earlierIdentity?: string): Storage;
}

export class Volumes {
  private readonly byName = new Map<string, Volume>();
  private readonly bySerial = new Map<number, Volume>();
  private readonly opening = new Set<string>();
  /** That of closed disks, so that the node's counters never fall. */
  readonly closedLatency = new Latency();
  lastSerial = 0;
  kernelCache: KernelCache | undefined;

  constructor(
    readonly sd: SdLayer,
    private readonly options: VolumeOptions,
  ) {
    sd.node.events.listen((event) => {
      if (event.event === 'attached') this.restoreCapabilities(event.cd);
    });
  }

  all(): Volume[] {
    return [...this.byName.values()].sort((a, b) => a.disk.cd - b.disk.cd);
  }

  named(name: string): Volume | undefined {
    return this.byName.get(name);
  }

  withSerial(serial: number): Volume | undefined {
    return this.bySerial.get(serial);
  }

  withDescriptor(cd: number): Volume | undefined {
    for (const volume of this.byName.values()) if (volume.disk.cd === cd) return volume;
    return undefined;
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
  async add({ name, path }: ImageArgument): Promise<Volume> {
    const taken = (): SdbcError =>
      new SdbcError('EEXIST', `another disk is named ${quote(name)}; choose a name with NAME=PATH`);
    if (this.opening.has(name)) throw taken();
    this.opening.add(name);
    try {
      const namesake = this.byName.get(name);
      if (namesake?.disk.storage.path === path && isRemote(path)) return namesake;
      const { storage, faults } = this.storageFor(path, namesake?.disk.info.identity);
      if (namesake && namesake.disk.info.identity !== (await storage.describe()).identity) throw taken();
      if (namesake) return namesake;

      const disk = await this.sd.descriptors.open(storage);
      if (disk.storage !== storage) {
        const other = quote(this.withDescriptor(disk.cd)?.name ?? disk.storage.path);
        throw new SdbcError('EEXIST', `${quote(path)} is the same image as ${other}; give each image once`);
      }
      await this.options.peer?.share(name, disk).catch(async (error) => {
        await this.sd.descriptors.close(disk);
        throw error;
      });
      return this.list({ name, serial: ++this.lastSerial, disk, faults, capabilities: new Map() });
    } finally {
      this.opening.delete(name);
    }
  }

  async attach(volume: Volume): Promise<void> {
    await this.sd.descriptors.attach(volume.disk);
    await this.dropKernelCache(volume);
  }

  async detach(volume: Volume): Promise<void> {
    // First, so that pages changed through a mapping arrive while the disk can take them.
    await this.dropKernelCache(volume);
    await this.sd.descriptors.detach(volume.disk);
    await this.dropKernelCache(volume);
  }

  async close(volume: Volume): Promise<void> {
    await this.detach(volume);
    await this.sd.descriptors.close(volume.disk);
    if (!this.bySerial.delete(volume.serial)) return;
    this.byName.delete(volume.name);
    volume.file.forget();
    this.closedLatency.add(volume.file.latency);
    this.options.peer?.unshare(volume.disk);
  }

  async dropKernelCache({ file }: Volume): Promise<void> {
    await this.kernelCache?.dropNode(file.node);
  }

  snapshot(): VolumeSnapshot[] {
    return this.all().map(({ name, serial, disk, faults, capabilities }) => ({
      name,
      path: disk.storage.path,
      serial,
      cd: disk.cd,
      info: { ...disk.info, sizeBytes: disk.sizeBytes },
      attached: disk.state !== 'detached' || disk.attaching,
      hints: disk.hints,
      faults: faults?.toString() ?? 'none',
      capabilities: [...capabilities],
    }));
  }

  /** Lists an earlier server's disk at once, and attaches it if that had. Meanwhile its users wait. */
  async restore(earlier: VolumeSnapshot): Promise<void> {
    const { name, serial, attached } = earlier;
    const { storage, faults } = this.storageFor(earlier.path, earlier.info.identity);
    const disk = this.sd.descriptors.reopen(storage, earlier.cd, earlier.info);
    disk.hints = earlier.hints;
    faults?.apply(earlier.faults);
    this.list({ name, serial, disk, faults, capabilities: new Map(earlier.capabilities) });
    // The lock goes to the attach when the peer's part is done.
    const shared = disk.locks.holding(0, Infinity, async () => this.options.peer?.share(name, disk));
    // Programs that have it open must never find themselves on another image.
    const attaching = attached ? this.sd.descriptors.attach(disk, true) : undefined;
    await Promise.all([shared, attaching?.catch((error) => peersOrThrow(disk, error))]);
  }

  private storageFor(path: string, earlierIdentity?: string): { storage: Storage; faults: FaultRules | undefined } {
    const faults = this.options.faults ? new FaultRules() : undefined;
    return { storage: this.options.storageFor(path, faults, earlierIdentity), faults };
  }

  private list(parts: Omit<Volume, 'file'>): Volume {
    const volume = { ...parts, file: new DiskFile(diskNode(parts.serial), this.sd, parts.disk, this.options.handles) };
    this.byName.set(volume.name, volume);
    this.bySerial.set(volume.serial, volume);
    return volume;
  }

  private restoreCapabilities(cd: number): void {
    const volume = this.withDescriptor(cd);
    for (const [name, value] of volume?.capabilities ?? []) {
      try {
        volume?.disk.attachedDevice().setCapability(name, value);
      } catch (error) {
        // The storage has changed, and refuses the value now.
        if (!['EINVAL', 'EPERM'].includes(codeOf(error))) throw error;
        volume?.capabilities.delete(name);
      }
    }
  }
}

function peersOrThrow(disk: Disk, error: unknown): SdbcError {
  if (disk.ownedByPeer && codeOf(error) === 'EBUSY') return toSdbcError(error);
  throw error;
}
