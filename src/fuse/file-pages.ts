// Which pages of one file the kernel may hold, and the drops that take them away. page-cache.ts has the reasons.
import { Extents } from '../fs/extents.js';
import type { FileHandle, NodeId } from '../fs/filesystem.js';
import type { Clock } from '../os/clock.js';

/** A drop may queue behind those of its own node and lane, and no others. One that is `alone` never queues. */
export type Lane = 'ordinary' | 'buffered write' | 'locked page' | 'alias' | 'alone';

/** What a transport can do about the kernel's pages. A simulated kernel can stand here. */
export interface PageKernel {
  readonly pageBytes: number;
  /** Which handles of a disk bypass the pages: none, those for which that is cheaper, or all. */
  readonly directHandles: 'none' | 'some' | 'all';
  /** Whether the kernel itself drops the pages under a direct write that has succeeded. */
  readonly dropsAfterDirectWrites: boolean;
  /** If not, every drop is of the whole file. */
  readonly dropsRanges: boolean;
  /**
   * Removes the pages that overlap the range; `end` may be Infinity. It waits for those that are locked, and first
   * writes back those that are dirty.
   */
  drop(node: NodeId, start: number, end: number, lane: Lane): Promise<void>;
  /** Resolves when a drop would begin without delay. */
  prepareToDrop(): Promise<void>;
  /** Where it can be told: true if no drop waits for a page, so one that has not ended is only slow. */
  isOnlySlow?(): boolean;
}

/** A drop that takes this long is taken to wait for the page that the kernel has locked for the write. */
const LOCKED_PAGE_PATIENCE_MS = 100;
/** How often that time is given again to a drop that seems only slow. It may be wrong about that. */
const MAX_EXTENSIONS = 50;
const SEVERAL = NaN;

interface Drop {
  readonly start: number;
  readonly end: number;
  readonly done: Promise<void>;
}

/** Whether the kernel may keep the last page of this buffered write locked until the write is answered. */
export function mayLockLastPage(start: number, end: number, pageBytes: number): boolean {
  return end % pageBytes !== 0 || end - start < pageBytes;
}

export class FilePages {
  readonly handles = new Set<FileHandle>();
  /** The handles that read through pages. */
  readonly readers = new Set<FileHandle>();
  /** Some handle has been used, so its open has dropped what earlier users left. */
  inUse = false;
  /** Any page may be stale, until a drop of the whole file has completed. */
  unsure = false;

  /** Every page is in here, or within a drop that is under way. */
  private readonly held = new Extents();
  private readonly drops = new Set<Drop>();
  /** What has been read into pages since the last buffered write, and by whom. */
  private readonly filled = new Extents();
  private filler: number | undefined;
  /** Something may drop pages at any moment, also under a buffered write. */
  private contested = false;
  /** We know of a drop since the last buffered write was answered. */
  private hadDrop = false;

  constructor(
    private readonly node: NodeId,
    private readonly kernel: PageKernel,
    private readonly clock: Clock,
  ) {}

  /** Nothing is open or under way, so the next open drops whatever is left. */
  get isIdle(): boolean {
    return this.handles.size === 0 && !this.isDropping;
  }

  get isDropping(): boolean {
    return this.drops.size > 0;
  }

  /** Call this before anything that drops pages. */
  contest(): void {
    this.contested = this.hadDrop = true;
  }

  assumeAnything(): void {
    this.unsure = true;
    this.contest();
    this.held.add(0, Infinity);
  }

  noteRead(caller: number, start: number, end: number): void {
    this.inUse = true;
    this.held.add(start, end);
    if (!this.contested) return;
    this.filled.add(start, end);
    this.filler = this.filler === undefined || this.filler === caller ? caller : SEVERAL;
  }

  /** Only a page that is written whole becomes valid by that. */
  noteBufferedWrite(start: number, end: number): void {
    this.inUse = true;
    this.held.add(this.roundUp(start), this.roundDown(end));
  }

  /**
   * Whether another caller may have refilled a page of this buffered write with what it replaces. A negative caller is
   * a handle, which threads may share, so its own reads count too once a page may have gone from under the write.
   */
  mayBeRefilled(caller: number, start: number, end: number): boolean {
    return (this.filler !== caller || (caller < 0 && this.hadDrop)) && this.filled.overlaps(start, end);
  }

