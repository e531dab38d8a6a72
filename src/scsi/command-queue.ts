// The disk driver's commands from submission to outcome: queue depth, retries, sense data and timeouts.
import type { Clock, Timer } from '../os/clock.js';
import { SdbcError, toSdbcError, type ErrnoCode } from '../os/errors.js';
import { AbandonedTransfer, FBA_BYTES, type Segments } from './block-device.js';
import { changesBlocks, commandFor, encodeCommand, flushes, type Command } from './cdb.js';
import { Status, type Packet } from './packet.js';
import type { ScsiDevice } from './scsi-device.js';
import { lengthOf, NO_DATA } from './segments.js';
import { MAX_SENSE_BYTES, parseSense, Sense, SenseKey } from './sense.js';
import { Reset, Tran } from './transport.js';

const MAX_TICK_MS = 1000;
const MIN_TICKS_IN_TIMEOUT = 8;
const IMMEDIATE_RETRIES = 3;
const RETRY_DELAY_MS = 10;
const REQUEST_SENSE = commandFor('request-sense');

/** What the capabilities decide. */
export interface QueuePolicy {
  readonly depth: number;
  readonly autoSense: boolean;
  readonly queueFullRetries: number;
  readonly queueFullIntervalMs: number;
}

class Job {
  startedTick = 0;
  retries = 0;
  queueFulls = 0;
  /** How many steps of recovery it has had since it timed out. */
  recoverySteps = 0;
  /** Set while REQUEST SENSE runs in its place. */
  sense: Buffer | undefined;
  /** Set once it is abandoned. */
  release: (() => void) | undefined;

  constructor(
    readonly command: Command,
    readonly data: Segments,
    readonly submittedTick: number,
    readonly resolve: () => void,
    readonly reject: (error: SdbcError) => void,
  ) {}
}

export class CommandQueue {
  policy: QueuePolicy = { depth: 1, autoSense: false, queueFullRetries: 0, queueFullIntervalMs: 0 };

  private waiting: Job[] = [];
  /** What the adapter has, abandoned commands included. */
  private readonly active = new Map<Packet, Job>();
  private readonly abandoned = new Set<Job>();
  private pumping = false;
  private readonly pauses = new Set<Timer>();
  private resets = 0;
  private onDrained: (() => void) | undefined;

  // Time is counted in the watchdog's ticks: no command reads the clock, and a suspended machine times nothing out.
  private readonly tickMs: number;
  private readonly timeoutTicks: number;
  private watchdog: Timer | undefined;
  private tick = 0;
  private progressTick = 0;
  private recoveredTick = 0;

  constructor(
    private readonly device: ScsiDevice,
    private readonly clock: Clock,
    private readonly timeoutMs: number,
    /** Acknowledged writes may have been lost, and no caller is being told. */
    private readonly onSilentLoss: (error: SdbcError) => void,
  ) {
    this.tickMs = Math.min(MAX_TICK_MS, timeoutMs / MIN_TICKS_IN_TIMEOUT);
    this.timeoutTicks = Math.ceil(timeoutMs / this.tickMs);
  }

  run(command: Command, data: Segments = NO_DATA): Promise<void> {
    return new Promise((resolve, reject) => {
      if (this.onDrained) return reject(this.failure('ENXIO', command, 'the disk is closed'));
      this.waiting.push(new Job(command, data, this.tick, resolve, reject));
      this.pump();
      if (this.active.size > 0 || this.waiting.length > 0) this.watch();
    });
  }

  /** A read that the adapter can do without waiting, if none is queued before it. False says nothing about the disk. */
  readNow(command: Command, data: Segments): boolean {
    if (this.onDrained || this.waiting.length > 0 || !this.mayStart || !this.device.readsNow) return false;
    const packet = this.device.allocPacket(data);
    if (!packet) return false;
    packet.cdbBytes = encodeCommand(command, lengthOf(data), packet.cdb);
    const done = this.device.readNow(packet);
    this.device.freePacket(packet);
    if (done) this.progressTick = this.tick;
    return done;
  }

  /** Runs a command that asks for data. What the disk does not send reads as zeros. */
  async ask(command: Command, lengthBytes: number): Promise<Buffer> {
    const reply = Buffer.alloc(lengthBytes);
    await this.run(command, [reply]);
    return reply;
  }

  /** Throws if an abandoned command could still land on top of this one. */
  checkQuarantine(command: Command): void {
    const regrows = command.operation === 'grow' && [...this.abandoned].some((job) => job.command.operation === 'grow');
    if (regrows || (changesBlocks(command) && this.mayStillChange(command.lba, command.blocks))) {
      throw this.failure('ETIMEDOUT', command, 'the storage still hangs on an earlier write there');
    }
  }

  mayStillChange(lba: number, blocks: number): boolean {
    for (const { command: late } of this.abandoned) {
      if (changesBlocks(late) && late.lba < lba + blocks && lba < late.lba + late.blocks) return true;
    }
    return false;
  }

