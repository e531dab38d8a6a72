// One node's hold on a disk's generation record, from taking it to releasing it. Taking it is one of these cases:
//
//   the other node holds it, and no lock or fence shows that it is dead     refuse
//   acknowledged writes may be missing, and a current copy is at hand       replay that
//   they may be missing, and neither node has a copy any more               go on: as after a power cut
//   they may be missing, and the other node may have them                   refuse, unless the user gives them up
//   nothing is missing                                                      go on
import type { Entry } from '../cache/store/entry.js';
import { loadCrypto } from '../os/crypto.js';
import { quote, SdbcError } from '../os/errors.js';
import type { Disk } from '../sd/disk.js';
import type { GenerationRecord, RecordFile } from './record.js';

export function newToken(): number {
  return loadCrypto().randomInt(1, 2 ** 48);
}

export function blankRecord(): GenerationRecord {
  return { id: newToken(), generation: newToken(), holdId: newToken(), holder: null, dirtyAt: null };
}

/** The disk is the other node's, as far as this one can tell. */
export class NotOurs extends SdbcError {
  constructor(
    message: string,
    /** Set if a fence against this hold would settle it. */
    readonly holdId?: number,
  ) {
    super('EBUSY', message);
  }
}

export interface HoldRequest {
  readonly node: string;
  readonly entries: readonly Entry[];
  /** The generation of the replica that this node holds. */
  readonly replicaGeneration?: number;
  /** That of the peer's replica, 0 for none; unknown without a link. */
  readonly peerReplicaGeneration?: number;
  /** The hold in the record before this node won the lock. One that began later may have passed it by a fence. */
  readonly lockedOutHoldId?: number;
  /** A fence has succeeded against this hold. */
  readonly fencedHoldId?: number;
  /** The user has said that the other node is gone, and its data with it. */
  readonly abandonsPeer?: boolean;
  readonly discardCommand: string;
}

export class RecordHold {
  private constructor(
    private readonly file: RecordFile,
    private readonly node: string,
    public record: GenerationRecord,
    /** As it was found. */
    readonly former: GenerationRecord,
  ) {}

  static async take(file: RecordFile, disk: Disk, request: HoldRequest): Promise<RecordHold> {
    const { node, abandonsPeer, discardCommand } = request;
    let refusal: NotOurs | undefined;
    let former!: GenerationRecord;
    const record = await file.update((found = blankRecord()) => {
      former = found;
      const { holder, dirtyAt, generation } = found;
      const lockedOut = disk.info.hasLocks && file.hasLocks && request.lockedOutHoldId === found.holdId;
      const provedDead = lockedOut || request.fencedHoldId === found.holdId;
      if (holder !== null && holder !== node && !provedDead && !abandonsPeer) {
        const cure = `detach it there, or give --fence-command; if that node is gone for good, run: ${discardCommand}`;
        throw new NotOurs(
          `node ${quote(holder)} may still write ${disk.label}, and no lock shows otherwise; ${cure}`,
          found.holdId,
        );
      }
      const atHand = request.replicaGeneration === generation || request.entries.some((entry) => isOf(entry, found));
      const { peerReplicaGeneration = generation } = request;
      const lostForGood = dirtyAt === node && peerReplicaGeneration !== generation;
      if (dirtyAt === null || atHand || lostForGood || abandonsPeer)
        return { ...found, holder: node, holdId: newToken() };

      const cure = `start both nodes of the pair, and attach it there; to go on without those writes, run: ${discardCommand}`;
      refusal = new NotOurs(`the other node may hold acknowledged writes that ${disk.label} lacks; ${cure}`);
      // This node's earlier self is dead, and saying so spares the peer a fence.
      return holder === node ? { ...found, holder: null } : found;
    });
    if (refusal) throw refusal;
    return new RecordHold(file, node, record, former);
  }

  tag(entry: Entry, next = this.record.generation): void {
    entry.generations[1] = this.record.generation;
    entry.generations[2] = next;
    entry.generations[0] = this.record.id;
  }

  /** Voids every copy of dirty data but `entry`'s. Every acknowledged write must be on the disk. */
  async renew(entry?: Entry): Promise<void> {
    const generation = newToken();
    // The entry is current under both, wherever a crash falls.
    if (entry) this.tag(entry, generation);
    await this.change({ generation, dirtyAt: null });
  }

  /** Must precede the first write that is acknowledged before it is on the disk. */
  expose(): Promise<void> {
    return this.change({ dirtyAt: this.node });
  }

  release(): Promise<void> {
    return this.change({ holder: null });
  }

  /** Under the record's lock, so that no cache can answer. */
  expectKept(): Promise<void> {
    return this.change(undefined);
  }

  /** The record, if another node has taken it and has written what the disk lacked, so that `entry`'s data is void. */
  async successor(entry: Entry): Promise<GenerationRecord | undefined> {
    const found = await this.file.read();
    return found && found.holdId !== this.record.holdId && isSuperseded(entry, found) ? found : undefined;
  }

  private async change(fields: Partial<GenerationRecord> | undefined): Promise<void> {
    const changed = await this.file.update((found) => {
      if (found?.holdId === this.record.holdId) return fields ? { ...found, ...fields } : found;
      const what = `the generation record ${quote(this.file.path)} has been removed, or taken over by another node`;
      throw new SdbcError('EIO', `${what}; detach the disk here`);
    });
    if (fields) this.record = changed;
  }
}

/** An entry from before the disk had this record is judged by its fingerprint alone. */
export function isSuperseded(entry: Entry, record: GenerationRecord): boolean {
  return entry.generations[0] === record.id && !isOf(entry, record);
}

function isOf({ generations }: Entry, { id, generation }: GenerationRecord): boolean {
  return generations[0] === id && (generations[1] === generation || generations[2] === generation);
}
