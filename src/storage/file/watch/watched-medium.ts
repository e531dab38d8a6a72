// A Medium that fails for good once its image has been cut short, deleted, replaced or overwritten.
//
// The watch is asked before a change, so that nothing is written into a stranger's data, and after every call, so that
// nothing from there is taken for ours. An alarm holds back new changes, and is examined once those under way have ended.
import type { Segments } from '../../../scsi/block-device.js';
import { lengthOf } from '../../../scsi/segments.js';
import type { Medium, MediumLimits } from '../../../hba/medium.js';
import { blockReaderOf, ImageLost, PAGE_BYTES } from '../../loss.js';
import type { ImageGuard } from '../../storage.js';
import type { ImageWatch, SampleCheck, Stake } from './image-watch.js';

/** So many zeros in a row, at the start of a page, are taken for a page of them. */
const ZERO_SAMPLE_BYTES = 16;

export interface Watched {
  readonly medium: Medium;
  readonly watch: ImageWatch;
  /** Whether a sync may itself write to the file. */
  readonly syncWrites?: boolean;
  /** Stops whatever might still write to the file. */
  abandon?(): void;
  /** After the medium has been closed. */
  release?(): Promise<void>;
}

export class WatchedMedium implements Medium {
  readonly readOnly: boolean;
  readonly limits: MediumLimits;
  readonly zero: Medium['zero'];
  readonly extent: Medium['extent'];
  readonly grow: Medium['grow'];

  private readonly medium: Medium;
  private readonly watch: ImageWatch;
  private loss: ImageLost | undefined;
  private examining: Promise<void> | undefined;
  private onChangesEnded: (() => void) | undefined;

  constructor(
    private readonly watched: Watched,
    private readonly guard: ImageGuard | undefined,
  ) {
    const { medium } = watched;
    this.medium = medium;
    this.watch = watched.watch;
    this.readOnly = medium.readOnly;
    this.limits = medium.limits;
    this.zero = medium.zero && ((at, length) => this.change(at + length, 'change', () => medium.zero!(at, length)));
    this.extent = medium.extent && ((at) => this.checkedExtent(at));
    this.grow = medium.grow && ((sizeBytes) => this.change(sizeBytes, 'proof', () => medium.grow!(sizeBytes)));
  }

  get sizeBytes(): number {
    return this.medium.sizeBytes;
  }

  tryRead(offsetBytes: number, data: Segments): boolean {
    if (this.loss || this.examining || !this.watch.seemsWellAtOnce()) return false;
    return this.medium.tryRead?.(offsetBytes, data) ?? false;
  }

  async read(offsetBytes: number, data: Segments): Promise<void> {
    if (this.loss) throw this.loss;
    await this.medium.read(offsetBytes, data).catch(this.explain);
    await this.expectWell(hasZeroPage(data) ? 'zeros' : 'data');
  }

  write(offsetBytes: number, data: Segments, fua: boolean): Promise<void> {
    const endBytes = offsetBytes + lengthOf(data);
    return this.change(endBytes, fua ? 'proof' : 'change', async () => {
      await this.medium.write(offsetBytes, data, fua);
      this.watch.changes.lastEndBytes = endBytes;
    });
  }

  async sync(): Promise<void> {
    if (this.watched.syncWrites) return this.change(0, 'proof', () => this.medium.sync());
    if (this.loss) throw this.loss;
    await this.medium.sync().catch(this.explain);
    await this.expectWell('proof');
  }

  cancel(): void {
    this.medium.cancel?.();
  }

  async reset(): Promise<void> {
    await this.medium.reset?.();
  }

  async close(): Promise<void> {
    // Closing may write too.
    if (this.watched.syncWrites) await this.expectWell('proof')?.catch(() => {});
    try {
      await this.medium.close();
    } finally {
      await this.watched.release?.();
    }
  }

  private async checkedExtent(offsetBytes: number): ReturnType<NonNullable<Medium['extent']>> {
    if (this.loss) throw this.loss;
    const run = await this.medium.extent!(offsetBytes).catch(this.explain);
    // All that is past a cut looks like one hole.
    const holeStake = offsetBytes + run.lengthBytes >= this.sizeBytes ? 'proof' : 'zeros';
    await this.expectWell(run.mapped ? 'data' : holeStake);
    return run;
  }

  private async change(endBytes: number, stake: Stake, call: () => Promise<void>): Promise<void> {
    const { changes } = this.watch;
    const looking = this.expectWell(this.watch.couldHideCut(endBytes) ? 'proof' : 'change');
    if (looking) await looking;
    while (this.examining) await this.examining;
    if (this.loss) throw this.loss;
    changes.begun++;
    await call()
      .finally(() => ++changes.ended === changes.begun && this.onChangesEnded?.())
      .catch(this.explain);
    await this.expectWell(stake);
  }

  /** Makes no promise where the watch needs none. */
  private expectWell(stake: Stake): Promise<void> | undefined {
    if (this.loss) return Promise.reject(this.loss);
    if (this.examining) return this.examining.then(() => this.expectWell(stake));
    const isWell = this.watch.seemsWell(stake);
    if (isWell === true) return undefined;
    return Promise.resolve(isWell).then((answer) => (answer ? undefined : this.examine()));
  }

  /** A call has failed, and the loss of the image would be the better reason. */
  private readonly explain = async (error: unknown): Promise<never> => {
    if (!(error instanceof ImageLost)) await this.expectWell('proof')?.catch(() => {});
    else this.lose(error);
    throw this.loss ?? error;
  };

  private examine(): Promise<void> {
    return (this.examining ??= this.examineAtRest().finally(() => (this.examining = undefined)));
  }

  private async examineAtRest(): Promise<void> {
    const { changes } = this.watch;
    if (changes.begun > changes.ended) await new Promise<void>((resolve) => (this.onChangesEnded = resolve));
    const read = blockReaderOf(this.medium);
    const differs: SampleCheck = async (howMany) =>
      Boolean(await (howMany === 'any' ? this.guard?.changeSeenBy(read) : this.guard?.isOverwritten(read)));
    const what = this.loss ? undefined : await this.watch.examine(differs);
    if (what) this.lose(new ImageLost(what));
    if (this.loss) throw this.loss;
  }

  private lose(loss: ImageLost): void {
    if (this.loss) return;
    this.loss = loss;
    this.watched.abandon?.();
    this.guard?.lost(loss);
  }
}

function hasZeroPage(data: Segments): boolean {
  for (const segment of data) {
    for (let at = 0; at < segment.length; at += PAGE_BYTES) {
      let zeros = 0;
      while (zeros < ZERO_SAMPLE_BYTES && segment[at + zeros] === 0) zeros++;
      if (zeros === ZERO_SAMPLE_BYTES) return true;
    }
  }
  return false;
}
