/** Time as the layers see it, so that tests can run them against a simulated twin. */
export interface Clock {
  /** Monotonic. */
  nowMs(): number;
  /** The time of day, as file times count it. */
  wallMs(): number;
  /** Calls `action` once. A `background` timer does not keep the process alive. */
  after(delayMs: number, action: () => void, background?: boolean): Timer;
}

export interface Timer {
  cancel(): void;
}

export const systemClock: Clock = {
  nowMs: () => performance.now(),
  wallMs: () => Date.now(),
  after(delayMs, action, background = false) {
    const timeout = setTimeout(action, delayMs);
    if (background) timeout.unref();
    return { cancel: () => clearTimeout(timeout) };
  },
};

/** What `work` gives, or undefined if that takes longer than `patienceMs`. The work then goes on unwatched. */
export function waitAtMost<T>(clock: Clock, patienceMs: number, work: Promise<T>): Promise<T | undefined> {
  return new Promise((resolve, reject) => {
    const timer = clock.after(patienceMs, () => resolve(undefined));
    void work.then(resolve, reject).finally(() => timer.cancel());
  });
}

export function sleep(clock: Clock, delayMs: number): Promise<void> {
  return new Promise((resolve) => clock.after(delayMs, resolve));
}
