// Reads what a log's file holds.
import type { LocalFile } from '../../../os/local-files.js';
import {
  decodeCheckpoints,
  decodeRecord,
  endOf,
  nextPage,
  RECORD_HEADER_BYTES,
  RECORD_MAGIC,
  RING_AT,
  type Checkpoint,
  type LogRecord,
} from './format.js';
import { Ring } from './ring.js';

const SEARCH_BYTES = 2 ** 20;

export interface LogContent {
  readonly checkpoint: Checkpoint;
  /** In order. After damage, all that are intact. */
  readonly records: LogRecord[];
  /** Whether something that was durable is missing. */
  readonly isDamaged: boolean;
}

/** Throws UnreadableStore. */
export async function readCheckpoint(file: LocalFile): Promise<Checkpoint> {
  const start = Buffer.alloc(RING_AT);
  await file.read(0, start);
  return decodeCheckpoints(start);
}

/** Without `isThorough` it does not search the rest of the file for signs of damage, which only a checkpoint then shows. */
export async function scanLog(file: LocalFile, isThorough: boolean): Promise<LogContent> {
  const checkpoint = await readCheckpoint(file);
  const ring = new Ring(file, checkpoint.ringBytes);
  const records = await readChain(ring, checkpoint);
  const end = records.length > 0 ? endOf(records[records.length - 1]) : checkpoint.tail;
  const strays = isThorough || checkpoint.synced > end ? await headersFrom(ring, checkpoint, end) : [];
  const isDamaged = [checkpoint, ...strays].some(({ synced }) => synced > end);
  if (isDamaged) for (const stray of strays) if (await isIntact(ring, stray)) records.push(stray);
  return { checkpoint, records, isDamaged };
}

async function readChain(ring: Ring, { id, tail, tailLink }: Checkpoint): Promise<LogRecord[]> {
  const records: LogRecord[] = [];
  const recordAt = async (position: number): Promise<LogRecord | undefined> => {
    const record = decodeRecord(id, await ring.read(position, RECORD_HEADER_BYTES));
    const follows = record?.position === position && record.previousLink === (records.at(-1)?.link ?? tailLink);
    return follows && (await isIntact(ring, record)) ? record : undefined;
  };
  for (let position = tail; ;) {
    const record = (await recordAt(position)) ?? (await recordAt(nextPage(position)));
    if (!record) return records;
    records.push(record);
    position = endOf(record);
  }
}

async function isIntact(ring: Ring, record: LogRecord): Promise<boolean> {
  return !record.sums || (await ring.dataOf(record, record.fba, record.lengthFbas)) !== undefined;
}

/** Every header in the file from this position on, in order. */
async function headersFrom(ring: Ring, { id }: Checkpoint, position: number): Promise<LogRecord[]> {
  const headers: LogRecord[] = [];
  const bytes = Buffer.alloc(Math.min(SEARCH_BYTES, ring.sizeBytes));
  const magic = Buffer.from(RECORD_MAGIC).readUInt32LE();
  for (let offset = 0, length = bytes.length; length === bytes.length && offset < ring.sizeBytes; offset += length) {
    length = await ring.file.read(RING_AT + offset, bytes);
    for (let at = 0; at + RECORD_HEADER_BYTES <= length; at += RECORD_HEADER_BYTES) {
      const record = bytes.readUInt32LE(at) === magic ? decodeRecord(id, bytes.subarray(at)) : undefined;
      // A guest may have copied the log onto its disk.
      if (record && record.position >= position && record.position % ring.sizeBytes === offset + at)
        headers.push(record);
    }
  }
  return headers.sort((a, b) => a.position - b.position);
}
