// qemu reads an image a cluster at a time, and a request for each would leave a long link idle. So requests are widened to
// what the link makes cheap, and a run of them is read ahead of. Raw images need none of this: the cache sees their reads.
import type { Clock } from '../../os/clock.js';
import { KIB, MIB } from '../../os/size.js';
import { lengthOf, scatter, SegmentCursor } from '../../scsi/segments.js';
import type { Fetch } from '../cache-dir/chunk-store.js';
import { LinkMeter } from '../link-meter.js';
import { PAGE_BYTES } from '../loss.js';

const CHUNK_BYTES = 64 * KIB;
const MAX_CHUNKS = (32 * MIB) / CHUNK_BYTES;
const MAX_REQUEST_CHUNKS = MIB / CHUNK_BYTES;
const MIN_REQUEST_CHUNKS = 2;
const MAX_AHEAD_CHUNKS = MAX_CHUNKS / 4;
const MAX_AHEAD_TRIPS = 4;

interface Chunk {
  readonly data: Promise<Buffer>;
  /** How many chunks in a row, up to this one, have been fetched. */
  readonly run: number;
}

export class FetchAhead {
  /** Least recently used first. */
  private readonly chunks = new Map<number, Chunk>();
  private readonly meter: LinkMeter;

  constructor(
    private readonly fetch: Fetch,
    private readonly sizeBytes: number,
    clock: Clock,
  ) {
    this.meter = new LinkMeter(clock);
  }

  readonly read: Fetch = async (offsetBytes, into) => {
    const first = Math.floor(offsetBytes / CHUNK_BYTES);
    const end = Math.ceil((offsetBytes + lengthOf(into)) / CHUNK_BYTES);
    const width = this.requestChunks;
    const aligned = (index: number, round: (value: number) => number): number => round(index / width) * width;
    const wanted = Array.from({ length: end - first }, (_, at) => first + at);
    for (const index of wanted) this.use(index);
    if (wanted.some((index) => !this.chunks.has(index)))
      this.start(aligned(first, Math.floor), aligned(end, Math.ceil));
    const chunks = wanted.map((index) => this.chunks.get(index) as Chunk);

    const ahead = Math.min(chunks[chunks.length - 1].run / 2, MAX_AHEAD_TRIPS * this.tripChunks, MAX_AHEAD_CHUNKS);
    if (ahead >= width && this.meter.pendingBlocks * PAGE_BYTES < MAX_AHEAD_CHUNKS * CHUNK_BYTES) {
      this.start(end, aligned(end + ahead, Math.ceil));
    }
    const cursor = new SegmentCursor(into);
    (await Promise.all(chunks.map(({ data }) => data))).forEach((data, at) => {
      const part = at === 0 ? data.subarray(offsetBytes % CHUNK_BYTES) : data;
      scatter(part, cursor.take(part.length));
    });
  };

  private get tripChunks(): number {
    return Math.max(MIN_REQUEST_CHUNKS, (this.meter.tripBlocks * PAGE_BYTES) / CHUNK_BYTES);
  }

  /** A power of two, so that requests of different times do not cut one another up. */
  private get requestChunks(): number {
    return Math.min(MAX_REQUEST_CHUNKS, 2 ** Math.floor(Math.log2(this.tripChunks)));
  }

  private use(index: number): void {
    const chunk = this.chunks.get(index);
    if (!chunk) return;
    this.chunks.delete(index);
    this.chunks.set(index, chunk);
  }

  /** Asks for those that are missing. */
  private start(from: number, to: number): void {
    const end = Math.min(to, Math.ceil(this.sizeBytes / CHUNK_BYTES));
    for (let first = from; first < end;) {
      let count = 0;
      while (first + count < end && count < MAX_REQUEST_CHUNKS && !this.chunks.has(first + count)) count++;
      if (count > 0) this.request(first, count);
      first += Math.max(count, 1);
    }
    for (const index of this.chunks.keys()) {
      if (this.chunks.size <= MAX_CHUNKS) break;
      this.chunks.delete(index);
    }
  }

  private request(first: number, count: number): void {
    const offsetBytes = first * CHUNK_BYTES;
    const lengthBytes = Math.min(count * CHUNK_BYTES, this.sizeBytes - offsetBytes);
    // A buffer for each chunk, or one that is used often would keep all of its request's memory.
    const parts = Array.from({ length: count }, (_, at) =>
      Buffer.allocUnsafeSlow(Math.min(CHUNK_BYTES, lengthBytes - at * CHUNK_BYTES)),
    );
    const fetched = this.meter.measure(lengthBytes, () => this.fetch(offsetBytes, parts));
    const run = this.chunks.get(first - 1)?.run ?? 0;
    parts.forEach((part, at) => {
      const chunk = { data: fetched.then(() => part), run: run + at + 1 };
      this.chunks.set(first + at, chunk);
      chunk.data.catch(() => this.chunks.get(first + at) === chunk && this.chunks.delete(first + at));
    });
  }
}
