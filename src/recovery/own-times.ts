// The modification times that an image can have from its owner's writes: the one last seen, and a span.
//
// With exact times the span is open only while writes are under way. Loose times are coarse, or are set at close, or
// show late, or come from another machine's clock: there the span stays open from the first write for as long as the
// owner lives, and follows the image's clock.
import type { Entry } from '../cache/store/entry.js';

/** How long after the last sign of life a write that was under way may still change the modification time. */
const EXACT_SLACK_MS = 500;
/** FAT counts in steps of two seconds. */
const LOOSE_SLACK_MS = 2000;

export class OwnTimes {
  /** When the span began, by the image's clock. */
  private sinceMs: number | undefined;
  private lastChangeMs = 0;
  /** How far the image's clock is ahead of ours, as far as it has shown. */
  private skewMs = 0;
  /** Whether a write of ours has shown in a loose time. */
  hasSeenClock = false;

  constructor(
    private seenMs: number,
    readonly isLoose: boolean,
  ) {}

  get isOpen(): boolean {
    return this.sinceMs !== undefined;
  }

  noteChange(nowMs: number): void {
    this.sinceMs ??= nowMs;
    this.lastChangeMs = nowMs;
  }

  /** The image has this time now. `isAtRest` says that no change was under way while it was read. */
  noteSeen(modifiedMs: number, nowMs: number, isAtRest: boolean): void {
    if (!this.isLoose) {
      if (isAtRest) [this.seenMs, this.sinceMs] = [modifiedMs, undefined];
    } else if (this.sinceMs !== undefined && modifiedMs !== this.seenMs) {
      // A time far ahead was given at our last change or before. One just ahead may have been set at the close.
      const aheadMs = modifiedMs - nowMs - this.skewMs;
      if (aheadMs > LOOSE_SLACK_MS) this.skewMs = modifiedMs - this.lastChangeMs;
      else if (aheadMs > 0) this.skewMs += aheadMs;
      else if (!this.hasSeenClock && modifiedMs < this.sinceMs - LOOSE_SLACK_MS)
        this.skewMs = modifiedMs - this.sinceMs;
      this.seenMs = this.sinceMs = modifiedMs;
      this.hasSeenClock = true;
    }
  }

  record(entry: Entry, nowMs: number): void {
    if (this.sinceMs === undefined) return entry.settle(this.seenMs);
    const slackMs = this.isLoose ? LOOSE_SLACK_MS : EXACT_SLACK_MS;
    entry.markBusy(this.seenMs, this.sinceMs - slackMs, nowMs + this.skewMs + slackMs);
  }
}
