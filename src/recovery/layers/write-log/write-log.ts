// One log, from its first record until it is retired: what it holds, and its draining to the image.
//
// The image gets only records that are durable in the log, so that recovery knows of every write that it may find there.
// If the file breaks, those go first; then the log is retired, so that nothing can replay it; and then the rest follow
// from memory, while their writers wait.
import type { Entry } from '../../../cache/store/entry.js';
import { Backoff } from '../../../os/backoff.js';
import type { Timer } from '../../../os/clock.js';
import { quote, SdbcError, toSdbcError } from '../../../os/errors.js';
import type { LocalFile } from '../../../os/local-files.js';
import { FBA_BYTES, type Segments } from '../../../scsi/block-device.js';
import { SegmentCursor } from '../../../scsi/segments.js';
import { LastingFingerprint } from '../lasting-fingerprint.js';
import type { LayerContext } from '../layer.js';
import { writeEpoch } from './epoch.js';
import { endOf, MAX_DATA_BYTES, RECORD_HEADER_BYTES, type LogRecord } from './format.js';
import { Latest, type Piece } from './latest.js';
import type { LogPlaces, LogName } from './places.js';
import type { LogContent } from './scan.js';
import { LogWriter } from './log-writer.js';

const FIRST_RETRY_MS = 100;
const LONGEST_RETRY_MS = 5000;
/** These two bound a log's memory. */
const MAX_RECORDS = 65536;
const MAX_UNSYNCED_BYTES = 16 * 2 ** 20;
/** A burst of writes has the machine to itself for this long, and those that nobody syncs wait no longer. */
const AGE_MS = 1000;

export interface OpenLog {
  readonly name: LogName;
  readonly file: LocalFile;
  readonly content: LogContent;
  /** Its stored fingerprint, if the image has been found to match it. */
  readonly entry?: Entry;
}

export function bytesIn(records: readonly LogRecord[]): number {
  return records.reduce((sum, { lengthFbas }) => sum + lengthFbas * FBA_BYTES, 0);
}

export class WriteLog {
  readonly name: LogName;
  readonly latest: Latest;
  /** The image's last refusal, until it takes an epoch again. */
  failure: SdbcError | undefined;
  /** Hears of each change that the image takes, with the bytes of an epoch once that is durable. */
  onProgress: (bytes: number) => void = () => {};
  private records: LogRecord[];
  private readonly writer: LogWriter;
  private readonly fingerprint: LastingFingerprint;
  private readonly backoff = new Backoff(FIRST_RETRY_MS, LONGEST_RETRY_MS);
  /** All before this is durable on the image. */
  private drainedTo: number;
  /** All before this is an earlier owner's, who may have called it durable. */
  private readonly inheritedTo: number;
  private stage: 'judged' | 'started' | 'stopped' = 'judged';
  private isDraining = false;
  private isBurstYoung = false;
  private retiring: Promise<void> | undefined;
  private isRetired = false;
  private retry: Timer | undefined;
  private ageing: Timer | undefined;
  private waiters: { isMet(): boolean; resolve(): void; reject(error: SdbcError): void }[] = [];

  constructor(
    private readonly context: LayerContext,
    private readonly places: LogPlaces,
    { name, file, content: { checkpoint, records }, entry }: OpenLog,
  ) {
    const { keeper, disk } = context;
    this.name = name;
    this.records = records;
    this.latest = new Latest(records);
    this.drainedTo = checkpoint.tail;
    this.fingerprint = new LastingFingerprint(keeper, disk.node.clock, () => this.writer.store(), entry);
    this.writer = new LogWriter(
      file,
      checkpoint,
      records.at(-1),
      () => this.fingerprint.bytes(),
      () => this.advance(),
    );
    this.inheritedTo = this.writer.head;
    disk.stats.loggedBytes += bytesIn(records);
  }

  get isEmpty(): boolean {
    return this.records.length === 0;
  }

