import { sleep } from '../os/clock.js';
import type { SdbcError } from '../os/errors.js';
import { FBA_BYTES, type BlockDevice } from '../scsi/block-device.js';
import { blockOf, type DirtyBlock, type DirtyData, type FbaRange, type RecordedZero } from '../sd/blocks.js';
import type { Disk } from '../sd/disk.js';
import { DONE, HIT, NOCACHE, RDBUF, WRBUF, WRITE_THROUGH, type Status } from '../sd/flags.js';
import { Handle } from '../sd/handle.js';
import type { Awaitable } from '../sd/interface.js';
import type { DiskIo } from '../sd/disk-io.js';
import { fbasIn, unionOf, without } from '../sd/ranges.js';
import type { Arena } from './arena.js';
import { DirtySet } from './dirty-set.js';
import { Flusher } from './flusher.js';
import type { Sealed } from './page-store.js';
import { Pins } from './pins.js';
import type { Reader } from './reader.js';
import { Reads } from './reads.js';
import { tooBig, type Account, type Purpose } from './space.js';
import { Streams } from './streams.js';
import { Throttle } from './throttle.js';
import { chargeFor, Writer } from './writer.js';
import { ZeroedDevice } from './zeroed-device.js';

const INHERITED_FLUSH_DELAY_MS = 50;

/** The cache's side of one attached disk: it chooses the path for each call, and the parts do the work. */
export class CachedDisk implements DiskIo {
  private readonly account: Account;
  private readonly dirty: DirtySet;
  private readonly pins: Pins;
  private readonly flusher: Flusher;
  private readonly reader: Reader;
  private readonly writer: Writer;
  private readonly reads: Reads;
  private readonly throttle: Throttle;
  private readonly writeStreams = new Streams();
  private writesSinceFlush = 0;
  private loneWritesFlushed = 0;
  /** A read buffer for moments within one tick. */
  private readonly scratch = Handle.brief();

  constructor(
    private readonly arena: Arena,
    private readonly disk: Disk,
    private readonly device: BlockDevice,
    inherited: Sealed,
  ) {
    this.account = arena.space.open(() => this.flusher.nudge());
    this.dirty = new DirtySet(arena, disk, this.account);
    this.pins = new Pins(arena, disk, this.dirty, this.account);
    this.throttle = new Throttle(disk.node.clock);
    this.flusher = new Flusher(arena, disk, device, this.dirty, this.pins, this.throttle);
    this.reads = new Reads(arena, disk, new ZeroedDevice(device, this.dirty.zeros), this.account);
    this.reader = this.reads.reader;
    this.writer = new Writer(arena, this.dirty, this.account);
    arena.chargeStrays(-inherited.pages.length);
    this.dirty.adopt(inherited);
    // An earlier server may have found them pinned, and only trying tells. Those who wait for the restart go first.
    if (!this.dirty.isEmpty) disk.node.clock.after(INHERITED_FLUSH_DELAY_MS, () => void this.flush().catch(() => {}));
  }

  get failure(): SdbcError | undefined {
    return this.pins.failure;
  }

  get progress(): number {
    return this.flusher.progress;
  }

  get dirtyDataBytes(): number {
    return this.disk.stats.dirtyBytes - fbasIn(this.dirty.zeros.all()) * FBA_BYTES;
  }

  get absorbsWrites(): boolean {
    return (this.disk.hintsInForce & WRITE_THROUGH) === 0 && !this.disk.reflector && !this.expectsFlush;
  }

  allocNow(handle: Handle): boolean {
    handle.memory = this.arena.memory;
    return handle.flags & WRBUF ? this.allocForWriteNow(handle) : this.reads.allocNow(handle);
  }

  loadNow(handle: Handle): boolean {
    return this.reads.loadNow(handle);
  }

  alloc(handle: Handle): Promise<void> {
    return handle.flags & WRBUF ? this.allocForWrite(handle) : this.reads.alloc(handle);
  }

  read(handle: Handle, fba: number, lengthFbas: number): Awaitable<Status> {
    if (!(handle.flags & WRBUF)) return this.reads.read(handle, fba, lengthFbas);
    const source = this.sourceFor(handle, fba, lengthFbas, Handle.brief());
    if (this.reader.has(source, fba, lengthFbas)) {
      this.writer.load(handle, source);
      return HIT;
    }
    const holding = this.withRoom(handle, source.blockCount - handle.blockCount, 'reserved', () =>
      this.holdSource(source),
    );
    return Promise.resolve(holding).then(() => this.loadFromDisk(handle, source));
  }

