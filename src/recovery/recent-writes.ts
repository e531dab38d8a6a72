// Samples of the sectors that we have made durable on a server. One that shows each connection a fresh view loses them,
// and the witness blocks would tell only if a write had happened to fall on one.
//
// A sample's checksums come from the data as it is written, so it counts from the moment that its write is durable. While
// its sector is being written again, the old and the new content are both right.
import { crc32 } from 'node:zlib';
import { SAMPLE_COUNT, type Entry, type SectorSample } from '../cache/store/entry.js';
import { FBA_BYTES, type BlockDevice, type Segments } from '../scsi/block-device.js';
import { SegmentCursor } from '../scsi/segments.js';
import { BLOCK_BYTES, BLOCK_FBAS } from '../sd/blocks.js';
import type { BlockReader } from '../storage/storage.js';

const NONE = 0;
const BLANK = crc32(new Uint8Array(FBA_BYTES));
const SAMPLES_PER_WRITE = 8;
const SAMPLES_PER_SYNC = SAMPLE_COUNT / 4;

export interface SampledWrite {
  /** The counts as it began. */
  readonly failures: number;
  readonly reconnections: number;
  hasEnded: boolean;
}

interface Sample extends SectorSample {
  durable: number;
  next: number;
  /** The write of `next`. One that an earlier server began is not known, and never counts as durable. */
  write?: SampledWrite;
}

export class RecentWrites {
  /** Oldest first. Those in `waiting` have never been durable. */
  private settled: Sample[] = [];
  private waiting: Sample[] = [];
  private readonly entries = new Set<Entry>();
  private failures = 0;
  private reconnections = 0;
  private hasWritten = false;

  constructor(private readonly device: BlockDevice) {}

  /** With `isTrue`, the entry's samples hold for the image as it was attached; otherwise they are overwritten. */
  add(entry: Entry, isTrue: boolean): void {
    if (isTrue && !this.hasWritten && this.settled.length === 0) this.settled = entry.readSamples();
    this.entries.add(entry);
    this.publish();
  }

  remove(entry: Entry): void {
    this.entries.delete(entry);
  }

  /** Before a write of `data`, or of zeros. */
  beginWrite(fba: number, lengthFbas: number, data: Segments | undefined): SampledWrite {
    const write = { failures: this.failures, reconnections: this.reconnections, hasEnded: false };
    const checksumAt = (at: number): number => (data ? checksumOfSector(data, at - fba) : BLANK);
    const isTouched = (sample: Sample): boolean => sample.fba >= fba && sample.fba < fba + lengthFbas;
    const touched = this.settled.filter(isTouched);
    for (const sample of touched) {
      const next = checksumAt(sample.fba);
      // There is no room for a third content that may be there.
      if (sample.next !== NONE && sample.next !== next) sample.durable = NONE;
      Object.assign(sample, { next, write });
    }
    if (touched.length > 0) this.publish();

    const wholeFbas = Math.min(lengthFbas, Math.floor(this.device.sizeBytes / FBA_BYTES) - fba);
    const fresh = spread(fba, wholeFbas)
      .filter((at) => !touched.some((sample) => sample.fba === at))
      .map((at) => ({ fba: at, durable: NONE, next: checksumAt(at), write }));
    this.waiting = [...this.waiting.filter((sample) => !isTouched(sample)), ...fresh];
    thinOut(this.waiting, SAMPLES_PER_SYNC);
    this.hasWritten = true;
    return write;
  }

  /** After a write that has succeeded. Returns as `settle`. */
  endWrite(write: SampledWrite, isDurable: boolean): boolean {
    write.hasEnded = true;
    return isDurable && this.settle(new Set([write]));
  }

  /** Before a sync. Call what it returns if that succeeds. */
  beginSync(): () => boolean {
    const ended = [...this.settled, ...this.waiting].flatMap(({ write }) => (write?.hasEnded ? [write] : []));
    return () => this.settle(new Set(ended));
  }

  /** What is not durable yet may have been dropped. */
  noteFailure(): void {
    this.failures++;
  }