  get pendingBytes(): number {
    return bytesIn(this.records);
  }

  /** Why its file takes no more. */
  get fileFailure(): SdbcError | undefined {
    return this.writer.failure;
  }

  /** Makes what it holds durable, with the image's fingerprint, and begins to drain. */
  async start(): Promise<void> {
    // The last checkpoint may not be durable yet, and the next takes the place of the one that is.
    if (!this.isEmpty) await this.writer.commit();
    await this.writer.store();
    if (this.stage === 'judged') this.stage = 'started';
    this.advance();
  }

  /** Resolves when the change outlives a kill. Without `data` it is of zeros. */
  async append(fba: number, lengthFbas: number, data: Segments | undefined): Promise<void> {
    const { writer } = this;
    const cursor = data && new SegmentCursor(data);
    const mostFbas = data ? Math.floor(Math.min(MAX_DATA_BYTES, writer.ring.sizeBytes / 8) / FBA_BYTES) : Infinity;
    for (let at = fba, end = fba + lengthFbas; at < end; at += mostFbas) {
      const length = Math.min(mostFbas, end - at);
      const dataBytes = data ? length * FBA_BYTES : 0;
      while (!this.hasRoomFor(dataBytes)) {
        void writer.commit();
        await this.until(() => this.hasRoomFor(dataBytes));
      }
      this.isBurstYoung ||= this.isEmpty && !this.ageing;
      const record = writer.append(at, length, cursor?.take(dataBytes));
      this.records.push(record);
      this.latest.add(record);
      this.context.disk.stats.loggedBytes += length * FBA_BYTES;
    }
    this.ageing ??= this.context.disk.node.clock.after(AGE_MS, () => {
      this.ageing = undefined;
      this.isBurstYoung = false;
      this.advance();
      if (writer.synced < writer.head) void writer.commit();
    });
    await writer.write();
    if (writer.failure) await this.drain();
  }

  /** Resolves when all that has been appended is durable, here or on the image. */
  async sync(): Promise<void> {
    const { writer } = this;
    if (writer.synced < writer.head) await writer.commit();
    if (writer.failure) await this.drain();
  }

  /** Resolves when all that has been appended is durable on the image. */
  async drain(): Promise<void> {
    const { head, synced } = this.writer;
    if (synced < head) await this.writer.commit();
    await this.until(() => this.isEmpty || this.drainedTo >= head);
  }

  /** Undefined if the record has left the log meanwhile, so that the image has its data. */
  async read({ record, fba, endFba }: Piece): Promise<Uint8Array | undefined> {
    let problem = 'a record fails its checksum';
    const data = await this.writer.ring.dataOf(record, fba, endFba - fba).catch((error: Error) => {
      problem = error.message;
      return undefined;
    });
    if (data || record.position < this.drainedTo) return data;
    throw new SdbcError('EIO', `the write log ${quote(this.name.path)} cannot be read: ${problem}`);
  }

  /** From now on the image may take newer data. All that the file holds durably must be on the image, or given up. */
  retire(): Promise<void> {
    return (this.retiring ??= this.places.retire(this.name).then(
      () => void (this.isRetired = true),
      (error) => {
        this.retiring = undefined;
        // It may count as retired all the same.
        this.writer.failure ??= toSdbcError(error);
        throw error;
      },
    ));
  }

  /** It sends the image nothing more. */
  stop(): void {
    if (this.stage === 'started') this.stage = 'stopped';
    this.fingerprint.end();
    this.retry?.cancel();
    this.ageing?.cancel();
    this.rejectWaiters(this.context.disk.notAttached());
  }

  /** After `stop`. A log that is not retired stays for the next attach. */
  async close(): Promise<void> {
    if (this.stage === 'stopped' && !this.isRetired) await this.writer.store();
    this.fingerprint.drop();
    this.context.disk.stats.loggedBytes -= bytesIn(this.records);
    await this.writer.ring.file.close().catch(() => {});
  }

