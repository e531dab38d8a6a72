// One disk's dirty data, from its attach to its detach. A leftover that is to be written (see judge.ts) is forgotten if
// the disk takes it. If not it is pinned, and forgotten when it is unpinned, discarded or saved anew.
//
// A leftover is always forgotten before the disk takes a new write, so it can never be replayed over one.
import type { Sealed } from '../cache/page-store.js';
import { waitAtMost } from '../os/clock.js';
import { messageOf, quote, SdbcError, toSdbcError } from '../os/errors.js';
import { systemFiles } from '../os/local-files.js';
import type { BlockDevice } from '../scsi/block-device.js';
import type { DirtyData } from '../sd/blocks.js';
import type { Disk } from '../sd/disk.js';
import type { DiskIo } from '../sd/disk-io.js';
import { unionOf } from '../sd/ranges.js';
import { ImageLost, Loss } from '../storage/loss.js';
import { disconnect, type Connected } from './connect.js';
import type { Entry } from '../cache/store/entry.js';
import { LayerStack } from './layers/stack.js';
import type { Leftover } from './leftover.js';
import type { OwnedDisk } from './ownership.js';
import { Judge } from './judge.js';
import { choicesFor, type RecoveryOptions } from './options.js';
import { checkSamples } from './recent-writes.js';
import { bytesOf, clipped, merged, NO_DATA, replay } from './replay.js';
import { saveData } from './saved.js';
import { FingerprintKeeper } from './fingerprint.js';
import { FingerprintedDevice } from './fingerprinted-device.js';

export type { RecoveryOptions, Reporter } from './options.js';

const SAMPLES_PATIENCE_MS = 10_000;

export class Attachment {
  /** A writable disk's own. */
  entry: Entry | undefined;
  /** Those that are to be written, whose data is pinned in the cache, or that have just been saved. */
  leftovers: Leftover[];
  private readonly keeper: FingerprintKeeper;
  private readonly image: BlockDevice;
  private readonly judge: Judge;
  private readonly layers: LayerStack;

  constructor(
    readonly disk: Disk,
    private readonly connected: Connected,
    private readonly options: RecoveryOptions,
  ) {
    this.keeper = new FingerprintKeeper(disk, connected.device, connected.info);
    this.image = new FingerprintedDevice(connected.device, this.keeper);
    this.layers = new LayerStack(this.image);
    this.judge = new Judge(disk, connected.device, options);
    connected.guard.keeper = this.keeper;
    this.leftovers = connected.found.leftovers;
  }

  get owned(): OwnedDisk | undefined {
    return this.connected.guard.owned;
  }

  set owned(owned: OwnedDisk | undefined) {
    this.connected.guard.owned = owned;
  }

  /** As the modules get it. */
  get device(): BlockDevice {
    return this.layers.device;
  }

  /** Once the disk is known to be ours. */
  openLayers(): Promise<void> {
    const { disk, keeper, judge, options } = this;
    const { files = systemFiles } = options;
    const isShared = this.owned !== undefined;
    return this.layers.open({ disk, image: this.connected.device, keeper, judge, options, files, isShared });
  }

  /** `entry` is this disk's from an earlier server, which left `sealed` dirty. Before anything is written. */
  async inherit(entry: Entry, sealed: Sealed): Promise<void> {
    if (this.owned?.supersedes(entry)) return this.keeper.accept(entry);
    await this.expectFlushedWrites(entry);
    await this.judge.refuseChangedSinceRestart(entry, sealed);
    this.keeper.keep(entry);
    this.keeper.witnesses.doubtUnknown();
  }

  /** Refuses an image that is not as the peer had it. */
  expectPeersImage(): void {
    this.owned?.expectPeersImage?.(this.device.sizeBytes, choicesFor(this.disk, this.options));
  }

  /** The data that earlier owners left, and that belongs on the disk. */
  async dataToWrite(): Promise<DirtyData> {
    const replica = this.owned?.replica;
    if (!replica) this.judge.refuseUnreadable(this.connected.found);
    const parts: DirtyData[] = [];
    for (const leftover of this.leftovers) {
      if (this.owned?.supersedes(leftover.entry)) {
        this.options.reporter.notice(supersededNotice(leftover, this.disk));
        this.retire(leftover);
      } else if (replica) {
        // The replica has every acknowledged write. The leftover stays only in case this process dies with it.
        this.keeper.accept(leftover.entry);
      } else {
        // Leftovers of one disk agree where they overlap, as the disk took no write while an older one existed.
        parts.push(await this.dataFrom(leftover));
      }
    }
    const all = replica ?? merged(parts);
    // Only data that the user said to apply can lie past the end.
    const fitting = clipped(all, this.device);
    const excessBytes = bytesOf(all) - bytesOf(fitting);
    if (excessBytes > 0)
      this.options.reporter.notice(`dropped ${excessBytes} bytes past the end of ${this.disk.label}`);
    return fitting;
  }

