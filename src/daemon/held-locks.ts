import { holdImageLock } from '../os/lock.js';
import type { LockRequest } from './messages.js';

/** The supervisor's share of the images' locks, so that nobody takes an image between one server and the next. */
export class HeldLocks {
  private readonly locks = new Map<string, { fd: number; release(): void }>();
  private readonly underWay = new Set<Promise<void>>();

  async serve(request: LockRequest): Promise<void> {
    if (request.type === 'release') return this.release(request.path);
    if (this.locks.has(request.path)) return;
    // Without it, the next server only has to compete for the lock like anyone else.
    const holding = holdImageLock(request.path, request.readOnly).then(
      (lock) => void this.locks.set(request.path, lock),
      () => {},
    );
    this.underWay.add(holding);
    await holding;
    this.underWay.delete(holding);
  }

  /** Keeps only the locks of these images, and returns the paths and aliases of those that it holds. */
  async keepOnly(paths: readonly string[]): Promise<[string, string][]> {
    await Promise.all(this.underWay);
    for (const path of this.locks.keys()) if (!paths.includes(path)) this.release(path);
    const aliasOf = (path: string, fd: number): string =>
      process.platform === 'linux' ? `/proc/${process.pid}/fd/${fd}` : path;
    return [...this.locks].map(([path, { fd }]) => [path, aliasOf(path, fd)]);
  }

  private release(path: string): void {
    this.locks.get(path)?.release();
    this.locks.delete(path);
  }
}