  /** For a new connection, before any write is sent on it. */
  areLostOn(read: BlockReader): Promise<boolean> {
    this.reconnections++;
    const reads = new Map<number, Promise<Uint8Array>>();
    const readSector = async (fba: number): Promise<Uint8Array> => {
      const block = Math.floor(fba / BLOCK_FBAS);
      if (!reads.has(block)) reads.set(block, readBlock(read, block));
      return (await reads.get(block)!).subarray((fba % BLOCK_FBAS) * FBA_BYTES);
    };
    return findLost(this.settled, readSector).then((lost) => lost.length > 0);
  }

  /** Beside other writes, whose sectors prove nothing. */
  async areLostNow(): Promise<boolean> {
    const writes = new Map(this.settled.map((sample) => [sample, sample.write]));
    const lost = await findLost(this.settled, sectorReaderOf(this.device));
    return lost.some((sample) => this.settled.includes(sample) && sample.write === writes.get(sample));
  }

  /** True if one of these writes may have gone to an earlier connection, and was no sample yet when that was checked. */
  private settle(writes: ReadonlySet<SampledWrite>): boolean {
    const isDue = ({ write, next }: Sample): boolean =>
      next !== NONE && write?.failures === this.failures && writes.has(write);
    const due = [...this.settled, ...this.waiting].filter(isDue);
    if (due.length === 0) return false;
    this.settled = [...this.settled.filter((sample) => !isDue(sample)), ...due];
    this.waiting = this.waiting.filter((sample) => !isDue(sample));
    for (const sample of due) Object.assign(sample, { durable: sample.next, next: NONE });
    thinOut(this.settled, SAMPLE_COUNT);
    this.publish();
    return due.some(({ write }) => write?.reconnections !== this.reconnections);
  }

  private publish(): void {
    for (const entry of this.entries) entry.writeSamples(this.settled);
  }
}

/** Holds an entry's samples against an image that nobody is writing. */
export function checkSamples(entry: Entry, device: BlockDevice): Promise<'agree' | 'differ' | 'unreadable'> {
  return findLost(entry.readSamples(), sectorReaderOf(device)).then(
    (lost) => (lost.length > 0 ? 'differ' : 'agree'),
    () => 'unreadable',
  );
}

async function findLost(
  samples: readonly Sample[],
  readSector: (fba: number) => Promise<Uint8Array>,
): Promise<Sample[]> {
  const check = async (sample: Sample): Promise<Sample[]> => {
    const { fba, durable, next } = sample;
    const found = checksumOfSector([await readSector(fba)], 0);
    return found === durable || found === next ? [] : [sample];
  };
  return (await Promise.all(samples.filter(({ durable }) => durable !== NONE).map(check))).flat();
}

function sectorReaderOf(device: BlockDevice): (fba: number) => Promise<Uint8Array> {
  return async (fba) => {
    const sector = new Uint8Array(FBA_BYTES);
    await device.read(fba, [sector]);
    return sector;
  };
}

async function readBlock(read: BlockReader, block: number): Promise<Uint8Array> {
  const data = new Uint8Array(BLOCK_BYTES);
  await read(block, data);
  return data;
}

function checksumOfSector(data: Segments, index: number): number {
  const cursor = new SegmentCursor(data);
  cursor.skip(index * FBA_BYTES);
  return cursor.take(FBA_BYTES).reduce((sum, part) => crc32(part, sum), 0) || 1;
}

/** The first sector, the last, and others between. */
function spread(fba: number, lengthFbas: number): number[] {
  const count = Math.min(lengthFbas, SAMPLES_PER_WRITE);
  return Array.from({ length: count }, (_, index) => fba + Math.floor((index * (lengthFbas - 1)) / (count - 1 || 1)));
}

/**
 * Keeps the earliest and the latest, so that a long run of writes that change nothing cannot push out all that would
 * show a loss. Zeros are the likeliest to change nothing, and get a quarter of the room.
 */
function thinOut(samples: Sample[], room: number): void {
  const isBlank = ({ durable, next }: Sample): boolean => (durable || next) === BLANK;
  for (let blanks = samples.filter(isBlank).length; samples.length > room; blanks--) {
    samples.splice(blanks > room / 4 ? samples.findIndex(isBlank) : room / 4, 1);
  }
}
