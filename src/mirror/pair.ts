// This node's half of a mirrored pair. It decides nothing by vote: locks and the generation record say who owns a disk.
import type { CacheNode } from '../recovery/node.js';
import type { Reporter } from '../recovery/options.js';
import type { DirtyData } from '../sd/blocks.js';
import type { DiskIdentity, Entry } from '../cache/store/entry.js';
import type { LockPolicy, OwnedDisk, Ownership } from '../recovery/ownership.js';
import { sleep } from '../os/clock.js';
import { messageOf, SdbcError } from '../os/errors.js';
import type { Disk } from '../sd/disk.js';
import type { StorageInfo } from '../storage/storage.js';
import { decodeDisks, Frame, type Announced } from './frames.js';
import type { Link } from './link.js';
import { Monitor, type MonitorListener } from './monitor.js';
import type { Network } from './network.js';
import type { GenerationRecord, RecordFile } from './record.js';
import { Replicas } from './replicas.js';
import { SharedDisk, type PairContext } from './shared-disk.js';
import { Takeover } from './takeover.js';
import { blankRecord, isSuperseded } from './record-hold.js';

export type PeerState = 'up' | 'down' | 'recovering';

const GREETING_PATIENCE_MS = 1000;
const GREETING_POLL_MS = 10;
const MAX_REMEMBERED_WARNINGS = 4096;

export interface PairOptions {
  /** The same at each start of this node, and different from the peer's. */
  readonly node: string;
  readonly network: Network;
  readonly reporter: Reporter;
  recordFileFor(info: StorageInfo): RecordFile;
  readonly fence?: () => Promise<void>;
  /** A disk has changed hands. */
  onChanged?(): void;
}

export class Pair implements Ownership, PairContext, MonitorListener {
  readonly node: string;
  readonly replicas: Replicas;
  link: Link | undefined;
  private readonly monitor: Monitor;
  private readonly takeover: Takeover;
  private readonly disks = new Map<Disk, SharedDisk>();
  /** Disks that have been closed here. Their replicas may be the only copies, and stay until they are void. */
  private readonly closed = new Set<SharedDisk>();
  private theirs: readonly Announced[] = [];
  private lastAnnounced = '';
  private lastOwners = '';
  private wasUp = false;
  private leaving = false;
  /** Each is given once while the link stays as it is. */
  private readonly warnings = new Set<string>();

  constructor(
    private readonly cache: CacheNode,
    private readonly options: PairOptions,
  ) {
    const { sd, recovery } = cache;
    const replicaBlocks = cache.cache.arena.store.pageCount;
    this.node = options.node;
    this.replicas = new Replicas(replicaBlocks);
    const hello = { node: this.node, replicaBlocks, takesZeros: true };
    this.monitor = new Monitor(options.network, sd.node.clock, hello, this);
    this.takeover = new Takeover(sd, {
      mayFence: () => this.monitor.hasMet && this.monitor.peerIsDown && !this.leaving,
      fence: options.fence,
      notice: (message) => options.reporter.notice(message),
      warn: (message) => this.warn(message),
    });
    recovery.ownership = this;
    sd.node.forcedBy.add(this);
  }

  get state(): PeerState {
    const disks = [...this.disks.values()];
    if (!this.link) return disks.some((shared) => shared.recovering) ? 'recovering' : 'down';
    return disks.every((shared) => shared.isSettled) ? 'up' : 'recovering';
  }

  start(): Promise<void> {
    return this.monitor.start();
  }

  /** Waits a moment for a peer that is answering, so that a new mount is seen paired. */
  greeted(): Promise<void> {
    return this.whileAnswering(() => this.state !== 'up');
  }

  /** Before the disks are shut down: the peer is to take them over, and not to think them detached. */
  beginLeaving(): void {
    this.leaving = true;
  }

  stop(): Promise<void> {
    this.leaving = true;
    return this.monitor.stop();
  }

  /** Before a disk's first attach. A read-only disk has nothing to mirror, and both nodes may attach it. */
  async share(name: string, disk: Disk): Promise<void> {
    if (disk.storage.readOnly) return;
    const file = this.options.recordFileFor(disk.info);
    const { id } = await file.update((record) => record ?? blankRecord());
    const twin = this.withId(id);
    if (twin?.disk === disk) return;
    if (twin) {
      const cause = `${disk.label} and ${twin.disk.label} have copies of one generation record`;
      throw new SdbcError('EEXIST', `${cause}; delete the one that was copied with its image`);
    }
    const shared = new SharedDisk(name, disk, file, id, this);
    this.disks.set(disk, shared);
    void this.announce();
    // With no lock to ask, the peer's word is the only sign of a record that is not shared.
    if (!disk.info.hasLocks && !this.monitor.hasMet) await this.whileAnswering(() => !this.link);
    if (this.link) await this.tell(shared);
  }

  unshare(disk: Disk): void {
    const shared = this.disks.get(disk);
    if (shared) this.closed.add(shared);
    this.disks.delete(disk);
    void this.announce();
  }