  /** Starts no command until the adapter has recovered. Undefined if the reset itself times out. */
  async reset(level: Reset): Promise<boolean | undefined> {
    this.resets++;
    try {
      const done = await this.within(this.timeoutMs, this.device.reset(level));
      if (done) this.awaitResetRecovery();
      return done;
    } finally {
      this.resets--;
      this.pump();
    }
  }

  awaitResetRecovery(): void {
    const delayMs = this.device.dip.properties.get('scsi-reset-delay') ?? 0;
    this.recoveredTick = this.tick + Math.ceil(delayMs / this.tickMs);
    this.pause(delayMs);
  }

  /**
   * Fails what has not started, gives the rest one tick to end, and abandons what is left. Then it resolves with
   * whether the adapter has given everything back; `drained` resolves once it has.
   */
  async close(): Promise<{ isDrained: boolean; drained: Promise<void> }> {
    const drained = new Promise<void>((resolve) => (this.onDrained = resolve));
    for (const timer of [this.watchdog, ...this.pauses]) timer?.cancel();
    for (const job of this.waiting.splice(0)) job.reject(this.failure('ENXIO', job.command, 'the disk is closed'));
    if (this.active.size > 0) this.abort();
    if (this.active.size > this.abandoned.size) await this.within(this.tickMs, drained);
    for (const job of this.active.values()) this.abandon(job, 'ENXIO', 'the disk is closed');
    if (this.active.size === 0) this.onDrained?.();
    return { isDrained: this.active.size === 0, drained };
  }

  /** Undefined if `work` takes longer. */
  private within<Result>(limitMs: number, work: Promise<Result>): Promise<Result | undefined> {
    return new Promise((resolve, reject) => {
      const timer = this.clock.after(limitMs, () => resolve(undefined));
      work.finally(() => timer.cancel()).then(resolve, reject);
    });
  }

  private get mayStart(): boolean {
    return this.active.size < this.policy.depth && this.pauses.size + this.resets === 0;
  }

  private pump(): void {
    // An adapter may end a packet inside `start`, which comes back here.
    if (this.pumping) return;
    this.pumping = true;
    while (this.waiting.length > 0 && this.mayStart) this.start(this.waiting.shift()!);
    this.pumping = false;
  }

  private start(job: Job): void {
    let packet: Packet | undefined;
    try {
      if (this.abandoned.size > 0) this.checkQuarantine(job.command);
      packet = this.device.allocPacket(job.sense ? [job.sense] : job.data);
      if (!packet) return this.retry(job, RETRY_DELAY_MS);
      packet.cdbBytes = encodeCommand(job.sense ? REQUEST_SENSE : job.command, lengthOf(packet.data), packet.cdb);
      packet.autoSense = this.policy.autoSense;
      packet.onEnd = this.onEnd;
      job.startedTick = this.tick;
      this.active.set(packet, job);
      const result = this.device.transport(packet);
      if (result === Tran.ACCEPT) return;
      if (result === Tran.BUSY) this.retry(job, RETRY_DELAY_MS);
      else job.reject(this.failure(result === Tran.BADPKT ? 'EINVAL' : 'EIO', job.command, 'the adapter refused it'));
    } catch (error) {
      job.reject(toSdbcError(error));
    }
    if (packet && this.active.delete(packet)) this.device.freePacket(packet);
  }

  private readonly onEnd = (packet: Packet): void => {
    const job = this.active.get(packet);
    if (!job) return;
    const { reason, status, residualBytes, senseBytes } = packet;
    const sense = senseBytes > 0 ? Buffer.from(packet.scb.subarray(0, senseBytes)) : undefined;
    this.active.delete(packet);
    this.device.freePacket(packet);

    const stopped = reason === 'aborted' || reason === 'reset';
    const good = reason === 'complete' && status === Status.GOOD;
    if (job.release) this.endAbandoned(job, !job.sense && (good || stopped), sense);
    else if (job.sense) this.interpret(job, good ? job.sense : Buffer.alloc(0));
    else if (good) this.succeed(job, residualBytes);
    else if (stopped) this.retry(job, 0);
    else if (reason === 'no-target') this.fail(job, 'ENXIO', 'the target does not answer');
    else if (reason === 'transport-error') this.fail(job, 'EIO', 'the transport failed');
    else this.handleStatus(job, status, sense);

    if (this.active.size === 0) this.onDrained?.();
    this.pump();
  };

  private succeed(job: Job, residualBytes: number): void {
    if (residualBytes > 0 && job.command.blocks > 0) return this.fail(job, 'EIO', 'the transfer was cut short');
    this.progressTick = this.tick;
    job.resolve();
  }

  private fail(job: Job, code: ErrnoCode, why: string): void {
    job.reject(this.failure(code, job.command, why));
  }

  private handleStatus(job: Job, status: number, sense: Buffer | undefined): void {
    if (status === Status.CHECK_CONDITION) {
      if (sense) return this.interpret(job, sense);
      // At once, since the next command would clear the sense data.
      job.sense = Buffer.alloc(MAX_SENSE_BYTES);
      this.start(job);
    } else if (status === Status.QUEUE_FULL) {
      if (job.queueFulls++ < this.policy.queueFullRetries) this.retry(job, this.policy.queueFullIntervalMs);
      else this.fail(job, 'EBUSY', "the disk's queue stayed full; raise qfull-retries");
    } else if (status === Status.BUSY) {
      this.retry(job, RETRY_DELAY_MS);
    } else {
      this.fail(job, 'EIO', `the disk gave status ${status}`);
    }
  }

