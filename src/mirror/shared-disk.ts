import type { DiskIdentity, Entry } from '../cache/store/entry.js';
import type { LockPolicy, OwnedDisk } from '../recovery/ownership.js';
import { messageOf, quote, SdbcError } from '../os/errors.js';
import { bytesOf, NO_DATA } from '../recovery/replay.js';
import type { DirtyData } from '../sd/blocks.js';
import type { Disk } from '../sd/disk.js';
import { formatOfIdentity } from '../storage/qemu/formats.js';
import type { Announced } from './frames.js';
import type { Link } from './link.js';
import type { GenerationRecord, RecordFile } from './record.js';
import { Reflection } from './reflection.js';
import { PeerImage } from './peer-image.js';
import type { Replica, Replicas } from './replicas.js';
import { isSuperseded, NotOurs, RecordHold } from './record-hold.js';

const LOOK_INTERVAL_MS = 1000;

/** What a disk needs of its pair. */
export interface PairContext {
  readonly node: string;
  readonly replicas: Replicas;
  /** The link, once the peer has listed its disks over it. */
  readonly link: Link | undefined;
  /** Tells the peer of a change in this node's disks, and resolves when it knows or has gone. */
  announce(): Promise<void>;
  forgetSuperseded(disk: Disk, record: GenerationRecord): void;
  /** Durably. Returns the file's path. */
  saveReplica(image: DiskIdentity, data: DirtyData, tag: (entry: Entry) => void): string;
  /** As Descriptors'. */
  abandon(disk: Disk, isStillVoid: () => boolean): Promise<void>;
  warn(message: string): void;
}

/** A disk that both nodes may have open: who owns it, and this node's part in that. */
export class SharedDisk {
  /** What the peer says of the disk of this name, over the present link. */
  private theirs: Announced | undefined;
  private reflection: Reflection | undefined;
  /** The peer owns a disk of this name and id, and yet the record here does not say so. */
  private seesAnotherRecord = false;
  private readonly peerImage: PeerImage;
  /** From taking the record until the attach is complete. */
  recovering = false;
  fencedHoldId: number | undefined;
  private lockedOutHoldId: number | undefined;
  /** From finding that the peer has taken over until the disk is detached here. */
  private isDeposed = false;
  private nextLookMs = 0;
  /** Whether this node's last attach ended a hold of the peer's, which may not know it yet. */
  private hasDeposed = false;

  constructor(
    readonly name: string,
    readonly disk: Disk,
    readonly file: RecordFile,
    public id: number,
    private readonly pair: PairContext,
  ) {
    this.peerImage = new PeerImage(disk, file.path);
  }

  get announcement(): Announced {
    const { name, id } = this;
    const generation = this.pair.replicas.generationOf(id);
    return { name, id: this.seesAnotherRecord ? 0 : id, owned: this.reflection !== undefined, generation };
  }

  get isSettled(): boolean {
    return !this.recovering && (this.reflection?.isSettled ?? true);
  }

  get peerSaysItOwns(): boolean {
    return this.theirs?.owned === true && this.theirs.id === this.id && !this.seesAnotherRecord;
  }

  review(): Promise<void> {
    return this.reflection?.review().catch((error) => this.pair.warn(messageOf(error))) ?? Promise.resolve();
  }

  /** An owner that was cut off for longer than its lock's lease may have been taken for dead. It then lets go. */
  async stepDownIfDeposed(): Promise<void> {
    const { disk, pair, reflection } = this;
    const { clock } = disk.node;
    if (!reflection || clock.nowMs() < this.nextLookMs) return;
    this.nextLookMs = Infinity;
    try {
      // A record that cannot be read is reported when it is to be written.
      const record = await reflection.successor().catch(() => undefined);
      if (!record || reflection !== this.reflection) return;
      this.isDeposed = true;
      disk.fail(new SdbcError('ESTALE', `${disk.label} has been taken over by the peer`));
      pair.warn(`the peer has taken ${disk.label} over, with every acknowledged write; this node lets go of it`);
      await pair.abandon(disk, () => reflection === this.reflection);
      disk.ownedByPeer = record.holder !== null && !disk.io;
    } finally {
      this.nextLookMs = clock.nowMs() + LOOK_INTERVAL_MS;
    }
  }

