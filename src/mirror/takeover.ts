import { codeOf, messageOf, quote } from '../os/errors.js';
import type { SdLayer } from '../sd/sd.js';
import type { SharedDisk } from './shared-disk.js';
import { NotOurs } from './record-hold.js';

const RETRY_MS = 400;
const FENCE_RETRY_MS = 2000;
/** A changed image waits for the user, whose `sdbc recover` needs the lock that each try takes. */
const CHANGED_IMAGE_RETRY_MS = 2000;

export interface TakeoverContext {
  /** Whether a peer that has been heard before is silent now. */
  mayFence(): boolean;
  /** Resolves only when the peer can no longer write. */
  readonly fence?: () => Promise<void>;
  notice(message: string): void;
  warn(message: string): void;
}

/** Attaches the disks of a peer that has gone. Each attach still needs the lock, or a fence. */
export class Takeover {
  private notBeforeMs = 0;
  private readonly restsUntilMs = new WeakMap<SharedDisk, number>();

  constructor(
    private readonly sd: SdLayer,
    private readonly context: TakeoverContext,
  ) {}

  /** Begins a round, unless one is under way or has just ended. */
  consider(disks: readonly SharedDisk[]): void {
    const { clock } = this.sd.node;
    if (disks.length === 0 || clock.nowMs() < this.notBeforeMs) return;
    this.notBeforeMs = Infinity;
    void this.round(disks).then((delayMs) => (this.notBeforeMs = clock.nowMs() + delayMs));
  }

  /** Resolves to how long to wait before the next. */
  private async round(disks: readonly SharedDisk[]): Promise<number> {
    const { context } = this;
    // Noted before the fence, which says nothing of a peer that attaches again after it.
    const holdIds = await Promise.all(disks.map((shared) => this.attach(shared)));
    const blocked = disks.filter((_, index) => holdIds[index] !== undefined);
    if (blocked.length === 0 || !context.fence || !context.mayFence()) return RETRY_MS;
    try {
      await context.fence();
    } catch (error) {
      context.warn(`${messageOf(error)}; the peer keeps its disks`);
      return FENCE_RETRY_MS;
    }
    context.notice('the fence command has succeeded');
    disks.forEach((shared, index) => (shared.fencedHoldId = holdIds[index]));
    await Promise.all(blocked.map((shared) => this.attach(shared)));
    return FENCE_RETRY_MS;
  }

  /** Resolves to the hold that stands in the way, if a fence would help. */
  private async attach(shared: SharedDisk): Promise<number | undefined> {
    const { clock } = this.sd.node;
    if (!shared.disk.ownedByPeer || clock.nowMs() < (this.restsUntilMs.get(shared) ?? 0)) return undefined;
    try {
      await this.sd.descriptors.attach(shared.disk);
      this.context.notice(`took over ${quote(shared.name)} from the peer`);
    } catch (error) {
      this.context.warn(`cannot take over ${quote(shared.name)}: ${messageOf(error)}`);
      if (codeOf(error) === 'ESTALE') this.restsUntilMs.set(shared, clock.nowMs() + CHANGED_IMAGE_RETRY_MS);
      if (error instanceof NotOurs) return error.holdId;
    }
    return undefined;
  }
}