  async lockPolicy(disk: Disk): Promise<LockPolicy> {
    return (await this.disks.get(disk)?.lockPolicy()) ?? {};
  }

  async acquire(disk: Disk, entries: readonly Entry[], discardCommand: string): Promise<OwnedDisk | undefined> {
    return this.disks.get(disk)?.acquire(entries, discardCommand);
  }

  async announce(): Promise<void> {
    // Changes made in one tick go in one list.
    await Promise.resolve();
    const { link } = this.monitor;
    if (!link || this.leaving) return;
    const disks = [...this.disks.values()].map((shared) => shared.announcement);
    const text = JSON.stringify(disks);
    if (text !== this.lastAnnounced) link.announce(disks);
    this.lastAnnounced = text;
    await link.confirm();
  }

  forgetSuperseded(disk: Disk, record: GenerationRecord): void {
    this.cache.recovery.forgetSuperseded(disk, (entry) => isSuperseded(entry, record));
  }

  saveReplica(image: DiskIdentity, data: DirtyData, tag: (entry: Entry) => void): string {
    return this.cache.recovery.saveReplica(image, data, tag);
  }

  abandon(disk: Disk, isStillVoid: () => boolean): Promise<void> {
    return this.cache.sd.descriptors.abandon(disk, isStillVoid);
  }

  warn(message: string): void {
    if (this.warnings.has(message)) return;
    if (this.warnings.size < MAX_REMEMBERED_WARNINGS) this.warnings.add(message);
    this.options.reporter.warn(message);
  }

  onLinkUp(): void {
    this.lastAnnounced = '';
    this.warnings.clear();
    void this.announce();
  }

  onFrame(type: number, body: Buffer): void {
    if (type !== Frame.DISKS) {
      const id = this.replicas.receive(type, body);
      if (id === undefined) return;
      void this.announce();
      this.withId(id)
        ?.checkReplica()
        .catch((error) => this.warn(messageOf(error)));
      return;
    }
    this.theirs = decodeDisks(body);
    this.link = this.monitor.link;
    this.cache.cache.arena.space.limitDirty(this.link?.peer?.replicaBlocks);
    for (const shared of this.disks.values()) void this.tell(shared);
    this.onTick();
  }

  onLinkLost(): void {
    this.link = undefined;
    this.theirs = [];
    this.replicas.linkLost();
    this.cache.cache.arena.space.limitDirty(undefined);
    for (const shared of this.disks.values()) shared.linkLost();
    if (!this.leaving) this.warn('the link to the peer is lost, so writes go through to the disks');
    this.onTick();
  }

  onTick(): void {
    const disks = [...this.disks.values()];
    for (const shared of disks) {
      shared.stepDownIfDeposed().catch((error) => this.warn(messageOf(error)));
      void shared.review();
    }
    for (const shared of [...this.closed]) void this.freeIfVoid(shared);
    this.noteState();
    if (this.leaving || !(this.link || this.monitor.peerIsDown)) return;
    this.takeover.consider(disks.filter((shared) => shared.disk.ownedByPeer && !shared.peerSaysItOwns));
    const owners = disks.map(({ disk }) => Number(disk.ownedByPeer)).join('');
    if (owners !== this.lastOwners) this.options.onChanged?.();
    this.lastOwners = owners;
  }

  private withId(id: number): SharedDisk | undefined {
    return [...this.disks.values()].find((shared) => shared.id === id);
  }

  private async whileAnswering(isPending: () => boolean): Promise<void> {
    const { monitor } = this;
    const { clock } = this.cache.sd.node;
    const deadlineMs = clock.nowMs() + GREETING_PATIENCE_MS;
    while ((monitor.link || monitor.isTrying) && isPending() && clock.nowMs() < deadlineMs) {
      await sleep(clock, GREETING_POLL_MS);
    }
  }

  private async freeIfVoid(shared: SharedDisk): Promise<void> {
    const { id, file } = shared;
    const generation = this.replicas.generationOf(id);
    this.closed.delete(shared);
    if (generation === 0 || this.withId(id)) return;
    const record = await file.read().catch(() => ({ generation }));
    if (record?.generation === generation || this.replicas.generationOf(id) !== generation) this.closed.add(shared);
    else this.replicas.take(id)?.free();
  }

  private async tell(shared: SharedDisk): Promise<void> {
    const theirs =
      this.theirs.find(({ id }) => id === shared.id) ?? this.theirs.find(({ name }) => name === shared.name);
    await shared.hear(theirs).catch((error) => this.warn(messageOf(error)));
  }

  private noteState(): void {
    const { forcedBy, events } = this.cache.sd.node;
    if (this.link) forcedBy.delete(this);
    else forcedBy.add(this);
    const isUp = this.link !== undefined || (this.wasUp && !this.monitor.peerIsDown);
    if (isUp === this.wasUp || this.leaving) return;
    this.wasUp = isUp;
    events.emit({ event: isUp ? 'node-up' : 'node-down' });
  }
}