  linkLost(): void {
    this.theirs = undefined;
  }

  async hear(theirs: Announced | undefined): Promise<void> {
    const before = this.theirs;
    if (before?.id === theirs?.id && before?.owned === theirs?.owned) return void (this.theirs = theirs);
    this.theirs = theirs;
    // It has let go on purpose, and the disk is now whoever's attaches it.
    if (before?.owned && !theirs?.owned) this.disk.ownedByPeer = false;
    // Its claim, which the record did not bear out, may have been that of an owner that had yet to step down.
    if (theirs && !theirs.owned && this.seesAnotherRecord && this.reflection) void this.conclude(true);
    if (theirs && theirs.id !== this.id) this.warnOfDifferentImage();
    if (!theirs?.owned || theirs.id !== this.id || (this.reflection && this.hasDeposed)) return;

    const record = await this.file.read();
    if (record) await this.peerImage.note(record);
    if (!this.theirs?.owned) return;
    // A copy of an image and its record has the same id, but not the peer's later hold.
    const announced = this.conclude(record?.holder === this.pair.link?.peer?.node);
    if (record && !this.seesAnotherRecord && !this.disk.attaching) this.pair.forgetSuperseded(this.disk, record);
    await announced;
  }

  /** A copy that was made after the peer took the record has that too, but not the generation of a new replica. */
  async checkReplica(): Promise<void> {
    const { link, replicas } = this.pair;
    const generation = replicas.generationOf(this.id);
    if ((await this.file.read())?.generation === generation) return;
    // The peer may have moved on meanwhile, and has said so by the time that it answers.
    await link?.roundTrip();
    const unchanged = link === this.pair.link && generation === replicas.generationOf(this.id);
    if (unchanged && this.theirs?.owned) await this.conclude(false);
  }

  async lockPolicy(): Promise<LockPolicy> {
    const record = await this.file.read();
    await this.refuseDoubtfulImage(record);
    this.lockedOutHoldId = this.disk.storage.hasKeptLock?.() ? undefined : record?.holdId;
    const holder = record?.holder ?? this.pair.node;
    if (!record || holder === this.pair.node) return {};
    const refusal = (): NotOurs =>
      this.refuse(
        new NotOurs(`${this.disk.label} belongs to node ${quote(holder)}; detach it there first`, record.holdId),
      );
    if (this.peerSaysItOwns) throw refusal();
    if (this.fencedHoldId !== record.holdId) this.refuseIfLockProvesNothing(holder, record.holdId);
    return { despiteLock: this.fencedHoldId === record.holdId, whenLocked: refusal };
  }

  async acquire(entries: readonly Entry[], discardCommand: string): Promise<OwnedDisk> {
    const { disk, pair, theirs } = this;
    const hold = await RecordHold.take(this.file, disk, {
      node: pair.node,
      entries,
      replicaGeneration: pair.replicas.generationOf(this.id),
      peerReplicaGeneration: theirs?.id === this.id ? theirs.generation : undefined,
      lockedOutHoldId: this.lockedOutHoldId,
      fencedHoldId: this.fencedHoldId,
      discardCommand,
    }).catch((error) => {
      throw error instanceof NotOurs ? this.refuse(error) : error;
    });
    this.id = hold.record.id;
    this.peerImage.follow(hold.former, hold.record);
    this.hasDeposed = hold.former.holder !== null && hold.former.holder !== pair.node;
    this.recovering = true;
    return this.ownedDiskFor(hold);
  }