  write(handle: Handle, fba: number, lengthFbas: number, flags: number): Awaitable<Status> {
    if (handle.brief) {
      this.commit(handle, fba, lengthFbas, flags);
      return this.acknowledge(handle, flags);
    }
    const waiting = this.commitCopy(handle, fba, lengthFbas, flags);
    return waiting ? waiting.then(() => this.acknowledge(handle, flags)) : this.acknowledge(handle, flags);
  }

  free(handle: Handle): void {
    if (handle.flags & WRBUF) this.writer.freePages(handle);
    else this.reader.letGo(handle);
  }

  flush(): Promise<void> {
    if (this.writesSinceFlush > 0)
      this.loneWritesFlushed = this.writesSinceFlush === 1 ? this.loneWritesFlushed + 1 : 0;
    this.writesSinceFlush = 0;
    return this.flusher.flush();
  }

  async punch(fba: number, lengthFbas: number): Promise<void> {
    const range = { fba, lengthFbas };
    const { zeros } = this.dirty;
    for (;;) {
      // With no range of its own to wait for, the disk would be waiting for another.
      if (this.disk.reflector?.takesZeros === false || (zeros.isEmpty && !zeros.hasRoom))
        return this.zeroThrough(range);
      const pages = this.dirty.edgesOf(range).length;
      if (zeros.hasRoom && (pages === 0 || this.arena.space.admitsNow(this.account, pages, 'write'))) break;
      await this.flusher.flush();
      this.disk.writableIo();
    }
    this.reads.noteChange(fba, lengthFbas);
    this.dirty.zero(range);
    this.writesSinceFlush++;
    this.flusher.nudge();
    this.arena.space.wake();
  }

  prefetch(fba: number, lengthFbas: number): Promise<void> {
    return this.reads.prefetch(fba, lengthFbas);
  }

  grow(sizeBytes: number): Promise<void> {
    return this.flusher.exclusively(() => this.device.grow(sizeBytes));
  }

  pinned(): FbaRange[] {
    return this.pins.ranges();
  }

  notifyPinned(): void {
    this.pins.notify();
  }

  async discardPinned(range: FbaRange | 'all'): Promise<void> {
    await this.flusher.exclusively(() => {
      this.reads.noteChange(0, this.disk.sizeFbas);
      for (const { fba, lengthFbas } of range === 'all' ? this.pins.ranges() : [range])
        this.pins.discard(fba, lengthFbas);
    });
    this.arena.space.wake();
  }

  pin({ blocks, zeros }: DirtyData, failure: SdbcError): void {
    const { table, space } = this.arena;
    // A restarted server has inherited them already.
    const missing = blocks.filter(({ block, mask }) => mask & ~table.dirty[table.find(this.disk.cd, block)]);
    const held = unionOf(this.dirty.zeros.all());
    const missingZeros = zeros.filter((range) => without(range, held).length > 0);
    if (missing.length > space.available || missingZeros.length > this.arena.freeZeroRecords.length) throw tooBig();
    this.reads.noteChange(0, this.disk.sizeFbas);
    for (const block of missing) this.writer.restore(block);
    // After the blocks: by itself in the store, a range would be replayed over them.
    for (const range of missingZeros) this.dirty.zeros.add(range, ++this.dirty.lastTicket);
    this.pins.pinAll(failure);
    this.flusher.nudge();
  }

  dirtyBlocks(): DirtyBlock[] {
    return this.dirty.blocks();
  }

  dirtyZeros(): RecordedZero[] {
    return this.dirty.zeros.all().flatMap(({ records }) => records);
  }

  release(): void {
    const { table, space } = this.arena;
    const gone = this.disk.notAttached();
    this.flusher.stop(gone);
    this.reads.stop();
    space.close(this.account, gone);
    this.dirty.zeros.clearAll();
    for (const slot of table.slotsIn(this.disk.cd)) {
      if (table.dirty[slot] !== 0) this.dirty.clear(slot, table.dirty[slot]);
      this.arena.drop(slot);
    }
    space.wake();
  }

  private async zeroThrough(range: FbaRange): Promise<void> {
    const { fba, lengthFbas } = range;
    // Once the range is clean, no record of it is left that recovery could replay over the hole.
    if (this.dirty.slotsIn(range).some((slot) => this.arena.table.dirty[slot] !== 0)) await this.flush();
    try {
      await this.flusher.exclusively(async () => {
        await this.device.zero(fba, lengthFbas);
        await this.device.sync();
      });
    } finally {
      this.reads.noteChange(fba, lengthFbas);
      if (!this.reader.stopped) this.dirty.forgetClean(range);
    }
  }

