import type { SdbcError } from '../os/errors.js';
import { withoutTransfer } from './transfers.js';

export interface Claim {
  readonly fromBytes: number;
  readonly toBytes: number;
  /** It reads a sector and writes it back. */
  readonly rewrites: boolean;
  /** Undefined when it need not wait. */
  ready?: Promise<unknown>;
  followers?: { resolve(): void; reject(error: SdbcError): void }[];
}

/** Keeps every other change away from a read-modify-write, in order of arrival. Whole sectors need not take turns. */
export class SectorLocks {
  private readonly claims = new Set<Claim>();
  private rewriting = 0;

  claim(fromBytes: number, toBytes: number, rewrites: boolean): Claim {
    const claim: Claim = { fromBytes, toBytes, rewrites, ready: undefined, followers: undefined };
    if (rewrites) this.rewriting++;
    if (this.rewriting > 0) {
      const turns: Promise<void>[] = [];
      for (const earlier of this.claims) {
        if ((rewrites || earlier.rewrites) && earlier.fromBytes < toBytes && fromBytes < earlier.toBytes) {
          turns.push(new Promise((resolve, reject) => (earlier.followers ??= []).push({ resolve, reject })));
        }
      }
      if (turns.length > 0) claim.ready = Promise.all(turns);
    }
    this.claims.add(claim);
    return claim;
  }

  /** A timeout fails those who wait too, or a line of them would time out one after another. */
  release(claim: Claim, error?: SdbcError): void {
    this.claims.delete(claim);
    if (claim.rewrites) this.rewriting--;
    for (const follower of claim.followers ?? []) {
      if (error?.code === 'ETIMEDOUT') follower.reject(withoutTransfer(error));
      else follower.resolve();
    }
  }
}