  /** Call this after the write's own drop, or each drop would lead to another at the next write. */
  endBufferedWrite(): void {
    this.filled.clear();
    this.filler = undefined;
    this.hadDrop = this.isDropping;
  }

  mayHold(start: number, end: number): boolean {
    return this.held.overlaps(start, end) || (this.drops.size > 0 && this.dropsOver(start, end).length > 0);
  }

  /** Resolves when no page that is in the range now is left. */
  async drop(start: number, end: number, lane: Lane = 'ordinary'): Promise<void> {
    const drops = this.dropsOver(start, end).map(({ done }) => done);
    // With no reader left, one drop of everything spares all later ones.
    if (this.held.overlaps(start, end)) {
      drops.push(this.readers.size === 0 ? this.begin(0, Infinity, lane) : this.begin(start, end, lane));
    }
    await Promise.all(drops);
  }

  /** As `drop`, while the kernel waits for the reply to a buffered write of `writeStart` to `writeEnd`. */
  async dropDuringWrite(start: number, end: number, writeStart: number, writeEnd: number): Promise<void> {
    const lastPage = this.roundDown(writeEnd - 1);
    const afterLastPage = lastPage + this.kernel.pageBytes;
    if (!mayLockLastPage(writeStart, writeEnd, this.kernel.pageBytes)) return this.dropUrgently(start, end);
    if (this.kernel.dropsRanges) {
      await this.dropUrgently(start, Math.min(end, lastPage));
      await this.dropUrgently(Math.max(start, afterLastPage), end);
      if (!this.mayHold(Math.max(start, lastPage), Math.min(end, afterLastPage))) return;
    } else if (!this.mayHold(start, end)) return;

    // If that page is locked it is not valid, so it does no harm. But only the drop's delay tells us.
    await this.kernel.prepareToDrop();
    await this.unlessBlocked(this.begin(start, end, 'locked page'));
  }

  /** As `drop`, but it stops waiting if the drop is blocked at a time when `givesWay` says so. */
  async dropUnless(start: number, end: number, givesWay: () => boolean): Promise<void> {
    if (!this.mayHold(start, end)) return;
    await this.kernel.prepareToDrop();
    await this.unlessBlocked(this.begin(start, end, 'alone'), givesWay);
  }

  /** Resolves when the drops that are under way have ended, and those that failed have been made up for. */
  async settled(): Promise<void> {
    await Promise.allSettled([...this.drops].map(({ done }) => done));
    if (this.unsure) await this.drop(0, Infinity);
  }

  private unlessBlocked(drop: Promise<void>, givesWay = () => true): Promise<void> {
    return new Promise((resolve, reject) => {
      let extensions = 0;
      const check = (): void => {
        if (givesWay() && (extensions++ === MAX_EXTENSIONS || !this.kernel.isOnlySlow?.())) return resolve();
        timer = this.clock.after(LOCKED_PAGE_PATIENCE_MS, check);
      };
      let timer = this.clock.after(LOCKED_PAGE_PATIENCE_MS, check);
      void drop.then(resolve, reject).finally(() => timer.cancel());
    });
  }

  /** Relies on no drop that is under way: that one may be waiting for the write's reply. */
  private async dropUrgently(start: number, end: number): Promise<void> {
    if (this.mayHold(start, end)) await this.begin(start, end, 'buffered write');
  }

  private begin(from: number, to: number, lane: Lane): Promise<void> {
    const [start, end] = this.kernel.dropsRanges ? [this.roundDown(from), this.roundUp(to)] : [0, Infinity];
    this.contest();
    this.held.remove(start, end);
    const done = this.kernel.drop(this.node, start, end, lane).then(
      () => {
        this.drops.delete(drop);
        if (start === 0 && end === Infinity) this.unsure = false;
      },
      (error) => {
        this.drops.delete(drop);
        this.assumeAnything();
        throw error;
      },
    );
    const drop = { start, end, done };
    this.drops.add(drop);
    return done;
  }

  private dropsOver(start: number, end: number): Drop[] {
    return [...this.drops].filter((drop) => Math.max(start, drop.start) < Math.min(end, drop.end));
  }

  private roundDown(offset: number): number {
    return Math.floor(offset / this.kernel.pageBytes) * this.kernel.pageBytes;
  }

  private roundUp(offset: number): number {
    return Math.ceil(offset / this.kernel.pageBytes) * this.kernel.pageBytes;
  }
}
