// Watches over what the kernel knows all about. Asking takes a microsecond or two and never waits, so every call does.
import { fstatSync } from 'node:fs';
import { timelessStat, type TimelessStats } from '../../../os/timeless-stat.js';
import { Loss } from '../../loss.js';
import { OwnChanges, type ImageWatch, type SampleCheck } from './image-watch.js';

/** A quick read costs no more than a look, so those share one for this long. */
const QUICK_TRUST_MS = 0.5;
/** In a burst of our own changes, only the first looks of each round ask for the time, which slows the next write. */
const BURST = { gapMs: 2, timedLooks: 16, roundLooks: 512 };

type Stats = TimelessStats & { readonly mtimeMs?: number };

export abstract class InstantWatch implements ImageWatch {
  readonly changes = new OwnChanges();
  private trustedUntilMs = 0;

  abstract seemsWell(): boolean;
  abstract examine(differs: SampleCheck): Promise<string | undefined>;

  seemsWellAtOnce(): boolean {
    const nowMs = performance.now();
    if (nowMs < this.trustedUntilMs) return true;
    if (!this.seemsWell()) return false;
    this.trustedUntilMs = nowMs + QUICK_TRUST_MS;
    return true;
  }

  couldHideCut(): boolean {
    return false;
  }
}

export class LocalFileWatch extends InstantWatch {
  private seen: Stats;
  private seenEnded = 0;
  private seenAtMs = 0;
  private burstLooks = 0;

  constructor(
    private readonly fd: number,
    /** Of a raw image. A file in one of qemu's formats never shrinks, so it is held to the size that it last had. */
    private readonly diskBytes?: () => number,
  ) {
    super();
    this.seen = fstatSync(fd);
  }

  seemsWell(): boolean {
    const gapMs = Date.now() - this.seenAtMs;
    if (gapMs < 0 || gapMs > BURST.gapMs) this.burstLooks = 0;
    else if (this.changes.anySince(this.seenEnded) || this.burstLooks >= BURST.timedLooks) this.burstLooks++;
    this.burstLooks %= BURST.roundLooks;
    const now = (this.burstLooks >= BURST.timedLooks && timelessStat(this.fd)) || fstatSync(this.fd);
    if (this.lossIn(now) || this.isWrittenByOthers(now)) return false;
    this.accept(now);
    return true;
  }

  async examine(differs: SampleCheck): Promise<string | undefined> {
    const now = fstatSync(this.fd);
    const loss = this.lossIn(now);
    if (loss) return loss;
    if (this.isWrittenByOthers(now)) {
      // A cut that has been grown again shows in the space. But qemu may change the time by itself, as when it restarts.
      const hasLostSpace = now.blocks < this.seen.blocks;
      if (hasLostSpace && (this.diskBytes || now.blocks === 0)) return Loss.OVERWRITTEN;
      if (await differs(hasLostSpace ? 'any' : 'most')) return Loss.OVERWRITTEN;
    }
    this.accept(now);
    return undefined;
  }

  private lossIn({ nlink, size }: Stats): string | undefined {
    if (nlink === 0 && this.seen.nlink > 0) return Loss.DELETED;
    return size < (this.diskBytes?.() ?? this.seen.size) ? Loss.SHRUNK : undefined;
  }

  private isWrittenByOthers({ mtimeMs, blocks }: Stats): boolean {
    const seenMs = this.seen.mtimeMs;
    const isLater = mtimeMs !== undefined && (seenMs === undefined ? mtimeMs > this.seenAtMs + 1 : mtimeMs !== seenMs);
    const differs = isLater || (blocks === 0 && this.seen.blocks > 0);
    return differs && !this.changes.anySince(this.seenEnded);
  }

  private accept(now: Stats): void {
    this.seen = now;
    this.seenEnded = this.changes.ended;
    this.seenAtMs = Date.now();
  }
}
