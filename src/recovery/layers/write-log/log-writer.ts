// Appends records to a log's file, and makes them and checkpoints durable. See format.ts.
//
// No call rejects. After the file's first failure it is broken: nothing more is written to it, and records that were not
// durable by then keep their bytes in memory.
import { SdbcError, toSdbcError } from '../../../os/errors.js';
import type { LocalFile } from '../../../os/local-files.js';
import type { Segments } from '../../../scsi/block-device.js';
import { forEachConcurrently } from '../../../sd/transfers.js';
import {
  CHECKPOINT_BYTES,
  encodeCheckpoint,
  encodeRecord,
  endOf,
  MAX_DATA_BYTES,
  nextPage,
  PAGE_BYTES,
  RECORD_HEADER_BYTES,
  type Checkpoint,
  type LogRecord,
} from './format.js';
import { Ring } from './ring.js';

/** The file grows by this much at a time, since a sync that changes no metadata costs far less. */
const GROWTH_BYTES = 2 ** 20;
const FULL_RECORD_BYTES = RECORD_HEADER_BYTES + MAX_DATA_BYTES;
/** A kill can then leave a gap, as a power cut can. The log ends there, and nothing behind it was acknowledged. */
const CONCURRENT_WRITES = 8;

/** Runs a job for all who have asked since it last began, one run at a time. */
class Batched {
  private last: Promise<void> = Promise.resolve();
  private next: Promise<void> | undefined;

  constructor(private readonly job: () => Promise<void>) {}

  run(): Promise<void> {
    return (this.next ??= this.last =
      this.last.then(() => {
        this.next = undefined;
        return this.job();
      }));
  }
}

export class LogWriter {
  readonly ring: Ring;
  failure: SdbcError | undefined;
  /** The end of the last record. */
  head: number;
  /** All before this is durable in the file. */
  synced: number;
  /** As the last durable checkpoint has it. */
  storedTail: number;
  private epoch: number;
  private link: number;
  private nextPosition: number;
  private filledTo: number;
  private readonly writerId = Math.floor(Math.random() * 2 ** 32);
  private unwritten: LogRecord[] = [];
  private unsynced: LogRecord[] = [];
  /** The memory of the last sync's full records. For a stream, fresh memory costs more than the copy into it. */
  private spare: Buffer[] = [];
  private readonly writing = new Batched(() => this.attempt(() => this.writeRecords()));
  private readonly syncing = new Batched(() => this.attempt(() => this.syncRecords()));
  private readonly storing = new Batched(() => this.attempt(() => this.storeCheckpoint()));

  /** `last` is the last of the records that the file holds after its tail. They count as durable after a `commit`. */
  constructor(
    file: LocalFile,
    private checkpoint: Checkpoint,
    last: LogRecord | undefined,
    private readonly fingerprint: () => Buffer,
    private readonly onChange: () => void,
  ) {
    this.ring = new Ring(file, checkpoint.ringBytes);
    this.storedTail = checkpoint.tail;
    this.synced = Math.max(checkpoint.tail, checkpoint.synced);
    this.head = last ? endOf(last) : checkpoint.tail;
    this.epoch = (last?.epoch ?? 0) + 1;
    this.link = last?.link ?? checkpoint.tailLink;
    this.filledTo = this.nextPosition = nextPage(this.head);
  }

  /** Whether a record of this size would leave the tail's page alone, also once it has been padded. */
  fits(recordBytes: number): boolean {
    const tailPage = this.storedTail - (this.storedTail % PAGE_BYTES);
    return nextPage(this.nextPosition + recordBytes) - tailPage <= this.ring.sizeBytes;
  }

  /** There must be room. Without `data` it is of zeros. */
  append(fba: number, lengthFbas: number, data: Segments | undefined): LogRecord {
    const { nextPosition: position, synced, epoch, link: previousLink } = this;
    const fields = { position, synced, epoch, fba, lengthFbas, previousLink };
    const record = encodeRecord(this.checkpoint.id, this.writerId, fields, data, this.allocate);
    this.head = this.nextPosition = endOf(record);
    this.link = record.link;
    if (this.failure) return record;
    this.unwritten.push(record);
    this.unsynced.push(record);
    return record;
  }

  /** Resolves when all that has been appended is in the file, where it outlives a kill. */
  write(): Promise<void> {
    return this.writing.run();
  }

  /** Resolves when it is durable. */
  commit(): Promise<void> {
    return this.syncing.run();
  }

  /** Makes the fingerprint durable, and with `drained`, that this record and all before it are on the image. */
  store(drained?: LogRecord): Promise<void> {
    if (drained) this.checkpoint = { ...this.checkpoint, tail: endOf(drained), tailLink: drained.link };
    return this.storing.run();
  }

  private readonly allocate = (lengthBytes: number): Buffer =>
    (lengthBytes === FULL_RECORD_BYTES && this.spare.pop()) || Buffer.allocUnsafe(lengthBytes);

  private async writeRecords(): Promise<void> {
    const groups: LogRecord[][] = [];
    for (const record of this.unwritten.splice(0)) {
      const last = groups.at(-1);
      if (last && endOf(record) - last[0].position <= MAX_DATA_BYTES) last.push(record);
      else groups.push([record]);
    }
    await forEachConcurrently(groups, CONCURRENT_WRITES, (group) => this.writeTogether(group, groups.length === 1));
  }

  /** Only small writes gain from growing ahead. */
  private writeTogether(records: readonly LogRecord[], growsAhead: boolean): Promise<void> {
    const start = records[0].position;
    let end = endOf(records[records.length - 1]);
    if (growsAhead && end > this.filledTo && end < this.ring.sizeBytes) {
      end = this.filledTo = Math.min(nextPage(end + GROWTH_BYTES), this.ring.sizeBytes);
    }
    if (end - start === records[0].bytes?.length) return this.ring.write(start, records[0].bytes);
    const bytes = Buffer.alloc(end - start);
    for (const record of records) record.bytes?.copy(bytes, record.position - start);
    return this.ring.write(start, bytes);
  }

  private async syncRecords(): Promise<void> {
    const { head } = this;
    const records = this.unsynced.splice(0);
    this.epoch++;
    this.nextPosition = nextPage(head);
    await this.write();
    if (this.failure) return;
    await this.ring.file.sync();
    if (!this.ring.file.isLinked()) throw new SdbcError('ENOENT', 'it has been deleted');
    this.synced = head;
    this.spare = records.flatMap(({ bytes }) => (bytes?.length === FULL_RECORD_BYTES ? [bytes] : []));
    for (const record of records) record.bytes = undefined;
  }

  private async storeCheckpoint(): Promise<void> {
    const number = this.checkpoint.number + 1;
    const checkpoint = { ...this.checkpoint, number, synced: this.synced, fingerprint: this.fingerprint() };
    this.checkpoint = checkpoint;
    await this.ring.file.write((number % 2) * CHECKPOINT_BYTES, encodeCheckpoint(checkpoint));
    await this.commit();
    if (!this.failure) this.storedTail = checkpoint.tail;
  }

  private async attempt(job: () => Promise<void>): Promise<void> {
    if (this.failure) return;
    await job().catch((error) => (this.failure ??= toSdbcError(error)));
    this.onChange();
  }
}