  /** Resolves to the disk's refusal, if any. */
  async writeOut(data: DirtyData): Promise<SdbcError | undefined> {
    const totalBytes = bytesOf(data);
    if (totalBytes === 0) await this.syncForDeadMount();
    await this.layers.start();
    if (totalBytes === 0) return undefined;
    const { reporter } = this.options;
    let doneBytes = 0;
    try {
      await replay(data, this.device, this.disk.node.clock, (bytes) =>
        reporter.progress?.((doneBytes += bytes), totalBytes),
      );
      await this.disk.writeLog?.drain();
    } catch (error) {
      for (const leftover of this.leftovers) leftover.inUse = true;
      return toSdbcError(error);
    }
    reporter.notice(`recovered ${this.describe(data)}, and wrote them to ${this.disk.label}`);
    return undefined;
  }

  /** Before the disk's first write. `entry` is free or inherited; a read-only disk has none. */
  async enter(entry: Entry | undefined): Promise<void> {
    const witnessesRead = this.keeper.readWitnesses();
    if (!entry?.isFree) return;
    await witnessesRead;
    entry.write(this.keeper.identity);
    this.keeper.accept(entry);
  }

  pin(io: DiskIo, data: DirtyData, failure: SdbcError): void {
    const what = `${this.describe(data)} could not be written to ${this.disk.label} (${failure.message})`;
    try {
      io.pin(data, failure);
    } catch (error) {
      const kept = `${what} or pinned (${messageOf(error)}); they are kept, so mend the disk and try again`;
      throw new SdbcError(failure.code, kept);
    }
    this.options.reporter.notice(`${what}; they are pinned, and will be retried`);
  }

  /** Returns the path of the saved file. */
  save(): string {
    const { disk, keeper } = this;
    const io = disk.attachedIo();
    const describe = (entry: Entry): void => entry.write(this.entry?.read() ?? keeper.identity, this.entry);
    const saved = saveData(
      this.options.places.stateDir,
      disk.info.location,
      { blocks: io.dirtyBlocks(), zeros: unionOf(io.dirtyZeros()) },
      describe,
    );
    this.owned?.leaveDirty();
    this.retireLeftovers();
    keeper.keep(saved.entry);
    this.leftovers = [saved];
    return saved.path;
  }

  retireLeftovers(): void {
    for (const leftover of this.leftovers) this.retire(leftover);
  }

  /** The module has let go, or never had the disk. */
  async close(): Promise<void> {
    const { owned, entry, keeper } = this;
    await this.layers.stop();
    await owned?.end();
    if (entry) {
      keeper.drop(entry);
      entry.clear();
    }
    await disconnect(this.disk, this.connected.device, async () => {
      const atRest = await keeper.close();
      await this.layers.close(atRest);
      for (const leftover of this.leftovers) {
        leftover.inUse ||= !atRest;
        leftover.close();
      }
      // Where no lock keeps the next owner from a write that may still land, the ownership must.
      if (atRest) await owned?.release();
    });
  }

  /** With the direct module it leaves no data, yet may have written without a sync. A loss is told once. */
  private async syncForDeadMount(): Promise<void> {
    if (!this.leftovers.some(({ store }) => store.owesSync)) return;
    await this.image.sync().catch((error) => {
      this.retireLeftovers();
      const what = `${this.disk.label} may have lost unsynced writes of an earlier mount (${messageOf(error)})`;
      throw new SdbcError('EIO', `${what}; check it, then try again`);
    });
  }

  /** A restart makes a new connection, and so the disk does not go on until that has shown what the last one flushed. */
  private async expectFlushedWrites(entry: Entry): Promise<void> {
    const { disk, connected } = this;
    if (entry.readSamples().length === 0) return;
    const samples = await waitAtMost(disk.node.clock, SAMPLES_PATIENCE_MS, checkSamples(entry, connected.device));
    if (samples === 'agree') return;
    if (samples !== 'differ') throw new SdbcError('EAGAIN', `${disk.label} cannot be read; mend its server`);
    const loss = new ImageLost(Loss.FORGETFUL);
    disk.fail(loss);
    throw loss;
  }

  private async dataFrom(leftover: Leftover): Promise<DirtyData> {
    const ruling = await this.judge.ruleOn(leftover);
    if (ruling.action === 'drop') this.retire(leftover);
    if (ruling.action !== 'write') return NO_DATA;
    if (ruling.hasImageChanged) this.keeper.accept(leftover.entry);
    else this.keeper.keep(leftover.entry);
    return ruling.data;
  }

  private describe(data: DirtyData): string {
    return `${bytesOf(data)} bytes from ${this.owned?.replica ? 'the peer' : 'an earlier mount'}`;
  }

  private retire(leftover: Leftover): void {
    this.keeper.drop(leftover.entry);
    this.leftovers = this.leftovers.filter((other) => other !== leftover);
    leftover.retire();
    leftover.close();
  }
}

export function supersededNotice({ path }: Leftover, disk: Disk): string {
  return `dropped what ${quote(path)} held for ${disk.label}: the pair has written newer data since`;
}
