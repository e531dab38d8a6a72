// A clock and a medium that a test steers.
import { attachMedium } from '../../src/hba/attach-medium.js';

export const settle = () => new Promise((resolve) => setImmediate(resolve));
export const filled = (byte, lengthBytes = 512) => Buffer.alloc(lengthBytes, byte);
export const errno = (code) => Object.assign(new Error(`twin ${code}`), { code });

/** Shows how a promise stands, without awaiting it. */
export function track(promise) {
  const outcome = { state: 'pending' };
  promise.then(
    () => (outcome.state = 'done'),
    (error) => Object.assign(outcome, { state: error.code, error }),
  );
  return outcome;
}

export async function readBack(disk, fba, lengthBytes = 512) {
  const data = filled(0xee, lengthBytes);
  await disk.read(fba, [data]);
  return data;
}

export class ManualClock {
  timeMs = 0;
  timers = new Set();

  nowMs() {
    return this.timeMs;
  }

  after(delayMs, action) {
    const timer = { dueMs: this.timeMs + delayMs, action, cancel: () => this.timers.delete(timer) };
    this.timers.add(timer);
    return timer;
  }

  async advance(delayMs) {
    const endMs = this.timeMs + delayMs;
    for (;;) {
      await settle();
      const [next] = [...this.timers].sort((a, b) => a.dueMs - b.dueMs);
      if (!next || next.dueMs > endMs) break;
      this.timeMs = next.dueMs;
      next.cancel();
      next.action();
    }
    this.timeMs = endMs;
  }
}

export class MemoryMedium {
  readOnly = false;
  closed = false;
  calls = [];
  /** The calls that `holds` picked. Each takes effect at its `go()`, or ends at its `fail(error)`. */
  held = [];
  holds = () => false;
  /** Runs before each call takes effect, and may throw or wait. */
  before = () => {};

  constructor(sizeBytes, limits = {}) {
    this.bytes = Buffer.alloc(sizeBytes);
    const maxBytes = { maxTransferBytes: 2 ** 20, maxZeroBytes: 2 ** 20 };
    this.limits = { sectorBytes: 512, maxSegments: 1024, maxConcurrent: 1024, ...maxBytes, ...limits };
  }

  get sizeBytes() {
    return this.bytes.length;
  }

  async enter(name, offsetBytes, data, fua) {
    const lengthBytes = Array.isArray(data) ? data.reduce((sum, part) => sum + part.length, 0) : data;
    const call = { name, offsetBytes, lengthBytes, segments: data?.length, fua };
    this.calls.push(call);
    if (this.holds(call)) await new Promise((go, fail) => this.held.push({ ...call, go, fail }));
    await this.before(call);
  }

  async read(offsetBytes, data) {
    await this.enter('read', offsetBytes, data);
    for (const part of data) part.set(this.bytes.subarray(offsetBytes, (offsetBytes += part.length)));
  }

  async write(offsetBytes, data, fua) {
    await this.enter('write', offsetBytes, data, fua);
    this.bytes.set(Buffer.concat(data), offsetBytes);
  }

  sync() {
    return this.enter('sync');
  }

  async zero(offsetBytes, lengthBytes) {
    await this.enter('zero', offsetBytes, lengthBytes);
    this.bytes.fill(0, offsetBytes, offsetBytes + lengthBytes);
  }

  async extent(offsetBytes) {
    const mapped = this.bytes[offsetBytes] !== 0;
    let end = offsetBytes;
    while (end < this.sizeBytes && (this.bytes[end] !== 0) === mapped) end++;
    return { mapped, lengthBytes: end - offsetBytes };
  }

  async grow(sizeBytes) {
    await this.enter('grow');
    this.bytes = Buffer.concat([this.bytes], sizeBytes);
  }

  async close() {
    this.closed = true;
  }
}

export async function twinDisk({ sizeBytes = 2 ** 20, limits, ...options } = {}) {
  const clock = new ManualClock();
  const medium = new MemoryMedium(sizeBytes, limits);
  return { clock, medium, disk: await attachMedium(medium, { readOnly: false, clock, ...options }) };
}
