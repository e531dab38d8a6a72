// This node's half of a mirrored pair. It decides nothing by vote: locks and the generation record say who owns a disk.
import type { CacheNode } from '../cache/node.js';
import type { Reporter } from '../cache/safe/charge.js';
import type { Entry } from '../cache/safe/entry.js';
import type { Approach, Claim, Ownership } from '../cache/safe/ownership.js';
import { sleep } from '../os/clock.js';
import { messageOf } from '../os/errors.js';
import type { Disk } from '../sd/disk.js';
import type { StorageInfo } from '../sd/storage.js';
import { decodeDisks, Frame, type Announced } from './frames.js';
import type { Link } from './link.js';
import { Monitor, type MonitorListener } from './monitor.js';
import type { Network } from './network.js';
import type { GenerationRecord, RecordFile } from './record.js';
import { Replicas } from './replicas.js';
import { SharedDisk, type PairContext } from './shared-disk.js';
import { Takeover } from './takeover.js';
import { blankRecord, isSuperseded } from './tenure.js';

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
    const { sd, custody } = cache;
    const replicaBlocks = cache.cache.arena.store.pageCount;
    this.node = options.node;
    this.replicas = new Replicas(replicaBlocks);
    this.monitor = new Monitor(options.network, sd.node.clock, { node: this.node, replicaBlocks }, this);
    this.takeover = new Takeover(sd, {
      mayFence: () => this.monitor.hasMet && this.monitor.peerIsDown && !this.leaving,
      fence: options.fence,
      notice: (message) => options.reporter.notice(message),
      warn: (message) => this.warn(message),
    });
    custody.ownership = this;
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
  async greeted(): Promise<void> {
    const { clock } = this.cache.sd.node;
    const deadlineMs = clock.nowMs() + GREETING_PATIENCE_MS;
    const busy = (): boolean => (this.monitor.link ? this.state !== 'up' : this.monitor.isTrying);
    while (busy() && clock.nowMs() < deadlineMs) await sleep(clock, GREETING_POLL_MS);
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
    const shared = new SharedDisk(name, disk, file, id, this);
    this.disks.set(disk, shared);
    void this.announce();
    if (this.link) await this.tell(shared);
  }

  unshare(disk: Disk): void {
    this.disks.delete(disk);
    void this.announce();
  }

  async approach(disk: Disk): Promise<Approach> {
    return (await this.disks.get(disk)?.approach()) ?? {};
  }

  async claim(disk: Disk, entries: readonly Entry[], discardCommand: string): Promise<Claim | undefined> {
    return this.disks.get(disk)?.claim(entries, discardCommand);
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
    this.cache.custody.forgetSuperseded(disk, (entry) => isSuperseded(entry, record));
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
      this.replicas.receive(type, body);
      if (type === Frame.READY) void this.announce();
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
    for (const shared of disks) void shared.review();
    this.noteState();
    if (this.leaving || !(this.link || this.monitor.peerIsDown)) return;
    this.takeover.consider(disks.filter((shared) => shared.disk.ownedByPeer && !shared.peerSaysItOwns));
    const owners = disks.map(({ disk }) => Number(disk.ownedByPeer)).join('');
    if (owners !== this.lastOwners) this.options.onChanged?.();
    this.lastOwners = owners;
  }

  private async tell(shared: SharedDisk): Promise<void> {
    await shared
      .hear(this.theirs.find(({ name }) => name === shared.name))
      .catch((error) => this.warn(messageOf(error)));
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
