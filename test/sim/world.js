// Seeded chance and simulated time.

/** mulberry32 */
export class Chance {
  constructor(seed) {
    this.state = Math.imul(seed, 0x9e3779b1);
  }

  fraction() {
    this.state = (this.state + 0x6d2b79f5) | 0;
    let mixed = Math.imul(this.state ^ (this.state >>> 15), this.state | 1);
    mixed ^= mixed + Math.imul(mixed ^ (mixed >>> 7), mixed | 61);
    return ((mixed ^ (mixed >>> 14)) >>> 0) / 2 ** 32;
  }

  below(count) {
    return Math.floor(this.fraction() * count);
  }

  happens(probability) {
    return this.fraction() < probability;
  }

  pick(...choices) {
    return choices[this.below(choices.length)];
  }
}

const EPOCH_MS = 1.7e12;

export class World {
  timeMs = 0;
  /** Orders events that share a millisecond. */
  #sequence = 0;
  /** Soonest last. */
  #timers = [];
  violations = [];
  trace = [];
  /** How often each interesting thing has happened, so that a run can show what it covered. */
  counts = {};

  constructor(seed) {
    this.chance = new Chance(seed);
  }

  get wallMs() {
    return EPOCH_MS + this.timeMs;
  }

  stamp() {
    return ++this.#sequence;
  }

  note(what, detail = '') {
    this.counts[what] = (this.counts[what] ?? 0) + 1;
    this.trace.push(`${this.timeMs.toFixed(2)} ${what} ${detail}`);
  }

  violate(message) {
    this.note('VIOLATION', message);
    this.violations.push(message);
  }

  after(delayMs, action) {
    const timer = { dueMs: this.timeMs + delayMs, action, cancel: () => (timer.action = undefined) };
    this.#timers.splice(this.#timers.findLastIndex((other) => other.dueMs > timer.dueMs) + 1, 0, timer);
    return timer;
  }

  sleep(delayMs) {
    return new Promise((resolve) => this.after(delayMs, resolve));
  }

  /** The clock of one process: it stops when that dies. */
  clockFor(process) {
    return {
      nowMs: () => this.timeMs,
      wallMs: () => this.wallMs,
      after: (delayMs, action) => this.after(delayMs, () => process.alive && action()),
    };
  }

  /** Runs time forward until `story` ends. A story that does not end is a hang. */
  async run(story, limitMs) {
    let ended = false;
    story.catch((error) => this.violate(`unexpected: ${error.stack}`)).finally(() => (ended = true));
    for (;;) {
      await new Promise(setImmediate);
      if (ended || this.violations.length > 0) return;
      let timer;
      do timer = this.#timers.pop();
      while (timer && !timer.action);
      if (!timer || timer.dueMs > limitMs) return this.violate('hang');
      this.timeMs = timer.dueMs;
      timer.action();
    }
  }
}
