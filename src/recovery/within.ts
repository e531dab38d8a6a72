import type { Clock } from '../os/clock.js';

/** What `work` gives, or undefined if that takes longer. The work goes on. */
export function within<T>(clock: Clock, patienceMs: number, work: Promise<T>): Promise<T | undefined> {
  return new Promise((resolve, reject) => {
    const timer = clock.after(patienceMs, () => resolve(undefined));
    void work.then(resolve, reject).finally(() => timer.cancel());
  });
}
