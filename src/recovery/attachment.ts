// One disk's dirty data, from its attach to its detach. At the attach, each leftover is one of these cases:
//
//   newer data has taken its place       forget it
//   the user said to discard it          forget it
//   it is for another format of the file refuse
//   it is damaged                        refuse; write its intact blocks only if the user said to apply it
//   the image has changed since          refuse, unless the user said to apply it
//   the disk is read-only                refuse
//   the disk takes it                    forget it
//   the disk does not take it            pin it, and forget it when it is unpinned, discarded or saved anew
//
// A leftover is always forgotten before the disk takes a new write, so it can never be replayed over one.
import { formatOfIdentity } from '../hba/formats.js';
import { messageOf, quote, SdbcError, shellWord, toSdbcError } from '../os/errors.js';
import { removeFile } from '../os/files.js';
import type { BlockDevice } from '../scsi/block-device.js';
import type { DirtyBlock } from '../sd/blocks.js';
import type { Disk } from '../sd/disk.js';
import type { DiskIo } from '../sd/disk-io.js';
import { disconnect, type Connected } from './connect.js';
import type { Entry } from '../cache/store/entry.js';
import type { Leftover } from './leftover.js';
import type { OwnedDisk } from './ownership.js';
import type { Places } from '../cache/store/place.js';
import { bytesOf, clipped, replay } from './replay.js';
import { saveBlocks } from './saved.js';
import { foreignChange, REPLACED, FingerprintKeeper } from './fingerprint.js';
import { FingerprintedDevice } from './fingerprinted-device.js';

export interface Reporter {
  /** Something that the user should hear of, such as recovered data. */
  notice(message: string): void;
  warn(message: string): void;
  progress?(doneBytes: number, totalBytes: number): void;
}

export interface RecoveryOptions {
  readonly places: Places;
  readonly reporter: Reporter;
  /** What to do with a leftover that is stale or damaged. */
  readonly doubtful?: 'refuse' | 'apply' | 'discard';
  /** The words that a user types to run `sdbc recover` with these places. */
  readonly recoverCommand?: string;
}

export class Attachment {
  /** As the modules get it. */
  readonly device: BlockDevice;
  owned: OwnedDisk | undefined;
  /** A writable disk's own. */
  entry: Entry | undefined;
  /** Those that are to be written, whose data is pinned in the cache, or that have just been saved. */
  leftovers: Leftover[];
  private readonly keeper: FingerprintKeeper;

  constructor(
    readonly disk: Disk,
    private readonly connected: Connected,
    private readonly options: RecoveryOptions,
  ) {
    this.keeper = new FingerprintKeeper(disk, connected.device, connected.info);
    this.device = new FingerprintedDevice(connected.device, this.keeper);
    this.leftovers = connected.found.leftovers;
  }

  command(option?: '--apply' | '--discard'): string {
    const words = [this.options.recoverCommand ?? 'sdbc recover', option, shellWord(this.disk.storage.path)];
    return words.filter(Boolean).join(' ');
  }

  /** The data that earlier owners left, and that belongs on the disk. */
  async judge(): Promise<DirtyBlock[]> {
    const replica = this.owned?.replica;
    if (!replica) this.refuseUnreadable();
    const merged = new Map<number, DirtyBlock>();
    for (const leftover of this.leftovers) {
      if (this.owned?.supersedes(leftover.entry)) {
        this.options.reporter.notice(supersededNotice(leftover, this.disk));
        this.retire(leftover);
      } else if (replica) {
        // The replica has every acknowledged write. The leftover stays only in case this process dies with it.
        this.keeper.accept(leftover.entry);
      } else {
        // Leftovers of one disk agree where they overlap, as the disk took no write while an older one existed.
        for (const block of await this.judgeOne(leftover)) merged.set(block.block, block);
      }
    }
    return clipped(replica ?? [...merged.values()].sort((a, b) => a.block - b.block), this.device);
  }

  /** Resolves to the disk's refusal, if any. */
  async writeOut(blocks: readonly DirtyBlock[]): Promise<SdbcError | undefined> {
    if (blocks.length === 0) return undefined;
    const { reporter } = this.options;
    const totalBytes = bytesOf(blocks);
    let doneBytes = 0;
    try {
      await replay(blocks, this.device, (bytes) => reporter.progress?.((doneBytes += bytes), totalBytes));
    } catch (error) {
      for (const leftover of this.leftovers) leftover.inUse = true;
      return toSdbcError(error);
    }
    reporter.notice(`recovered ${this.describe(blocks)}, and wrote them to ${this.disk.label}`);
    return undefined;
  }

