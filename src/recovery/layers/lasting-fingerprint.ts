// A fingerprint for a file that must outlive a power cut, and so cannot follow every write as the safe store's does.
//
// What is stored is wider than the truth in two ways. Its times reach ahead by a lease, which is durable before the image
// is written, and back to the attach, since a power cut may undo the image's time. And the reader forgets the witnesses
// wherever the layer's own records say that it may have written since.
import { Entry } from '../../cache/store/entry.js';
import type { Clock, Timer } from '../../os/clock.js';
import { BLOCK_FBAS } from '../../sd/blocks.js';
import type { FingerprintKeeper } from '../fingerprint.js';
import { witnessBlocks } from '../witnesses.js';

const LEASE_MS = 2000;
const RENEW_MS = 500;
/** For a write that begins just as the lease ends, and for times that are counted in steps. */
const SLACK_MS = 2000;

/** Reads what `bytes` gave. `mayHaveWritten` is asked about ranges of FBAs. */
export function storedFingerprint(
  bytes: Uint8Array,
  mayHaveWritten: (fba: number, lengthFbas: number) => boolean,
): Entry {
  const entry = Entry.from(bytes);
  witnessBlocks(entry.read().sizeBytes).forEach((block, index) => {
    if (mayHaveWritten(block * BLOCK_FBAS, BLOCK_FBAS)) entry.witnesses[index] = 0;
  });
  entry.writeSamples(entry.readSamples().filter(({ fba }) => !mayHaveWritten(fba, 1)));
  return entry;
}

export class LastingFingerprint {
  private readonly entry = new Entry();
  /** The image's earliest time since it was attached. Undefined until it is written. */
  private sinceMs: number | undefined;
  private wantedUntilMs = 0;
  private storedUntilMs = 0;
  private lastStoreMs = 0;
  private renewing: Promise<void> | undefined;
  private underWay = 0;
  private isUsed = false;
  private timer: Timer | undefined;
  private isEnded = false;

  /** `store` makes what `bytes` gives, from the time of that call or later, durable. */
  constructor(
    private readonly keeper: FingerprintKeeper,
    private readonly clock: Clock,
    private readonly store: () => Promise<void>,
    /** As `storedFingerprint` gave it, if the image has been found to match it. */
    earlier?: Entry,
  ) {
    this.entry.write(earlier?.read() ?? keeper.identity, earlier);
    this.sinceMs = earlier?.isBusy ? earlier.span.fromMs : undefined;
    if (earlier) keeper.keep(this.entry);
    else keeper.accept(this.entry);
  }

  /** With `isFinal` it is exact: for an image that has been synced and closed. */
  bytes(isFinal = false): Buffer {
    const copy = Entry.from(this.entry.toBytes());
    if (isFinal || this.sinceMs === undefined) return copy.toBytes();
    const { seenMs, fromMs, untilMs } = copy.span;
    const nowMs = this.clock.wallMs();
    const leaseMs = this.wantedUntilMs - nowMs;
    // An open span already reaches to now by the image's clock.
    const leasedUntilMs = leaseMs > 0 ? Math.max(untilMs, nowMs + SLACK_MS) + leaseMs : untilMs;
    this.sinceMs = Math.min(this.sinceMs, seenMs, copy.isBusy ? fromMs : seenMs);
    copy.markBusy(seenMs, this.sinceMs, Math.max(leasedUntilMs, seenMs));
    return copy.toBytes();
  }

  /** Makes a change to the image, once the stored fingerprint allows for it. Rejects without it if that cannot be stored. */
  async around(change: () => Promise<void>): Promise<void> {
    if (this.keeper.attachedMs === undefined) return change();
    this.underWay++;
    this.isUsed = true;
    this.timer ??= this.nextTick();
    try {
      while (this.storedUntilMs <= this.clock.wallMs()) await this.renew();
      await change();
    } finally {
      this.underWay--;
    }
  }

  /** Nothing more is stored by itself. */
  end(): void {
    this.isEnded = true;
    this.timer?.cancel();
  }

  /** For a layer that goes while its disk stays. */
  drop(): void {
    this.keeper.drop(this.entry);
  }

  private renew(): Promise<void> {
    if (this.renewing) return this.renewing;
    const startMs = this.clock.wallMs();
    this.sinceMs ??= this.keeper.attachedMs;
    // A lease that is over by the time it has been stored is no use, so a slow disk gets longer ones.
    const untilMs = startMs + Math.max(LEASE_MS, 2 * this.lastStoreMs);
    this.wantedUntilMs = Math.max(this.wantedUntilMs, untilMs);
    const stored = this.store().then(() => {
      this.storedUntilMs = untilMs;
      this.lastStoreMs = this.clock.wallMs() - startMs;
    });
    return (this.renewing = stored.finally(() => (this.renewing = undefined)));
  }

  private nextTick(): Timer | undefined {
    const tick = (): void => {
      const isActive = this.underWay > 0 || this.isUsed;
      this.isUsed = false;
      this.timer = isActive || this.renewing ? this.nextTick() : undefined;
      // Whoever writes next meets the failure again.
      if (isActive && this.storedUntilMs - this.clock.wallMs() < LEASE_MS / 2) this.renew().catch(() => {});
      if (this.timer) return;
      // At rest, a stranger's write must not pass for ours.
      this.wantedUntilMs = this.storedUntilMs = 0;
      this.store().catch(() => {});
    };
    return this.isEnded ? undefined : this.clock.after(RENEW_MS, tick, true);
  }
}
