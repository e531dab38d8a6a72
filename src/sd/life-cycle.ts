// A disk's life cycle, and the one gate at which calls wait for it.
//
//   phase      a call       next
//   detached   fails        attaching, closed
//   attaching  waits        attached, or detached if that fails
//   resuming   waits        attached, or detached if it is given up
//   attached   goes on      detaching
//   detaching  waits        detached, or attached if the disk cannot be flushed
//   closed     fails
//
// A disk is resuming from the start of a server whose predecessor had it attached, through any number of attempts.
// Descriptors makes every change of phase.
import type { Clock, Timer } from '../os/clock.js';
import { SdbcError } from '../os/errors.js';
import type { DiskState } from './interface.js';

export type Phase = 'detached' | 'attaching' | 'resuming' | 'attached' | 'detaching' | 'closed';

/** As long as a call waits for an image that goes away under an attached disk. */
const SETBACK_PATIENCE_MS = 30_000;

/** What a resuming disk was. */
export interface Resumption {
  readonly state: DiskState;
  /** In the safe store. */
  readonly dirtyBytes: number;
  /** Whether the image may have writes that no sync has covered, and that no cache could write again. */
  readonly hasUnsyncedWrites: boolean;
  /** The path of its write log, if it had one. */
  readonly writeLog?: string;
}

interface Waiter {
  readonly resolve: () => void;
  readonly reject: (error: SdbcError) => void;
  timer?: Timer;
}

export class LifeCycle {
  phase: Phase;
  /** Why the last attempt to resume failed. */
  setback: SdbcError | undefined;
  /** Those that wait for the disk's lock count too. */
  detachesAsked = 0;
  private readonly waiters = new Set<Waiter>();

  constructor(
    private readonly clock: Clock,
    /** Set exactly while the phase is `resuming`. */
    public resumption?: Resumption,
  ) {
    this.phase = resumption ? 'resuming' : 'detached';
  }

  get isChanging(): boolean {
    return this.phase === 'attaching' || this.phase === 'resuming' || this.phase === 'detaching';
  }

  /** Whether an earlier server's writes have yet to be made durable. */
  get owesWrites(): boolean {
    const { dirtyBytes = 0, hasUnsyncedWrites = false, writeLog } = this.resumption ?? {};
    return dirtyBytes > 0 || hasUnsyncedWrites || writeLog !== undefined;
  }

  enter(phase: Exclude<Phase, 'resuming'>): void {
    this.phase = phase;
    this.resumption = this.setback = undefined;
    if (this.isChanging) return;
    for (const { resolve, timer } of this.waiters) {
      timer?.cancel();
      resolve();
    }
    this.waiters.clear();
  }

  /** An attempt to resume has failed. Calls wait for later ones, but not for ever. */
  setBack(error: SdbcError): void {
    this.setback = error;
    for (const waiter of this.waiters) this.limit(waiter);
  }

  /** The gate. Resolves, in the order of the calls, once the disk is attached or known not to be. */
  settled(): Promise<void> {
    if (!this.isChanging) return Promise.resolve();
    return new Promise((resolve, reject) => {
      const waiter = { resolve, reject };
      this.waiters.add(waiter);
      if (this.setback) this.limit(waiter);
    });
  }

  private limit(waiter: Waiter): void {
    waiter.timer ??= this.clock.after(SETBACK_PATIENCE_MS, () => {
      this.waiters.delete(waiter);
      waiter.reject(new SdbcError('ETIMEDOUT', `the disk is not back since a restart: ${this.setback?.message}`));
    });
  }
}
