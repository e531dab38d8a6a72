import { setTimeout as sleep } from 'node:timers/promises';
import { holdImageLock, type HeldLock } from '../os/lock.js';
import type { LockRequest } from './messages.js';

/** How long an image on a hung filesystem may put off the next server, or the end. */
const PATIENCE_MS = 1000;

interface Share {
  /** Absent while it is being taken. */
  lock?: HeldLock;
  readonly taken: Promise<void>;
}

/** The supervisor's share of the images' locks, so that nobody takes an image between one server and the next. */
export class HeldLocks {
  private readonly shares = new Map<string, Share>();

  serve(request: LockRequest): Promise<void> {
    const { path } = request;
    if (request.type === 'release') return this.release(path);
    return (this.shares.get(path) ?? this.take(path, request.at ?? path, request.readOnly)).taken;
  }

  /** Keeps only the locks of these images, and returns the paths and aliases of those that it holds. */
  async keepOnly(paths: readonly string[]): Promise<[string, string][]> {
    const wanted = new Set(paths);
    const settled = [...this.shares].map(([path, { taken }]) => (wanted.has(path) ? taken : this.release(path)));
    const waited = new AbortController();
    await Promise.race([Promise.all(settled), sleep(PATIENCE_MS, undefined, waited).catch(() => {})]);
    waited.abort();
    const held: [string, string][] = [];
    for (const [path, { lock }] of this.shares) {
      // A lock that the next server has not heard of would keep it out.
      if (!lock) void this.release(path);
      else held.push([path, process.platform === 'linux' ? `/proc/${process.pid}/fd/${lock.fd}` : path]);
    }
    return held;
  }

  private take(path: string, at: string, readOnly: boolean): Share {
    const share: Share = {
      taken: holdImageLock(at, readOnly).then(
        (lock) => void (share.lock = lock),
        // Without it, the next server only has to compete for the lock like anyone else.
        () => void (this.shares.get(path) === share && this.shares.delete(path)),
      ),
    };
    this.shares.set(path, share);
    return share;
  }

  private async release(path: string): Promise<void> {
    const share = this.shares.get(path);
    this.shares.delete(path);
    await share?.taken;
    await share?.lock?.release();
  }
}