  /** `entry` is free, or is this disk's from an earlier server. */
  enter(entry: Entry): void {
    if (!entry.isFree) return this.keeper.keep(entry);
    entry.write(this.keeper.identity);
    this.keeper.accept(entry);
  }

  pin(io: DiskIo, blocks: readonly DirtyBlock[], failure: SdbcError): void {
    const what = `${this.describe(blocks)} could not be written to ${this.disk.label} (${failure.message})`;
    try {
      io.pin(blocks, failure);
    } catch (error) {
      const kept = `${what} or pinned (${messageOf(error)}); they are kept, so mend the disk and try again`;
      throw new SdbcError(failure.code, kept);
    }
    this.options.reporter.notice(`${what}; they are pinned, and will be retried`);
  }

  /** Returns the path of the saved file. */
  save(): string {
    const { disk, keeper } = this;
    const describe = (entry: Entry): void => entry.write(keeper.identity, this.entry);
    const saved = saveBlocks(
      this.options.places.stateDir,
      disk.info.location,
      disk.attachedIo().dirtyBlocks(),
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
    await owned?.end();
    if (entry) {
      keeper.drop(entry);
      entry.clear();
    }
    await disconnect(this.disk, this.connected.device, async () => {
      const atRest = await keeper.close();
      for (const leftover of this.leftovers) {
        leftover.inUse ||= !atRest;
        leftover.close();
      }
      // Where no lock keeps the next owner from a write that may still land, the ownership must.
      if (atRest) await owned?.release();
    });
  }

  private refuseUnreadable(): void {
    for (const { path, reason } of this.connected.found.unreadable) {
      if (this.options.doubtful !== 'discard') {
        const what = `${quote(path)}, which holds writes to ${this.disk.label} from an earlier mount, ${reason}`;
        throw new SdbcError('EIO', `${what}; to go on without them, run: ${this.command('--discard')}`);
      }
      removeFile(path);
      this.options.reporter.notice(`discarded ${quote(path)}, which ${reason}`);
    }
  }

  private async judgeOne(leftover: Leftover): Promise<DirtyBlock[]> {
    const { disk, device } = this;
    const { doubtful = 'refuse', reporter } = this.options;
    const { pages, damaged } = leftover.store.survey(leftover.cd);
    if (pages.length + damaged === 0) return [];
    const blocks = leftover.store.blocksOf(pages);
    const what = this.describe(blocks);
    if (doubtful === 'discard') {
      reporter.notice(`discarded ${what} of ${disk.label}`);
      this.retire(leftover);
      return [];
    }
    const format = formatOfIdentity(leftover.entry.read().identity);
    if (format !== formatOfIdentity(this.connected.info.identity)) {
      const cure = `open it with --format ${format}, or to drop them, run: ${this.command('--discard')}`;
      throw new SdbcError('ESTALE', `${what} belong to ${disk.label} as a ${format} image; ${cure}`);
    }
    const change = await foreignChange(leftover.entry, this.connected.info, device);
    if ((damaged > 0 || change) && doubtful === 'refuse') {
      const problem = change
        ? `${disk.label} ${change} since ${what} were left in ${quote(leftover.path)}`
        : `${quote(leftover.path)} is damaged: ${damaged} blocks fail their checks, beside ${what} of ${disk.label}`;
      const choices = `to write them to it anyway, run: ${this.command('--apply')} ; to drop them, run: ${this.command('--discard')}`;
      throw new SdbcError(
        change ? 'ESTALE' : 'EIO',
        `${problem}; ${change === REPLACED ? 'if the old image was moved, run sdbc recover on that; ' : ''}${choices}`,
      );
    }
    if (disk.storage.readOnly || device.readOnly) {
      throw new SdbcError('EROFS', `${disk.label} is read-only and lacks ${what}; first run: ${this.command()}`);
    }
    if (change) this.keeper.accept(leftover.entry);
    else this.keeper.keep(leftover.entry);
    return blocks;
  }

  private describe(blocks: readonly DirtyBlock[]): string {
    return `${bytesOf(blocks)} bytes from ${this.owned?.replica ? 'the peer' : 'an earlier mount'}`;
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