  private hasRoomFor(dataBytes: number): boolean {
    const { writer } = this;
    if (writer.failure) return this.isEmpty || writer.head - this.drainedTo < MAX_UNSYNCED_BYTES;
    const isBounded = this.records.length < MAX_RECORDS && writer.head - writer.synced < MAX_UNSYNCED_BYTES;
    return isBounded && writer.fits(RECORD_HEADER_BYTES + dataBytes);
  }

  /** Rejects if the image refuses an epoch first. */
  private until(isMet: () => boolean): Promise<void> {
    if (isMet()) return Promise.resolve();
    if (this.stage === 'stopped') return Promise.reject(this.context.disk.notAttached());
    return new Promise((resolve, reject) => {
      this.waiters.push({ isMet, resolve, reject });
      this.retry?.cancel();
      this.retry = undefined;
      this.isBurstYoung = false;
      this.advance();
    });
  }

  private advance(): void {
    this.waiters = this.waiters.filter((waiter) => !waiter.isMet() || waiter.resolve());
    const [first] = this.records;
    const isDue = first && (endOf(first) <= this.writer.synced || this.writer.failure);
    const { head, ring } = this.writer;
    if (this.isBurstYoung && this.waiters.length === 0 && head - this.drainedTo < ring.sizeBytes / 4) return;
    if (!isDue || this.isDraining || this.retry || this.stage !== 'started') return;
    this.isDraining = true;
    void this.drainEpoch()
      .catch((error) => this.fail(toSdbcError(error)))
      .finally(() => {
        this.isDraining = false;
        this.advance();
      });
  }

  private async drainEpoch(): Promise<void> {
    const { disk, beneath } = this.context;
    const [first] = this.records;
    if (endOf(first) > Math.max(this.writer.synced, this.inheritedTo)) await this.retire();
    const count = this.records.findIndex(({ epoch }) => epoch !== first.epoch);
    const records = this.records.slice(0, count < 0 ? undefined : count);
    await writeEpoch(records, beneath, {
      dataOf: (piece) => this.read(piece) as Promise<Uint8Array>,
      around: (change) => this.fingerprint.around(() => this.changeImage(change)),
    });
    if (this.stage !== 'started') return;
    const last = records[records.length - 1];
    await this.writer.store(last);
    if (this.stage !== 'started') return;
    this.drainedTo = endOf(last);
    this.records = this.records.slice(records.length);
    this.latest.dropBefore(this.drainedTo);
    disk.stats.loggedBytes -= bytesIn(records);
    this.backoff.reset();
    const hadFailed = this.failure !== undefined;
    this.failure = undefined;
    if (hadFailed && disk.state === 'attached') disk.node.events.emit({ event: 'recovered', cd: disk.cd });
    this.onProgress(bytesIn(records));
  }

  private async changeImage(change: () => Promise<void>): Promise<void> {
    const { disk } = this.context;
    if (this.stage !== 'started') throw disk.notAttached();
    if (disk.lastingFailure?.code === 'ESTALE') throw disk.lastingFailure;
    await change();
    this.onProgress(0);
  }

  private fail(cause: SdbcError): void {
    const { disk } = this.context;
    if (this.stage !== 'started') return;
    const wasSound = disk.state === 'attached';
    // Not the cause itself, which may say that its caller's memory is still in use.
    const error = new SdbcError(cause.code, `the write log cannot be written to ${disk.label}: ${cause.message}`);
    this.failure = error;
    if (wasSound) disk.node.events.emit({ event: 'failed', cd: disk.cd, error });
    const retry = (): void => {
      this.retry = undefined;
      this.advance();
    };
    this.retry = disk.node.clock.after(this.backoff.next(), retry, true);
    this.rejectWaiters(error);
  }

  private rejectWaiters(error: SdbcError): void {
    for (const waiter of this.waiters.splice(0)) waiter.reject(error);
  }
}