  private ownedDiskFor(hold: RecordHold): OwnedDisk {
    const { disk, pair } = this;
    const held = pair.replicas.take(this.id);
    const { generation, dirtyAt } = hold.record;
    let replica = held?.generation === generation && dirtyAt !== null ? held : void held?.free();
    let renewed = false;
    let isClean = true;
    let isLost = false;
    const reported = (work: Promise<void>): Promise<void> => work.catch((error) => pair.warn(messageOf(error)));
    const data = replica?.data();
    return {
      replica: data,
      expectPeersImage: (sizeBytes, choices) => {
        if (!this.peerImage.hasShrunkTo(sizeBytes, data ?? NO_DATA)) return;
        const problem = `${disk.label} has shrunk since the peer attached it; put the whole image back`;
        if (!replica || !data || bytesOf(data) === 0)
          throw new SdbcError('ESTALE', `${problem}, or mount this node again`);
        const kept = `${bytesOf(data)} bytes from the peer ${this.save(replica)}`;
        throw new SdbcError('ESTALE', `${problem}; ${kept}; ${choices}`);
      },
      supersedes: (entry) => isSuperseded(entry, hold.record),
      async caughtUp() {
        await hold.renew();
        renewed = true;
        replica = void replica?.free();
      },
      begin: (entry) => {
        replica = void replica?.free();
        this.peerImage.forget();
        hold.tag(entry);
        disk.reflector = this.reflection = new Reflection(disk, hold, entry, renewed, () => this.linkToReflectOver());
        disk.ownedByPeer = this.recovering = this.seesAnotherRecord = this.isDeposed = false;
        void pair.announce();
        void this.review();
      },
      expectStillOurs: () => hold.expectKept(),
      isMirrored: async () => (await this.reflection?.isMirrored()) === true,
      leaveDirty: () => {
        isClean = false;
        void this.reflection?.end();
      },
      end: async () => {
        const { reflection } = this;
        if (replica) pair.replicas.giveBack(replica);
        disk.reflector = this.reflection = undefined;
        this.recovering = false;
        if (!reflection) return;
        await reflection.end();
        isLost = this.isDeposed;
        if (isClean && !isLost) await reported(hold.renew());
        await pair.announce();
      },
      release: async () => (isLost ? undefined : reported(hold.release())),
    };
  }

  private conclude(seesSameRecord: boolean): Promise<void> {
    this.seesAnotherRecord = !seesSameRecord;
    this.disk.ownedByPeer = seesSameRecord && !this.disk.io;
    if (!seesSameRecord) this.warnOfDifferentImage();
    return this.pair.announce();
  }

  private async refuseDoubtfulImage(record: GenerationRecord | undefined): Promise<void> {
    const { disk, pair } = this;
    if (!disk.info.hasLocks && this.theirs?.owned && !this.peerSaysItOwns) {
      const cause = `${disk.label} has no lock, and the peer writes a ${quote(this.name)} under another generation record`;
      throw new SdbcError('EBUSY', `${cause}; give both nodes one --generation-dir, and the same path to the disk`);
    }
    const refusal = record && (await this.peerImage.refusalIfReplaced(record));
    if (!refusal) return;
    const replica = pair.replicas.peek(this.id);
    // With a link the replica may still change, and a copy of it would pass for current.
    if (pair.link || replica?.generation !== record.generation || record.dirtyAt === null) throw refusal;
    throw new SdbcError(refusal.code, `${refusal.message}; the peer's writes ${this.save(replica)}`);
  }

  /** qemu writes through a descriptor of its own, which NFS goes on serving when the lock has lapsed. */
  private refuseIfLockProvesNothing(holder: string, holdId: number): void {
    const { info, label } = this.disk;
    if (!info.hasLeasedLocks || formatOfIdentity(info.identity) === 'raw') return;
    const cause = `node ${quote(holder)} may still write ${label}: on NFS, a lost lock stops only the writes to a raw image`;
    throw this.refuse(new NotOurs(`${cause}; detach it there, start that node again, or give --fence-command`, holdId));
  }

  /** A replica that cannot be written may be the only copy, and must outlive this server. Says where it is. */
  private save(replica: Replica): string {
    const { id, generation } = replica;
    const tag = (entry: Entry): void => entry.generations.set([id, generation, generation]);
    try {
      replica.savedPath ??= this.pair.saveReplica(this.peerImage.info, replica.data(), tag);
      return `are saved in ${quote(replica.savedPath)}`;
    } catch (error) {
      return `are only in this node's memory (${messageOf(error)})`;
    }
  }

  private linkToReflectOver(): Link | undefined {
    const { link } = this.pair;
    return this.theirs?.id === this.id && !this.theirs.owned ? link : undefined;
  }

  private refuse(error: NotOurs): NotOurs {
    this.disk.ownedByPeer = true;
    return error;
  }

  private warnOfDifferentImage(): void {
    const cause = `the peer's ${quote(this.name)} is a different image, or the peer does not see ${quote(this.file.path)}`;
    this.pair.warn(`${cause}; it is not mirrored, and its writes go through to the disk`);
  }
}
