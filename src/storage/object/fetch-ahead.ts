// qemu reads an image a cluster at a time, and a request for each would leave a long link idle. So requests are widened to
// what the link makes cheap, and a run of them is read ahead of. Raw images need none of this: the cache sees their reads.
import type { Clock } from '../../os/clock.js';
import { KIB, MIB } from '../../os/size.js';
import type { Segments } from '../../scsi/block-device.js';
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
/** A run that fills a request is read ahead of, by at most this many times its length. */
const GROWTH = 2;

interface Chunk {
  readonly data: Buffer;
  /** Absent once it has arrived. */
  arrival: Promise<void> | undefined;
  /** The reads that are waiting to copy from it. */
  readers: number;
  /** How many chunks in a row, up to this one, have been fetched. */
  readonly run: number;
}

export class FetchAhead {
  /** Least recently used first. */
  private readonly chunks = new Map<number, Chunk>();
  /** Of evicted chunks. V8 answers a flow of new buffers with full collections. */
  private readonly spareMemory: Buffer[] = [];
  private readonly meter: LinkMeter;

  constructor(
    private readonly fetch: Fetch,
    private readonly sizeBytes: number,
    clock: Clock,
  ) {
    this.meter = new LinkMeter(clock);
  }

  readonly read: Fetch = async (offsetBytes, into) => {
    const [first, end] = chunksAround(offsetBytes, into);
    const width = this.requestChunks;
    if (!this.use(first, end)) this.start(first - (first % width), Math.ceil(end / width) * width);
    const chunks = Array.from({ length: end - first }, (_, at) => this.chunks.get(first + at) as Chunk);
    for (const chunk of chunks) chunk.readers++;
    this.follow(end);
    try {
      await Promise.all(chunks.map(({ arrival }) => arrival ?? Promise.resolve()));
      copyFrom(chunks, offsetBytes, into);
    } finally {
      for (const chunk of chunks) chunk.readers--;
    }
  };

  /** Only what has arrived. */
  readNow(offsetBytes: number, into: Segments): boolean {
    const [first, end] = chunksAround(offsetBytes, into);
    const chunks = this.use(first, end);
    if (!chunks || chunks.some(({ arrival }) => arrival !== undefined)) return false;
    copyFrom(chunks, offsetBytes, into);
    this.follow(end);
    return true;
  }

  /** Starts to fetch a range that is about to be read. */
  expect(fromBytes: number, toBytes: number): void {
    this.start(Math.ceil(fromBytes / CHUNK_BYTES), Math.ceil(toBytes / CHUNK_BYTES));
  }

  private get tripChunks(): number {
    return Math.max(MIN_REQUEST_CHUNKS, (this.meter.tripBlocks * PAGE_BYTES) / CHUNK_BYTES);
  }

  /** A power of two, so that requests of different times do not cut one another up. */
  private get requestChunks(): number {
    return Math.min(MAX_REQUEST_CHUNKS, 2 ** Math.floor(Math.log2(this.tripChunks)));
  }

  /** Nothing if one is missing. */
  private use(first: number, end: number): Chunk[] | undefined {
    const found: Chunk[] = [];
    for (let index = first; index < end; index++) {
      const chunk = this.chunks.get(index);
      if (!chunk) continue;
      this.chunks.delete(index);
      this.chunks.set(index, chunk);
      found.push(chunk);
    }
    return found.length === end - first ? found : undefined;
  }

  /** Reads ahead of a read that has ended before this chunk, and makes room. */
  private follow(end: number): void {
    const width = this.requestChunks;
    const run = this.chunks.get(end - 1)?.run ?? 0;
    const ahead = Math.min(run * GROWTH, MAX_AHEAD_TRIPS * this.tripChunks, MAX_AHEAD_CHUNKS);
    if (run >= width && this.meter.pendingBlocks * PAGE_BYTES < MAX_AHEAD_CHUNKS * CHUNK_BYTES) {
      this.start(end, Math.ceil((end + ahead) / width) * width);
    }
    for (const [index, { data, arrival, readers }] of this.chunks) {
      if (this.chunks.size <= MAX_CHUNKS) break;
      this.chunks.delete(index);
      if (!arrival && readers === 0 && data.length === CHUNK_BYTES) this.spareMemory.push(data);
    }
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
  }

  private request(first: number, count: number): void {
    const offsetBytes = first * CHUNK_BYTES;
    const lengthBytes = Math.min(count * CHUNK_BYTES, this.sizeBytes - offsetBytes);
    // A buffer for each chunk, or one that is used often would keep all of its request's memory.
    const parts = Array.from({ length: count }, (_, at) =>
      (this.spareMemory.pop() ?? Buffer.allocUnsafeSlow(CHUNK_BYTES)).subarray(0, lengthBytes - at * CHUNK_BYTES),
    );
    const arrival = this.meter.measure(lengthBytes, () => this.fetch(offsetBytes, parts));
    const run = this.chunks.get(first - 1)?.run ?? 0;
    const chunks = parts.map((data, at): Chunk => ({ data, arrival, readers: 0, run: run + at + 1 }));
    chunks.forEach((chunk, at) => this.chunks.set(first + at, chunk));
    arrival.then(
      () => chunks.forEach((chunk) => (chunk.arrival = undefined)),
      () => chunks.forEach((chunk, at) => this.chunks.get(first + at) === chunk && this.chunks.delete(first + at)),
    );
  }
}

function chunksAround(offsetBytes: number, into: Segments): [first: number, end: number] {
  return [Math.floor(offsetBytes / CHUNK_BYTES), Math.ceil((offsetBytes + lengthOf(into)) / CHUNK_BYTES)];
}

function copyFrom(chunks: readonly Chunk[], offsetBytes: number, into: Segments): void {
  const cursor = new SegmentCursor(into);
  chunks.forEach(({ data }, at) => {
    const part = at === 0 ? data.subarray(offsetBytes % CHUNK_BYTES) : data;
    scatter(part, cursor.take(part.length));
  });
}
