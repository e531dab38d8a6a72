// A Medium that outlasts the descriptors of its image: those of sshfs stay dead when it has reconnected.
//
// - A call that fails as a dead descriptor's would is made once more, on the image opened anew.
// - The old medium is closed only when none of its calls is under way, so no old write lands on a newer one.
// - If changes were acknowledged but not synced there, the next sync or FUA write fails.
import { setTimeout as sleep } from 'node:timers/promises';
import { Backoff } from '../../os/backoff.js';
import { codeOf, SdbcError, type ErrnoCode } from '../../os/errors.js';
import type { Segments } from '../../scsi/block-device.js';
import type { Medium, MediumLimits } from '../../hba/medium.js';
import { ImageLost } from '../loss.js';

const MIN_BACKOFF_MS = 20;
const MAX_BACKOFF_MS = 1000;
/** What says that the filesystem is there and has refused, or that the call was stopped. */
const NO_REASON_TO_REOPEN: ErrnoCode[] = ['ENOSPC', 'EDQUOT', 'EFBIG', 'ENOTSUP', 'EINVAL', 'ECANCELED'];

/** Opens the image anew, and calls `closeOld` on the way. ImageLost ends all attempts. */
export type Reopen = (closeOld: () => Promise<void>) => Promise<Medium>;

export class ReopeningMedium implements Medium {
  sizeBytes: number;
  readonly readOnly: boolean;
  readonly limits: MediumLimits;
  readonly zero: Medium['zero'];
  readonly extent: Medium['extent'];
  readonly grow: Medium['grow'];

  /** Absent from its closing until there is another. */
  private medium: Medium | undefined;
  private isBroken = false;
  private loss: ImageLost | undefined;
  private reopening: Promise<void> | undefined;
  private readonly backoff = new Backoff(MIN_BACKOFF_MS, MAX_BACKOFF_MS);
  private readonly underWay = new Set<Promise<unknown>>();
  private changesMade = 0;
  private changesSynced = 0;
  private mayHaveLostWrites = false;

  constructor(
    first: Medium,
    private readonly reopen: Reopen,
  ) {
    this.medium = first;
    this.sizeBytes = first.sizeBytes;
    this.readOnly = first.readOnly;
    this.limits = first.limits;
    this.zero = first.zero && ((at, length) => this.change((medium) => medium.zero!(at, length)));
    this.extent = first.extent && ((at) => this.persist((medium) => medium.extent!(at)));
    this.grow = first.grow && ((sizeBytes) => this.growTo(sizeBytes));
  }

  tryRead(offsetBytes: number, data: Segments): boolean {
    return !this.isBroken && (this.medium?.tryRead?.(offsetBytes, data) ?? false);
  }

  read(offsetBytes: number, data: Segments): Promise<void> {
    return this.persist((medium) => medium.read(offsetBytes, data));
  }

  write(offsetBytes: number, data: Segments, fua: boolean): Promise<void> {
    if (!fua) return this.change((medium) => medium.write(offsetBytes, data, false));
    return this.durably((medium) => medium.write(offsetBytes, data, true));
  }

  sync(): Promise<void> {
    return this.durably(async (medium) => {
      const { changesMade } = this;
      await medium.sync();
      this.changesSynced = Math.max(this.changesSynced, changesMade);
    });
  }

  cancel(): void {
    this.medium?.cancel?.();
  }

  async reset(): Promise<void> {
    await this.medium?.reset?.();
  }

  async close(): Promise<void> {
    // A dead descriptor fails to close, which is no news once everything has been synced.
    await this.medium?.close().catch((error) => {
      if (!this.isBroken && this.changesMade > this.changesSynced) throw error;
    });
  }

  private async growTo(sizeBytes: number): Promise<void> {
    await this.durably((medium) => medium.grow!(sizeBytes));
    this.sizeBytes = sizeBytes;
  }

  private change(call: (medium: Medium) => Promise<void>): Promise<void> {
    return this.persist((medium) => call(medium).then(() => void this.changesMade++));
  }

  private async durably(call: (medium: Medium) => Promise<void>): Promise<void> {
    const isDone = await this.persist(async (medium) => {
      if (this.mayHaveLostWrites) return (this.mayHaveLostWrites = false);
      await call(medium);
      return true;
    });
    if (!isDone) throw new SdbcError('EIO', 'the image had to be opened anew, with writes that were not synced');
  }

  private async persist<Result>(call: (medium: Medium) => Promise<Result>): Promise<Result> {
    for (let mayReopen = true; ; mayReopen = false) {
      if (this.loss) throw this.loss;
      const wasBroken = this.isBroken;
      while (this.isBroken) await (this.reopening ??= this.replace().finally(() => (this.reopening = undefined)));
      const attempt = call(this.medium!);
      this.underWay.add(attempt);
      try {
        const result = await attempt;
        this.backoff.reset();
        return result;
      } catch (error) {
        if (error instanceof ImageLost) throw (this.loss = error);
        if (NO_REASON_TO_REOPEN.includes(codeOf(error))) throw error;
        this.isBroken = true;
        if (wasBroken || !mayReopen) throw error;
      } finally {
        this.underWay.delete(attempt);
      }
    }
  }

  private async replace(): Promise<void> {
    await Promise.allSettled([...this.underWay, sleep(this.backoff.next())]);
    if (this.loss) throw this.loss;
    try {
      this.medium = await this.reopen(() => this.closeOld());
      this.isBroken = false;
    } catch (error) {
      if (error instanceof ImageLost) this.loss = error;
      throw error;
    }
  }

  private async closeOld(): Promise<void> {
    const old = this.medium;
    this.medium = undefined;
    this.mayHaveLostWrites ||= this.changesMade > this.changesSynced;
    this.changesSynced = this.changesMade;
    await old?.close().catch(() => {});
  }
}
