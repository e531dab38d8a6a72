// A disk whose writes are durable once they are in a log on a local disk.
//
// A log is made for the first write, and retired when it has been empty for a while. Where none can be had, writes go
// through to the image. The two ways never mix: a write goes through only after the last log is retired, and a log is
// made only when every write that went through has been synced.
import type { Timer } from '../../../os/clock.js';
import { messageOf, quote, type SdbcError } from '../../../os/errors.js';
import { FBA_BYTES, type Extent, type Segments } from '../../../scsi/block-device.js';
import { ForwardingDevice } from '../../../scsi/forwarding-device.js';
import { lengthOf, scatter, SegmentCursor } from '../../../scsi/segments.js';
import { allParts } from '../../../scsi/transfers.js';
import type { Backlog } from '../../../sd/backlog.js';
import type { LayerContext } from '../layer.js';
import type { Piece } from './latest.js';
import type { LogPlaces } from './places.js';
import { WriteLog } from './write-log.js';

/** How long an empty log stays, and how long writes go through before a log is tried again. */
const REST_MS = 10_000;

export class LoggedDevice extends ForwardingDevice implements Backlog {
  progress = 0;
  private log: WriteLog | undefined;
  /** While a log is being made or retired, writes wait. */
  private changing: Promise<void> | undefined;
  private underWay = 0;
  private writesBegun = 0;
  /** Counts of writes that went through without being durable. */
  private throughBegun = 0;
  private throughEnded = 0;
  private throughSynced = 0;
  private nextTryMs = 0;
  private hasWarned = false;
  private resting: Timer | undefined;
  private isStopped = false;

  constructor(
    private readonly context: LayerContext,
    private readonly places: LogPlaces,
  ) {
    super(context.beneath);
  }

  get failure(): SdbcError | undefined {
    return this.log?.failure;
  }

  get path(): string | undefined {
    return this.log?.name.path;
  }

  /** `earlier` is the log of an earlier server of this mount, which may instead have left unsynced writes on the image. */
  begin(earlier: WriteLog | undefined): void {
    if (earlier) this.adopt(earlier);
    else if (this.context.disk.life.resumption?.hasUnsyncedWrites) this.throughBegun = this.throughEnded = 1;
  }

  override async read(fba: number, data: Segments): Promise<void> {
    const { log } = this;
    const endFba = fba + lengthOf(data) / FBA_BYTES;
    const pieces = log?.latest.within(fba, endFba) ?? [];
    if (!log || pieces.length === 0) return this.beneath.read(fba, data);
    const cursor = new SegmentCursor(data);
    const parts: Promise<void>[] = [];
    let at = fba;
    for (const piece of pieces) {
      if (at < piece.fba) parts.push(this.beneath.read(at, cursor.take((piece.fba - at) * FBA_BYTES)));
      parts.push(this.readPiece(log, piece, cursor.take((piece.endFba - piece.fba) * FBA_BYTES)));
      at = piece.endFba;
    }
    if (at < endFba) parts.push(this.beneath.read(at, cursor.take(Infinity)));
    await allParts(parts);
  }

  override readNow(fba: number, data: Segments): boolean {
    return !this.log?.latest.overlaps(fba, lengthOf(data) / FBA_BYTES) && super.readNow(fba, data);
  }

  override write(fba: number, data: Segments, durable: boolean): Promise<void> {
    const through = (): Promise<void> => this.beneath.write(fba, data, durable);
    return this.change(durable, through, (log) => log.append(fba, lengthOf(data) / FBA_BYTES, data));
  }

  override zero(fba: number, lengthFbas: number): Promise<void> {
    const through = (): Promise<void> => this.beneath.zero(fba, lengthFbas);
    return this.change(false, through, (log) => log.append(fba, lengthFbas, undefined));
  }

  override async sync(): Promise<void> {
    if (this.log) return this.log.sync();
    const covered = this.throughEnded;
    if (this.throughSynced === this.throughBegun) return;
    await this.beneath.sync();
    this.throughSynced = Math.max(this.throughSynced, covered);
  }

  override async extentAt(fba: number): Promise<Extent> {
    const piece = this.log?.latest.from(fba);
    if (piece && piece.fba <= fba) return { mapped: piece.record.sums !== undefined, lengthFbas: piece.endFba - fba };
    const { mapped, lengthFbas } = await this.beneath.extentAt(fba);
    return { mapped, lengthFbas: Math.min(lengthFbas, (piece?.fba ?? Infinity) - fba) };
  }

