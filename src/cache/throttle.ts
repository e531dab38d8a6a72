import type { Clock } from '../os/clock.js';

/** Of its disk's share of the cache. Below this a writer runs free. */
const FREE_FILL = 0.7;
/** A shorter debt is not worth a timer. */
const SHORTEST_DELAY_MS = 1;
const LONGEST_DELAY_MS = 100;
const SMOOTHING = 0.3;

/**
 * Paces writers to the disk's speed as its share of the cache fills. Room comes back a whole pass at a time, so
 * without this they would run at full speed and then stall.
 */
export class Throttle {
  /** Whether writers are being paced, so that the flusher must keep going. */
  engaged = false;
  private blocksPerMs = 0;
  private dueMs = 0;

  constructor(private readonly clock: Clock) {}

  noteDrained(blocks: number, elapsedMs: number): void {
    const rate = blocks / Math.max(elapsedMs, 0.01);
    this.blocksPerMs = this.blocksPerMs === 0 ? rate : this.blocksPerMs + (rate - this.blocksPerMs) * SMOOTHING;
  }

  /** `fill` is from 0 to 1. Writers get from twice the disk's speed, where pacing begins, down to half of it. */
  noteDirtied(blocks: number, fill: number): void {
    this.engaged = fill > FREE_FILL;
    if (!this.engaged || this.blocksPerMs === 0) return;
    const speed = 2 - (1.5 * (Math.min(fill, 1) - FREE_FILL)) / (1 - FREE_FILL);
    const nowMs = this.clock.nowMs();
    const from = Math.max(this.dueMs, nowMs - SHORTEST_DELAY_MS);
    this.dueMs = Math.min(from + blocks / (this.blocksPerMs * speed), nowMs + LONGEST_DELAY_MS);
  }

  /** How long the next write should wait. */
  get delayMs(): number {
    const delayMs = this.engaged ? this.dueMs - this.clock.nowMs() : 0;
    return delayMs < SHORTEST_DELAY_MS ? 0 : delayMs;
  }
}
