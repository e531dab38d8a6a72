// What the way to a disk costs, judged from the reads that go there anyway.
import type { Clock } from '../os/clock.js';
import { PAGE_BYTES as BLOCK_BYTES } from './loss.js';

/** Below this a trip costs about what the work around it does, so the disk counts as near. */
const FAR_MS = 0.6;
const SAMPLE_COUNT = 16;
/** Fewer slow replies than this may be chance. */
const MIN_SLOW_SAMPLES = 3;
/** Replies this much faster than the slow quarter came from a cache on the way. */
const SLOW_SPREAD = 4;
/** With more than this under way, a read's time tells more of bandwidth than of latency. */
const MAX_SAMPLE_BYTES = 128 * 1024;
/** Of a near disk's reads, one in this many is timed. */
const NEAR_SAMPLING = 8;
const STALL_PROBE_MS = 1;
const MIN_TRIP_BLOCKS = 16;
/** A shorter part of a trip is lost in its jitter. */
const MIN_CARRYING_SHARE = 1 / 4;
const BANDWIDTH_DECAY = 0.98;

export class LinkMeter {
  /** The blocks that could arrive in the time of one round trip, or 0 if the disk is near. It errs on the low side. */
  tripBlocks = 0;
  private latencyMs = 0;
  private bytesPerMs = 0;
  private pendingBytes = 0;
  private deliveredBytes = 0;
  private readonly samplesMs: number[] = [];
  private smallReads = 0;
  private untimed = 0;
  /** When the link last ceased to be idle. */
  private busySinceMs = 0;

  constructor(private readonly clock: Clock) {}

  get pendingBlocks(): number {
    return this.pendingBytes / BLOCK_BYTES;
  }

  /** How long the reads that are under way should take; 0 if the disk is near. */
  get backlogMs(): number {
    return this.tripBlocks === 0 ? 0 : this.latencyMs * (1 + this.pendingBlocks / this.tripBlocks);
  }

  /** A read needed no waiting. */
  noteInstant(): void {
    if (this.wantsTiming()) this.noteLatency(0);
  }

  measure(bytes: number, read: () => Promise<void>): Promise<void> {
    return this.wantsTiming() ? this.time(bytes, read) : read();
  }

  private wantsTiming(): boolean {
    return this.tripBlocks > 0 || this.samplesMs.length < SAMPLE_COUNT || ++this.untimed % NEAR_SAMPLING === 0;
  }

  /** Some callers only ever make large reads, and a latency that is too long is better than none. */
  private tellsLatency(bytes: number): boolean {
    if (this.pendingBytes + bytes > MAX_SAMPLE_BYTES)
      return this.pendingBytes === 0 && this.smallReads < MIN_SLOW_SAMPLES;
    this.smallReads++;
    return true;
  }

  private async time(bytes: number, read: () => Promise<void>): Promise<void> {
    const { clock, deliveredBytes } = this;
    const startMs = clock.nowMs();
    const sampled = this.tellsLatency(bytes);
    let probedMs: number | undefined;
    const probe = sampled ? clock.after(STALL_PROBE_MS, () => (probedMs = clock.nowMs()), true) : undefined;
    if (this.pendingBytes === 0) this.busySinceMs = startMs;
    const { busySinceMs } = this;
    this.pendingBytes += bytes;
    try {
      await read();
    } finally {
      this.pendingBytes -= bytes;
      probe?.cancel();
    }
    const endMs = clock.nowMs();
    const elapsedMs = endMs - startMs;
    // A timer that is late shows that this process was busy, and the reply may have been there all along.
    const waited = probedMs !== undefined && probedMs - startMs - STALL_PROBE_MS < elapsedMs / 2;
    if (sampled && (waited || elapsedMs < FAR_MS)) this.noteLatency(elapsedMs);
    if (elapsedMs < Math.max(this.latencyMs / 2, FAR_MS)) return;
    this.deliveredBytes += bytes;
    // A link that was idle carries nothing for the first round trip.
    const idleMs = Math.max(busySinceMs + this.latencyMs - startMs, 0);
    const carryingMs = Math.max(elapsedMs - idleMs, elapsedMs * MIN_CARRYING_SHARE);
    this.noteRate((this.deliveredBytes - deliveredBytes) / carryingMs, elapsedMs > 2 * this.latencyMs);
  }

  /** The slow replies are the ones that cost, and the quickest of them has waited in no queue. */
  private noteLatency(elapsedMs: number): void {
    if (this.samplesMs.push(elapsedMs) > SAMPLE_COUNT) this.samplesMs.shift();
    if (this.tripBlocks === 0 && elapsedMs < FAR_MS) return;
    const slowestFirst = this.samplesMs.toSorted((a, b) => b - a);
    const slowMs = slowestFirst[Math.max(MIN_SLOW_SAMPLES, slowestFirst.length >> 2) - 1] ?? 0;
    const latencyMs = Math.min(slowMs, ...slowestFirst.filter((sampleMs) => sampleMs >= slowMs / SLOW_SPREAD));
    // The rate so far was that of something nearer.
    if (latencyMs > this.latencyMs * SLOW_SPREAD) this.bytesPerMs = 0;
    this.latencyMs = latencyMs;
    this.update();
  }

  /** A low rate means a narrower link only if reads were queueing for it. */
  private noteRate(bytesPerMs: number, queued: boolean): void {
    this.bytesPerMs = Math.max(bytesPerMs, this.bytesPerMs * (queued ? BANDWIDTH_DECAY : 1));
    this.update();
  }

  private update(): void {
    const blocks = Math.round((this.latencyMs * this.bytesPerMs) / BLOCK_BYTES);
    this.tripBlocks = this.latencyMs < FAR_MS ? 0 : Math.max(MIN_TRIP_BLOCKS, blocks);
  }
}