  /** No write is under way beside it. */
  override async grow(sizeBytes: number): Promise<void> {
    while (this.changing || this.log) await this.endLog();
    await this.beneath.grow(sizeBytes);
  }

  async drain(): Promise<void> {
    await this.log?.drain();
  }

  async stop(): Promise<void> {
    this.isStopped = true;
    this.resting?.cancel();
    this.log?.stop();
    await this.changing?.catch(() => {});
    this.log?.stop();
  }

  async closeLog(): Promise<void> {
    const { log } = this;
    this.log = undefined;
    // If that fails, the next attach finds it empty.
    if (log?.isEmpty) await log.retire().catch(() => {});
    await log?.close();
  }

  private async readPiece(log: WriteLog, piece: Piece, into: Segments): Promise<void> {
    if (!piece.record.sums) return into.forEach((segment) => segment.fill(0));
    const data = await log.read(piece);
    if (data) scatter(data, into);
    else await this.beneath.read(piece.fba, into);
  }

  private async change(
    durable: boolean,
    through: () => Promise<void>,
    append: (log: WriteLog) => Promise<void>,
  ): Promise<void> {
    for (let step; (step = this.changing ?? this.preparation());) await step;
    if (this.isStopped) throw this.context.disk.notAttached();
    const { log } = this;
    this.underWay++;
    this.writesBegun++;
    if (!log && !durable) this.throughBegun++;
    try {
      await (log ? append(log) : through());
      if (durable) await log?.sync();
    } finally {
      this.underWay--;
      if (!log && !durable) this.throughEnded++;
    }
  }

  /** Begins what must happen before the next write, if anything. */
  private preparation(): Promise<void> | undefined {
    // A broken log passes on what comes while other writes are in it.
    if (this.isStopped || this.underWay > 0) return undefined;
    if (this.log) return this.log.fileFailure && this.endLog();
    const mayLog = this.throughSynced === this.throughBegun && this.context.disk.node.clock.nowMs() >= this.nextTryMs;
    return mayLog ? this.exclusively(() => this.makeLog()) : undefined;
  }

  private exclusively(job: () => Promise<void>): Promise<void> {
    return (this.changing ??= job().finally(() => (this.changing = undefined)));
  }

  private async makeLog(): Promise<void> {
    const { context, places } = this;
    const { info, node } = context.disk;
    let log: WriteLog | undefined;
    try {
      const image = { identity: info.identity, location: info.location, mountpoint: node.mountpoint };
      const { name, file, checkpoint } = await places.create(image, node.clock.wallMs());
      log = new WriteLog(context, places, { name, file, content: { checkpoint, records: [], isDamaged: false } });
      await log.start();
      if (log.fileFailure) throw log.fileFailure;
      await places.mark(name);
    } catch (error) {
      log?.stop();
      await log?.retire().catch(() => {});
      await log?.close();
      return this.goThrough(error);
    }
    this.hasWarned = false;
    this.adopt(log);
    await node.recordState?.();
  }

  private adopt(log: WriteLog): void {
    this.log = log;
    log.onProgress = () => this.progress++;
    this.watchForRest();
  }

  private endLog(): Promise<void> {
    return this.exclusively(async () => {
      const { log } = this;
      if (!log) return;
      await log.drain();
      const { fileFailure } = log;
      await log.retire();
      this.log = undefined;
      this.resting?.cancel();
      log.stop();
      await log.close();
      if (fileFailure) this.goThrough(fileFailure);
      void this.context.disk.node.recordState?.();
    });
  }

  private watchForRest(): void {
    const { writesBegun } = this;
    const check = (): void => {
      const isAtRest = this.log?.isEmpty && this.underWay === 0 && this.writesBegun === writesBegun;
      this.watchForRest();
      if (isAtRest) this.endLog().catch(() => {});
    };
    this.resting = this.isStopped ? undefined : this.context.disk.node.clock.after(REST_MS, check, true);
  }

  private goThrough(cause: unknown): void {
    const { disk, options } = this.context;
    this.nextTryMs = disk.node.clock.nowMs() + REST_MS;
    if (this.hasWarned) return;
    this.hasWarned = true;
    const what = `the write log in ${quote(options.cacheDir?.path ?? '')} has failed (${messageOf(cause)})`;
    options.reporter.warn(`${what}, so fsync waits for ${disk.label} until it works again`);
  }
}
