// Ordered streams with delay, which a partition holds up and a reset cuts, losing whatever was on its way.

export class SimNetwork {
  partitioned = false;
  #listeners = new Map();
  #ends = new Set();

  constructor(world) {
    this.world = world;
  }

  /** Each side learns of it in its own time. */
  reset() {
    for (const end of this.#ends) {
      end.queue = [];
      this.#post(end, 'close');
      end.cut = true;
    }
  }

  /** A killed process's kernel closes its sockets. A dead node says nothing. */
  processDied(process, { silently }) {
    this.#listeners.delete(process.machine.name);
    for (const end of this.#ends) {
      if (end.process !== process) continue;
      this.#ends.delete(end);
      if (this.world.chance.happens(0.5)) end.other.queue = [];
      if (!silently) this.#post(end.other, 'close');
    }
  }

  networkFor(process, peerName) {
    return {
      listen: async (onConnection) => void this.#listeners.set(process.machine.name, { process, onConnection }),
      close: () => process.alive && this.#listeners.delete(process.machine.name),
      dial: (onConnection, onFailed) =>
        process.clock.after(this.partitioned ? 500 : this.#delayMs(), () => {
          const listener = this.#listeners.get(peerName);
          if (this.partitioned || !listener) return onFailed();
          const [near, far] = [process, listener.process].map((owner) => ({ process: owner, queue: [] }));
          near.other = far;
          far.other = near;
          this.#ends.add(near).add(far);
          listener.onConnection(this.#connectionFor(far));
          onConnection(this.#connectionFor(near));
        }),
    };
  }

  #connectionFor(end) {
    return {
      remote: end.other.process.name,
      listen: (onData, onClose) => Object.assign(end, { onData, onClose }),
      send: (bytes) => {
        if (!end.process.alive || !this.#ends.has(end)) return;
        const cut = this.world.chance.below(bytes.length + 1);
        for (const part of [bytes.subarray(0, cut), bytes.subarray(cut)])
          if (part.length > 0) this.#post(end.other, part);
      },
      close: () => this.#ends.delete(end) && end.process.alive && this.#post(end.other, 'close'),
    };
  }

  #delayMs() {
    return this.world.chance.fraction() * this.world.chance.pick(0.2, 0.2, 5);
  }

  #post(end, message) {
    if (end.cut) return;
    end.queue.push(message);
    end.timer ??= this.#nextDelivery(end, this.#delayMs());
  }

  #nextDelivery(end, delayMs) {
    return end.process.clock.after(delayMs, () => {
      if (this.partitioned) return void (end.timer = this.#nextDelivery(end, 100));
      const message = end.queue.shift();
      end.timer = end.queue.length > 0 ? this.#nextDelivery(end, this.#delayMs()) : undefined;
      if (!message || !this.#ends.has(end)) return;
      if (message !== 'close') return end.onData(message);
      this.#ends.delete(end);
      end.onClose();
    });
  }
}
