// A base while an overlay is open on it: watched for any change, and served to the overlay's qemu.
import type { Medium } from '../../hba/medium.js';
import { systemClock, waitAtMost } from '../../os/clock.js';
import { codeOf, quote, SdbcError } from '../../os/errors.js';
import { ImageLost, Loss, PAGE_BYTES } from '../loss.js';
import { servePrivately, type PrivateServer } from '../nbd/private-server.js';
import { readAnyRange } from '../nbd/widened-read.js';
import { contentFacts } from '../qemu/content-facts.js';
import { unmarked } from '../qemu/formats.js';
import type { ConnectOptions, ImageGuard, Source, StorageInfo } from '../storage.js';
import type { BaseVersion } from './header.js';
import { sumOfWitnesses } from './witnesses.js';

const WITNESS_PATIENCE_MS = 30_000;

export function encryptedBase(location: string): SdbcError {
  const what = `${quote(location)} is encrypted, and an overlay would hold its changes in plain text`;
  return new SdbcError('ENOTSUP', `${what}; mount a copy of it, or give --format raw and decrypt the mounted file`);
}

export class OpenBase {
  info!: StorageInfo;
  version!: BaseVersion;
  private medium!: Medium;
  private server: PrivateServer | undefined;
  private loss: ImageLost | undefined;
  private lastFailure: { readonly error: unknown } | undefined;
  private callsToBase = 0;
  private readonly callsToOverlay = new Set<object>();
  /** While any of these is under way, the base answers nothing: qemu may have queued more for them. */
  private cancelled = new Set<object>();

  private constructor(private readonly guard: ImageGuard | undefined) {}

  static async open(source: Source, options: ConnectOptions): Promise<OpenBase> {
    const base = new OpenBase(options.guard);
    base.medium = await source.open({ ...options, despiteLock: false, guard: base.guardOfBase() });
    try {
      base.info = await source.describe();
      base.version = await base.readVersion();
      base.server = await servePrivately(base.served());
      return base;
    } catch (error) {
      await base.close().catch(() => {});
      throw error;
    }
  }

  get socket(): string {
    return this.server!.socket;
  }

  /** The disk. It owns the overlay's medium and this base. */
  beneath(overlay: Medium): Medium {
    const { sizeBytes, readOnly, limits } = overlay;
    return {
      ...{ sizeBytes, readOnly, limits },
      read: (at, data) => this.callOverlay(() => overlay.read(at, data)),
      write: (at, data, fua) => this.callOverlay(() => overlay.write(at, data, fua), fua),
      sync: () => this.callOverlay(() => overlay.sync(), true),
      zero: overlay.zero && ((at, lengthBytes) => this.callOverlay(() => overlay.zero!(at, lengthBytes))),
      extent: overlay.extent && ((at) => this.callOverlay(() => overlay.extent!(at))),
      cancel: () => {
        this.cancelled = new Set(this.callsToOverlay);
        // A qemu that only waits for the base is well, and replacing it would cost its unsynced writes.
        (this.callsToBase > 0 ? this.medium : overlay).cancel?.();
      },
      reset: async () => void (await Promise.all([this.medium.reset?.(), overlay.reset?.()])),
      close: async () => {
        // First, or qemu would wait for reads that hang.
        await this.server?.close();
        await overlay.close().finally(() => this.medium.close());
      },
    };
  }

  async close(): Promise<void> {
    await this.server?.close();
    await this.medium.close();
  }

  private async readVersion(): Promise<BaseVersion> {
    const { info, medium } = this;
    const { location } = info;
    const { sizeBytes } = medium;
    const identity = unmarked(info.identity);
    if (info.isImmutable) return { identity, sizeBytes };
    const facts = await contentFacts(info);
    if (facts?.isEncrypted) throw encryptedBase(location);
    const reading = sumOfWitnesses(async (block, into) => {
      into.set(await readAnyRange(medium, block * PAGE_BYTES, into.length));
    }, sizeBytes);
    const witnesses = await waitAtMost(systemClock, WITNESS_PATIENCE_MS, reading);
    if (witnesses === undefined) {
      medium.cancel?.();
      throw new SdbcError('ETIMEDOUT', `image ${quote(location)} gives no answer; check its storage`);
    }
    const modifiedMs = info.modifiedMs === undefined ? undefined : Math.floor(info.modifiedMs);
    return { identity, sizeBytes, modifiedMs, othersModifiedMs: facts?.othersModifiedMs, witnesses };
  }

  /** Nobody may write a base, so any sign of a write is its end. */
  private guardOfBase(): ImageGuard {
    return {
      changeSeenBy: async (read) => {
        const { witnesses, sizeBytes } = (this.version as BaseVersion | undefined) ?? {};
        if (witnesses === undefined) return undefined;
        return (await sumOfWitnesses(read, sizeBytes!)) === witnesses ? undefined : Loss.OVERWRITTEN;
      },
      isOverwritten: () => Promise.resolve(true),
      lost: () => this.lose(),
    };
  }

  private lose(): void {
    if (this.loss) return;
    this.loss = new ImageLost('beneath the overlay has been changed');
    this.guard?.lost(this.loss);
  }

  private served(): Medium {
    const { medium } = this;
    const { sizeBytes, limits } = medium;
    const refuse = (): Promise<void> => Promise.reject(new SdbcError('EROFS', 'a base is only read'));
    return {
      ...{ sizeBytes, limits, readOnly: true, write: refuse, sync: refuse, close: refuse },
      tryRead: (at, data) => medium.tryRead?.(at, data) ?? false,
      read: (at, data) => this.callBase(() => medium.read(at, data)),
      extent: medium.extent && ((at) => this.callBase(() => medium.extent!(at))),
      cancel: () => medium.cancel?.(),
    };
  }

  private async callBase<Result>(call: () => Promise<Result>): Promise<Result> {
    this.callsToBase++;
    try {
      if (this.cancelled.size > 0) throw new SdbcError('ECANCELED', 'the command was cancelled');
      return await call();
    } catch (error) {
      if (error instanceof ImageLost || (this.info.isImmutable && codeOf(error) === 'ESTALE')) this.lose();
      this.lastFailure = { error };
      throw error;
    } finally {
      this.callsToBase--;
    }
  }

  /** qemu says only EIO where the base has failed. But the EIO of a durable call may tell of lost writes, and must stay. */
  private async callOverlay<Result>(call: () => Promise<Result>, isDurable = false): Promise<Result> {
    if (this.loss) throw this.loss;
    const { lastFailure } = this;
    this.callsToOverlay.add(call);
    try {
      return await call();
    } catch (error) {
      const isFromBase = !isDurable && codeOf(error) === 'EIO' && this.lastFailure !== lastFailure;
      throw this.loss ?? (isFromBase ? this.lastFailure!.error : error);
    } finally {
      this.callsToOverlay.delete(call);
      this.cancelled.delete(call);
    }
  }
}