  private allocForWriteNow(handle: Handle): boolean {
    if (this.throttle.delayMs > 0) return false;
    if (!this.arena.space.admitsNow(this.account, pagesForWrite(handle), this.writePurpose(handle))) return false;
    if (!(handle.flags & RDBUF)) {
      this.writer.takePages(handle);
      return true;
    }
    const source = this.sourceFor(handle, handle.fba, handle.lengthFbas, this.scratch);
    if (!this.reader.has(source, handle.fba, handle.lengthFbas)) return false;
    this.reader.holdFound(source, 'random', source.blockCount);
    this.writer.takePages(handle);
    this.writer.load(handle, source);
    this.reader.letGo(source);
    return true;
  }

  private async allocForWrite(handle: Handle): Promise<void> {
    const source = handle.flags & RDBUF ? this.sourceFor(handle, handle.fba, handle.lengthFbas, Handle.brief()) : null;
    const { delayMs } = this.throttle;
    if (delayMs > 0) {
      handle.disconnect();
      await sleep(this.disk.node.clock, delayMs);
      if (this.reader.stopped) throw this.disk.notAttached();
    }
    // Both sets of pages are taken in one step: holding one while waiting for the other could deadlock.
    await this.withRoom(handle, pagesForWrite(handle), this.writePurpose(handle), () => {
      if (source) this.holdSource(source);
      this.writer.takePages(handle);
    });
    try {
      if (source) await this.loadFromDisk(handle, source);
    } catch (error) {
      this.writer.freePages(handle);
      throw error;
    }
  }

  /** A read buffer through which a write buffer gets the committed data, under the write buffer's lock. */
  private sourceFor(handle: Handle, fba: number, lengthFbas: number, source: Handle): Handle {
    source.aim(this.disk, fba, lengthFbas, handle.flags);
    return source;
  }

  private holdSource(source: Handle): void {
    this.reader.hold(source, this.reads.accessOf(source), source.blockCount);
  }

  private async loadFromDisk(handle: Handle, source: Handle): Promise<Status> {
    try {
      if (!this.reader.has(source, source.fba, source.lengthFbas)) handle.disconnect();
      await this.reader.fill(source, source.fba, source.lengthFbas);
      this.writer.load(handle, source);
      return DONE;
    } finally {
      this.reader.letGo(source);
    }
  }

  private commitCopy(handle: Handle, fba: number, lengthFbas: number, flags: number): Promise<void> | undefined {
    const pages = blockOf(fba + lengthFbas - 1) - blockOf(fba) + 1;
    return this.withRoom(handle, pages - handle.blockCount, 'reserved', () =>
      this.commit(handle, fba, lengthFbas, flags),
    );
  }

  private commit(handle: Handle, fba: number, lengthFbas: number, flags: number): void {
    const access = flags & NOCACHE ? 'once' : this.writeStreams.accessAt(fba);
    const purpose = this.writePurpose(handle);
    const dirtyBefore = this.dirty.count;
    this.writer.commit(handle, fba, lengthFbas, flags, access, this.writeStreams.seenBlocks(fba));
    this.reads.noteChange(fba, lengthFbas);
    this.writeStreams.note(fba, lengthFbas);
    this.throttle.noteDirtied(this.dirty.count - dirtyBefore, this.arena.space.fillOf(this.account, purpose));
    if (this.expectsFlush) this.flusher.hasten();
    this.writesSinceFlush++;
    this.flusher.nudge();
  }

  /** After a write and its flush, twice over, the next write starts for the disk before its flush is asked for. */
  private get expectsFlush(): boolean {
    return this.loneWritesFlushed >= 2 && this.writesSinceFlush === 0;
  }

  /** Chooses between write-back and write-through. */
  private acknowledge(handle: Handle, flags: number): Awaitable<Status> {
    return flags & WRITE_THROUGH ? this.writeThrough(handle) : HIT;
  }

  private async writeThrough(handle: Handle): Promise<Status> {
    handle.disconnect();
    await this.flush();
    return DONE;
  }

  /** Runs `take` at once and returns nothing if there is room, and otherwise waits for room. */
  private withRoom(handle: Handle, pages: number, purpose: Purpose, take: () => void): Promise<void> | undefined {
    const { space } = this.arena;
    if (space.admitsNow(this.account, pages, purpose)) return void take();
    if (space.isHopeless(this.account, pages, purpose)) throw tooBig();
    handle.disconnect();
    return space.whenRoom(this.account, pages, purpose, take);
  }

  private writePurpose(handle: Handle): Purpose {
    return handle.brief && this.writeStreams.accessAt(handle.fba) === 'stream' ? 'stream' : 'write';
  }
}

function pagesForWrite(handle: Handle): number {
  return handle.flags & RDBUF ? 2 * handle.blockCount : chargeFor(handle);
}
