// Write-back for one disk. A block stays dirty until a sync that began after its write has succeeded: a failed sync
// may have lost any unsynced write, and only the cache can write it again. Passes write one after another, so two
// versions of a block never race to the disk, but one pass may write while the one before it syncs.
// A zeroed range is treated like a block, and a block that lies over one stays dirty for as long as that does.
import { Backoff } from '../os/backoff.js';
import type { Timer } from '../os/clock.js';
import { toSdbcError, type SdbcError } from '../os/errors.js';
import type { BlockDevice } from '../scsi/block-device.js';
import type { Disk } from '../sd/disk.js';
import type { Arena } from './arena.js';
import type { Slot } from './block-table.js';
import type { DirtySet } from './dirty-set.js';
import { Pass } from './pass.js';
import type { Pins } from './pins.js';
import type { Throttle } from './throttle.js';
import type { Zero } from './zero-set.js';

/** Dirty data is written after a whole tick without a write, or after MAX_AGE_TICKS of steady writing. */
const AGE_TICK_MS = 1000;
const MAX_AGE_TICKS = 5;
const FIRST_RETRY_MS = 100;
const LONGEST_RETRY_MS = 5000;
/** A smaller pass waits for the sync before it, so that everyone who arrives meanwhile shares the next one. */
const OVERLAP_BLOCKS = 256;

interface Waiter {
  readonly ticket: number;
  readonly resolve: () => void;
  readonly reject: (error: SdbcError) => void;
  error?: SdbcError;
}

export class Flusher {
  progress = 0;
  /** Everything up to this ticket must be written now. */
  private dueTicket = 0;
  private ageTicks = 0;
  private finishedMs = 0;
  private waiters: Waiter[] = [];
  private readonly exclusiveJobs: (() => Promise<void>)[] = [];
  private running = false;
  private stopped = false;
  private timer: Timer | undefined;
  /** Whether the timer is for a retry or for ageing. */
  private retrying = false;
  private readonly backoff = new Backoff(FIRST_RETRY_MS, LONGEST_RETRY_MS);

  constructor(
    private readonly arena: Arena,
    private readonly disk: Disk,
    private readonly device: BlockDevice,
    private readonly dirty: DirtySet,
    private readonly pins: Pins,
    private readonly throttle: Throttle,
  ) {}

  /** Call after every commit. */
  nudge(): void {
    if (this.stopped) return;
    if (!this.dirty.isEmpty && (!this.timer || this.retrying !== (this.pins.failure !== undefined))) this.schedule();
    if (!this.running && (this.hasWork() || this.exclusiveJobs.length + this.waiters.length > 0)) void this.run();
  }

  /** Everything that is dirty now is to be written without delay. */
  hasten(): void {
    this.dueTicket = this.dirty.lastTicket;
  }

  /** Resolves when everything that is dirty now is durable. */
  flush(): Promise<void> {
    if (this.dirty.isEmpty) return Promise.resolve();
    return new Promise((resolve, reject) => {
      this.dueTicket = this.dirty.lastTicket;
      this.waiters.push({ ticket: this.dueTicket, resolve, reject });
      this.nudge();
    });
  }

  /** Runs a job while no pass is under way, and so while nothing on the disk is unsynced. */
  exclusively(job: () => void | Promise<void>): Promise<void> {
    return new Promise((resolve, reject) => {
      this.exclusiveJobs.push(() => Promise.resolve().then(job).then(resolve, reject));
      this.nudge();
    });
  }

  stop(error: SdbcError): void {
    this.stopped = true;
    this.timer?.cancel();
    for (const waiter of this.waiters.splice(0)) waiter.reject(error);
  }

  private hasWork(): boolean {
    if (this.dirty.queue.length === 0 && this.dirty.zeros.ticket === Infinity) return false;
    return this.dirty.takenTicket < this.dueTicket || (this.isPressed() && !this.pins.failure);
  }

  private isPressed(): boolean {
    return this.arena.space.pressed || this.throttle.engaged || this.dirty.zeros.isPressed;
  }

  private schedule(): void {
    this.timer?.cancel();
    this.retrying = this.pins.failure !== undefined;
    const { commits } = this.dirty;
    const tick = (): void => {
      this.timer = undefined;
      if (!this.retrying) {
        const isDue = commits === this.dirty.commits || ++this.ageTicks >= MAX_AGE_TICKS;
        if (isDue) [this.dueTicket, this.ageTicks] = [this.dirty.lastTicket, 0];
      } else if (!this.running) {
        this.dueTicket = this.dirty.lastTicket;
        this.backoff.next();
      }
      this.nudge();
    };
    // A process may end while its disk stays broken, but not before sound data is written.
    this.timer = this.disk.node.clock.after(this.retrying ? this.backoff.delayMs : AGE_TICK_MS, tick, this.retrying);
  }

