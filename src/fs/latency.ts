// How long the requests of a disk file take, from their arrival in the server until their answer is ready.

/** So a percentile, which is its bucket's upper bound, is at most 19% too high. */
const BUCKETS_PER_DOUBLING = 4;
/** From 1 µs to 268 s. The last also takes whatever is slower. */
const BUCKETS = 28 * BUCKETS_PER_DOUBLING + 1;
/** A prime, so that it does not fall in step with a workload. */
const HITS_PER_SAMPLE = 13;
const UNTIMED = -1;

const BOUNDS_US = Array.from({ length: BUCKETS }, (_, bucket) =>
  Number((2 ** (bucket / BUCKETS_PER_DOUBLING)).toFixed(2)),
);

/** The buckets that are not empty, fastest first. */
export type Buckets = (readonly [upToUs: number, count: number])[];

export function countOf(buckets: Buckets): number {
  return buckets.reduce((sum, [, count]) => sum + count, 0);
}

/** The time within which this fraction of the requests ended; 0 if there were none. */
export function percentileUs(buckets: Buckets, fraction: number): number {
  let left = Math.ceil(countOf(buckets) * fraction);
  return buckets.find(([, count]) => (left -= count) <= 0)?.[0] ?? 0;
}

/** Counts are exact. To keep the clock off most hits, each counts as taking what the last timed one took. */
export class Histogram {
  private readonly counts = new Float64Array(BUCKETS);
  totalMs = 0;
  private hitsUntilSample = 0;
  private hitBucket = 0;
  private hitMs = 0;

  /** What to give `endHit`, if the request turns out to be one. */
  beginHit(): number {
    return this.hitsUntilSample === 0 ? performance.now() : UNTIMED;
  }

  endHit(startMs: number): void {
    if (startMs !== UNTIMED) {
      this.hitMs = performance.now() - startMs;
      this.hitBucket = bucketOf(this.hitMs);
      this.hitsUntilSample = HITS_PER_SAMPLE;
    }
    this.hitsUntilSample--;
    this.counts[this.hitBucket]++;
    this.totalMs += this.hitMs;
  }

  recordSince(startMs: number): void {
    const elapsedMs = performance.now() - startMs;
    this.counts[bucketOf(elapsedMs)]++;
    this.totalMs += elapsedMs;
  }

  add(other: Histogram): void {
    for (let bucket = 0; bucket < BUCKETS; bucket++) this.counts[bucket] += other.counts[bucket];
    this.totalMs += other.totalMs;
  }

  reset(): void {
    this.counts.fill(0);
    this.totalMs = this.hitsUntilSample = 0;
  }

  buckets(): Buckets {
    const buckets: Buckets = [];
    for (let bucket = 0; bucket < BUCKETS; bucket++) {
      if (this.counts[bucket] > 0) buckets.push([BOUNDS_US[bucket], this.counts[bucket]]);
    }
    return buckets;
  }
}

function bucketOf(elapsedMs: number): number {
  return Math.min(Math.max(Math.ceil(BUCKETS_PER_DOUBLING * Math.log2(elapsedMs * 1000)), 0), BUCKETS - 1);
}

/** The keys that a `stats` file has beyond those of the `sd` layer. */
export type RequestStats = Record<`${'read' | 'write'}${'Requests' | 'P50Us' | 'P99Us' | 'P999Us'}`, number>;

export class Latency {
  readonly read = new Histogram();
  readonly write = new Histogram();
  /** When counting began. A reader that finds it changed knows that the counters started again. */
  sinceMs = Date.now();

  add(other: Latency): this {
    this.read.add(other.read);
    this.write.add(other.write);
    return this;
  }

  reset(): void {
    this.read.reset();
    this.write.reset();
    this.sinceMs = Date.now();
  }

  stats(): RequestStats {
    const [reads, writes] = [this.read.buckets(), this.write.buckets()];
    return {
      readRequests: countOf(reads),
      writeRequests: countOf(writes),
      readP50Us: percentileUs(reads, 0.5),
      readP99Us: percentileUs(reads, 0.99),
      readP999Us: percentileUs(reads, 0.999),
      writeP50Us: percentileUs(writes, 0.5),
      writeP99Us: percentileUs(writes, 0.99),
      writeP999Us: percentileUs(writes, 0.999),
    };
  }
}
