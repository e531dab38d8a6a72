// Takes requests from the device, and decides when to spin for the next one, when to yield and when to sleep.
import { availableParallelism } from 'node:os';
import { performance } from 'node:perf_hooks';
import koffi from 'koffi';
import { errnoNumber, type SdbcError } from '../../os/errors.js';
import { lastError, libc } from '../../os/libc.js';
import type { Intake } from './intake.js';

/** The longest that timers and disk completions wait for the event loop. */
const TURN_MS = 1;
/** Waking from sleep costs more than serving a hit, so the loop spins this long while requests come this close. */
const SPIN_MS = 0.1;
/** While deferred requests are answered this quickly, the event loop is kept turning until the next one is. */
const QUICK_ANSWER_MS = 0.5;
/** A request that has waited this long is on a slow or hung disk, and no reason to stop spinning for the others. */
const PROMPT_ANSWER_MS = 5;

const EAGAIN = errnoNumber('EAGAIN');
const ENODEV = errnoNumber('ENODEV');
/** A signal, or a request that was withdrawn as we read it. */
const TRY_AGAIN = [errnoNumber('EINTR'), errnoNumber('ENOENT')];

const yieldCore = libc.func('int sched_yield()') as () => number;

/** A poll handle that is collected stops watching. */
const liveWatchers = new Set<object>();

export interface RequestHandler {
  readonly intake: Intake;
  /** Handles the request that has just been taken in. */
  dispatch(): void;
  /** With an error unless it was an unmount. */
  close(error?: SdbcError): void;
}

export class ReadLoop {
  private readonly watcher;
  private readonly maySpin: boolean;
  private spinning = false;
  private lastActiveMs = -Infinity;
  private lastDeferredMs = -Infinity;
  private deferredCount = 0;
  private answersQuickly = false;
  private mustYield = false;
  private turnScheduled = false;
  private stopped = false;

  constructor(
    fd: number,
    poll: boolean,
    private readonly handler: RequestHandler,
  ) {
    // On one core, spinning only keeps the next request from being made.
    this.maySpin = poll && availableParallelism() > 1;
    this.watcher = koffi.node.poll(fd, { readable: true }, () => {
      if (!this.turnScheduled) this.turn();
    });
    liveWatchers.add(this.watcher);
  }

  /** The present request will be answered later. That often takes only microtasks, so the loop lets them run. */
  deferred(): void {
    this.deferredCount++;
    this.lastDeferredMs = performance.now();
    this.mustYield = true;
  }

  /** A deferred request has been answered, so its sender's next one is near. */
  answered(): void {
    this.deferredCount--;
    this.lastActiveMs = performance.now();
    this.answersQuickly = this.maySpin && this.lastActiveMs - this.lastDeferredMs < QUICK_ANSWER_MS;
    if (this.spinning) this.scheduleTurn();
  }

  private turn(): void {
    if (this.stopped) return;
    const { handler } = this;
    const { intake } = handler;
    let nowMs = performance.now();
    const endMs = nowMs + TURN_MS;
    this.mustYield = false;

    while (intake.hasMore || (nowMs < endMs && !this.mustYield)) {
      if (intake.next()) {
        // Twice the spin, because a gap that we slept through includes the time to wake.
        this.spinning = this.maySpin && nowMs - this.lastActiveMs < 2 * SPIN_MS;
        handler.dispatch();
        this.lastActiveMs = nowMs = performance.now();
        continue;
      }
      const errno = koffi.errno();
      if (errno !== EAGAIN && !TRY_AGAIN.includes(errno)) return this.stop(errno);
      nowMs = performance.now();
      const expectsAnswer = this.expectsAnswer(nowMs);
      if (!expectsAnswer && !this.worthSpinning(nowMs)) return;
      // A thread that was woken on this core would otherwise wait for the whole of our time slice.
      yieldCore();
      if (expectsAnswer) break;
    }
    this.scheduleTurn();
  }

  private expectsAnswer(nowMs: number): boolean {
    return this.answersQuickly && this.deferredCount > 0 && nowMs - this.lastDeferredMs < QUICK_ANSWER_MS;
  }

  private worthSpinning(nowMs: number): boolean {
    // Spinning would delay the disk's completion, and take a core from the thread that works on it.
    const awaitsDisk = this.deferredCount > 0 && nowMs - this.lastDeferredMs < PROMPT_ANSWER_MS;
    return this.spinning && !awaitsDisk && nowMs - this.lastActiveMs < SPIN_MS;
  }

  /** For requests that the device does not signal. */
  scheduleTurn(): void {
    if (this.turnScheduled) return;
    this.turnScheduled = true;
    setImmediate(this.scheduledTurn);
  }

  private readonly scheduledTurn = (): void => {
    this.turnScheduled = false;
    this.turn();
  };

  private stop(errno: number): void {
    const error = errno === ENODEV ? undefined : lastError('reading from /dev/fuse');
    this.stopped = true;
    this.watcher.close();
    liveWatchers.delete(this.watcher);
    this.handler.close(error);
  }
}