  private async run(): Promise<void> {
    this.running = true;
    // Whoever else is about to write or to ask for a flush in this tick gets into the same pass.
    await Promise.resolve();
    let syncing: Promise<SdbcError | undefined> | undefined;
    while (!this.stopped) {
      if (syncing && !this.mayOverlap()) {
        await syncing;
        syncing = undefined;
      }
      if (!syncing && this.exclusiveJobs.length > 0) await this.exclusiveJobs.shift()?.();
      if (this.stopped) break;
      if (this.hasWork()) {
        const pass = new Pass(this.arena, this.disk, this.dirty);
        await pass.write(this.device, !syncing, () => this.progress++);
        this.arena.space.wake();
        syncing = this.finish(pass, await syncing);
      } else if (this.exclusiveJobs.length === 0) {
        break;
      }
    }
    this.running = false;
    this.answer(this.dirty.takenTicket);
  }

  private mayOverlap(): boolean {
    return this.exclusiveJobs.length === 0 && this.dirty.queue.length >= OVERLAP_BLOCKS && this.hasWork();
  }

  /**
   * Syncs a pass and settles its slots. `lost` is the failure of the sync that ran beside its writes, which may have
   * swallowed them. Resolves to the failure of its own sync.
   */
  private async finish(pass: Pass, lost: SdbcError | undefined): Promise<SdbcError | undefined> {
    let syncError: SdbcError | undefined;
    if (!lost && !pass.forced && !pass.hung && !pass.isAllRefused && !this.stopped) {
      syncError = await this.device.sync().then(() => void this.progress++, toSdbcError);
    }
    if (this.stopped) return syncError;

    const error = this.settle(pass, lost ?? syncError);
    const nowMs = this.disk.node.clock.nowMs();
    // A smaller pass says more about the disk's latency than about its speed.
    if (!error && pass.isFull && pass.zeros.length === 0)
      this.throttle.noteDrained(pass.slots.length, nowMs - Math.max(pass.beganMs, this.finishedMs));
    this.finishedMs = nowMs;
    if (!this.pins.failure) this.backoff.reset();
    this.answer(pass.coveredTicket);
    this.nudge();
    this.arena.space.wake();
    return syncError;
  }

  /** Cleans what a pass has made durable, and pins the rest. Returns the reason for that, if there is any. */
  private settle(pass: Pass, syncError: SdbcError | undefined): SdbcError | undefined {
    const { dirty } = this;
    const allFailed = syncError !== undefined || pass.hung;
    const isRefused = (part: Slot | Zero): boolean => allFailed || pass.refused.has(part);
    const { lastTicket } = dirty;
    const failedZeros = pass.zeros.filter(isRefused);
    dirty.zeros.giveBack(pass.zeros, failedZeros, failedZeros.length > 0 ? ++dirty.lastTicket : Infinity);

    const durable: Slot[] = [];
    const failedBlocks: number[] = [];
    pass.slots.forEach((slot, index) => {
      const isUnchanged = dirty.isStillIn(slot, pass.number);
      // A range that is still beneath it has been refused, and will be sent again.
      if (isRefused(slot) || (isUnchanged && dirty.liesOverZeros(slot))) {
        failedBlocks.push(pass.blocks[index]);
        if (isUnchanged) dirty.enqueue(slot);
      } else if (isUnchanged) {
        durable.push(slot);
      }
    });
    const error = syncError ?? pass.error ?? (failedBlocks.length > 0 ? this.pins.refusal : undefined);
    // The rest gets its turn at once, so that what is pinned is exactly what the disk refuses.
    if (error && !this.pins.failure) this.dueTicket = lastTicket;
    if (error) this.fail(failedBlocks, failedZeros, error);
    this.pins.clean(
      durable,
      pass.zeros.filter((zero) => !isRefused(zero)),
    );
    return error;
  }

  private fail(blocks: readonly number[], zeros: readonly Zero[], error: SdbcError): void {
    // Once the disk has stopped answering, each further pass would cost a whole timeout.
    const hung = error.code === 'ETIMEDOUT';
    const waiters = hung ? this.waiters.splice(0) : [...this.waiters];
    if (hung) this.dueTicket = 0;
    if (hung) this.pins.pinAll(error);
    else this.pins.pin(blocks, zeros, error);
    for (const waiter of waiters) waiter.error = this.pins.failure;
    if (hung) waiters.forEach(settle);
  }

  private answer(coveredTicket: number): void {
    while (this.waiters.length > 0 && this.waiters[0].ticket <= coveredTicket) settle(this.waiters.shift() as Waiter);
  }
}

function settle({ error, resolve, reject }: Waiter): void {
  if (error) reject(error);
  else resolve();
}
