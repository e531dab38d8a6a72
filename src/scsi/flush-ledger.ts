// Keeps a failed flush from being swallowed.
//
// Storage reports lost writes once, to whichever flush looks first (a sync, a durable write or a grow), and the
// flushes beside it then succeed. So:
// - a flush is believed only when every flush that ran beside it has ended well;
// - a sync that was under way at a loss fails too;
// - a change that was under way at a loss is made again, since its caller will not count it among the lost;
// - a loss that no caller heard of fails the next flush.
import { toSdbcError, type SdbcError } from '../os/errors.js';
import { AbandonedTransfer } from './block-device.js';
import { withoutTransfer } from './transfers.js';

const MAX_ATTEMPTS = 4;

type Attempt = () => Promise<void>;

export class FlushLedger {
  /** A new object for each loss. */
  private lastLoss: SdbcError | undefined;
  private unreportedLoss: SdbcError | undefined;
  /** Abandoned flushes, any of which may yet take the report of a loss. */
  private readonly hung = new Set<AbandonedTransfer>();

  private nextTicket = 0;
  /** In ascending order, as are `waiters`. */
  private readonly running = new Set<number>();
  private readonly waiters: { readonly beforeTicket: number; readonly wake: () => void }[] = [];

  recordSilentLoss(error: SdbcError): void {
    this.unreportedLoss = this.lastLoss = withoutTransfer(error);
  }

  async change(attempt: Attempt, durable: boolean): Promise<void> {
    for (let attempts = 1; ; attempts++) {
      const before = this.lastLoss;
      await (durable ? this.flush(attempt) : attempt());
      if (!this.lastLoss || this.lastLoss === before) return;
      if (attempts === MAX_ATTEMPTS) throw this.lastLoss;
    }
  }

  async sync(attempt: Attempt): Promise<void> {
    const before = this.lastLoss;
    await this.flush(attempt);
    if (this.lastLoss && this.lastLoss !== before) throw this.lastLoss;
  }

  private async flush(attempt: Attempt): Promise<void> {
    const ticket = this.nextTicket++;
    this.running.add(ticket);
    try {
      await attempt();
    } catch (error) {
      throw this.report(toSdbcError(error));
    } finally {
      this.running.delete(ticket);
      this.wakeWaiters();
    }
    if (this.running.size > 0) {
      await new Promise<void>((wake) => this.waiters.push({ beforeTicket: this.nextTicket, wake }));
    }
    const [hung] = this.hung;
    const doubt = this.unreportedLoss ?? hung;
    if (doubt) throw this.report(withoutTransfer(doubt));
  }

  private report(error: SdbcError): SdbcError {
    this.lastLoss = withoutTransfer(error);
    this.unreportedLoss = undefined;
    if (error instanceof AbandonedTransfer) {
      this.hung.add(error);
      void error.released.then(() => this.hung.delete(error));
    }
    return error;
  }

  private wakeWaiters(): void {
    const [oldest = Infinity] = this.running;
    while (this.waiters.length > 0 && this.waiters[0].beforeTicket <= oldest) this.waiters.shift()?.wake();
  }
}