  /** Only a command that was never carried out is retried: a second flush could hide what the first had lost. */
  private interpret(job: Job, sense: Buffer): void {
    job.sense = undefined;
    const error = parseSense(sense, this.describe(job.command));
    if (error.reportsLoss) this.onSilentLoss(error);
    if (error.deferred || error.key === SenseKey.UNIT_ATTENTION) return this.retry(job, 0);
    if (error.condition === Sense.BECOMING_READY) return this.retry(job, RETRY_DELAY_MS);
    if (error.key === SenseKey.RECOVERED_ERROR) return this.succeed(job, 0);
    this.progressTick = this.tick;
    job.reject(error);
  }

  private retry(job: Job, delayMs: number): void {
    if (this.onDrained) return this.fail(job, 'ENXIO', 'the disk is closed');
    if (job.recoverySteps > 0) return this.fail(job, 'ETIMEDOUT', this.silence());
    // A job that keeps bouncing while others make progress would otherwise never be found stalled.
    if (job.retries > IMMEDIATE_RETRIES && this.isOverdue(job.submittedTick + this.timeoutTicks, this.recoveredTick)) {
      return this.fail(job, 'ETIMEDOUT', 'the disk keeps turning it away');
    }
    this.waiting.unshift(job);
    this.pause(++job.retries > IMMEDIATE_RETRIES && job.queueFulls === 0 ? RETRY_DELAY_MS : delayMs);
    this.watch();
  }

  private pause(delayMs: number): void {
    if (delayMs === 0 || this.onDrained) return;
    const timer = this.clock.after(delayMs, () => {
      this.pauses.delete(timer);
      this.pump();
    });
    this.pauses.add(timer);
  }

  private watch(): void {
    this.watchdog ??= this.clock.after(this.tickMs, () => this.onTick());
  }

  private isOverdue(...sinceTicks: number[]): boolean {
    return this.tick - Math.max(...sinceTicks) > this.timeoutTicks;
  }

  private onTick(): void {
    this.watchdog = undefined;
    this.tick++;
    // Waiting one's turn on a slow disk is no failure; waiting on a disk that finishes nothing is.
    this.waiting = this.waiting.filter((job) => {
      const stalled = this.isOverdue(job.submittedTick, this.progressTick, this.recoveredTick);
      if (stalled) this.fail(job, 'ETIMEDOUT', this.silence());
      return !stalled;
    });
    this.recover();
    if (this.waiting.length > 0 || this.active.size > this.abandoned.size) this.watch();
  }

  /** Takes each command that has timed out one step further: abort, LUN reset, target reset, abandon. */
  private recover(): void {
    const overdue = [...this.active].filter(([, job]) => !job.release && this.isOverdue(job.startedTick));
    const resets = new Set<Reset>();
    for (const [, job] of overdue) job.recoverySteps++;
    for (const [packet, job] of overdue) {
      if (this.active.get(packet) !== job) continue;
      if (job.recoverySteps === 1) this.abort(packet);
      else if (job.recoverySteps === 2) resets.add(Reset.LUN);
      else if (job.recoverySteps === 3) resets.add(Reset.TARGET);
      else this.abandon(job, 'ETIMEDOUT', this.silence());
    }
    // Whether a step worked shows in whether the packet comes back.
    for (const level of resets) this.reset(level).catch(() => false);
  }

  private abort(packet?: Packet): void {
    try {
      this.device.abort(packet);
    } catch {
      // As with an abort that fails, the packet stays with the adapter.
    }
  }

  private abandon(job: Job, code: ErrnoCode, why: string): void {
    if (job.release) return;
    const released = new Promise<void>((resolve) => (job.release = resolve));
    this.abandoned.add(job);
    job.reject(new AbandonedTransfer(code, this.failure(code, job.command, why).message, released));
  }

  private endAbandoned(job: Job, harmless: boolean, sense: Buffer | undefined): void {
    const error = sense && parseSense(sense, this.describe(job.command));
    // The resets that tried to free it often leave it a unit attention, which means that it never ran.
    const flushFailed = flushes(job.command) && !harmless && error?.key !== SenseKey.UNIT_ATTENTION;
    if (flushFailed || error?.reportsLoss) this.onSilentLoss(error ?? this.failure('EIO', job.command, this.silence()));
    this.abandoned.delete(job);
    job.release?.();
  }

  private silence(): string {
    return `the storage gave no answer in ${this.timeoutMs} ms`;
  }

  private describe({ operation, lba, blocks }: Command): string {
    return blocks > 0 ? `${operation} at FBA ${lba * (this.device.blockBytes / FBA_BYTES)}` : operation;
  }

  private failure(code: ErrnoCode, command: Command, why: string): SdbcError {
    return new SdbcError(code, `${this.describe(command)} failed with ${code}: ${why}`);
  }
}
