// What the guests have acknowledged, kept on the host. Each writer has a turn, and stamps rise from write to write and
// from turn to turn. So a block whose stamp is below the ledger's has lost a write, or has had old data land on new.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';

const PROGRAM = readFileSync(new URL('stamps.py', import.meta.url));
const STAMPS_PER_TURN = 1e6;
const BLOCKS = 16;
/** One more block is the contender's, which thus covers no loss. */
export const LEDGER_BYTES = (BLOCKS + 1) * 4096;

export class Ledger {
  acknowledged = 0;
  #stamps = new Array(BLOCKS + 1).fill(0);
  #turns = 0;
  #latest = { turn: 0 };
  #secondWriter;
  #onAcknowledged;

  /** Resolves as soon as so many more writes have been acknowledged. */
  more(count) {
    const target = this.acknowledged + count;
    return new Promise((resolve) => (this.#onAcknowledged = () => this.acknowledged >= target && resolve()));
  }

  /** Writes until the guest has /run/stop. */
  keepWriting(node) {
    return this.#write(node, { firstBlock: 0, blocks: BLOCKS, times: 0, pauseSeconds: 0.1 });
  }

  /** Likewise, for a node that should get no write through for as long as the other does. */
  contend(node) {
    return this.#write(node, { firstBlock: BLOCKS, blocks: 1, times: 0, pauseSeconds: 0.2 });
  }

  async overwriteAll(node) {
    const written = await this.#write(node, { firstBlock: 0, blocks: BLOCKS, times: BLOCKS, pauseSeconds: 0 });
    assert.equal(written, BLOCKS, `${node.name} has refused writes`);
  }

  /** How many blocks of a guest's file lack a write that was acknowledged before this call. */
  async blocksBehind(guest, path) {
    const expected = [...this.#stamps];
    const found = (await this.#run(guest, ['read', path, expected.length])).split(' ').map(Number);
    assert.equal(found.length, expected.length);
    return found.filter((stamp, block) => stamp < expected[block]).length;
  }

  async check(guest, path) {
    if (this.#secondWriter) throw new Error(this.#secondWriter);
    const behind = await this.blocksBehind(guest, path);
    if (behind > 0) throw new Error(`${behind} blocks of ${path} on ${guest.name} lack an acknowledged write`);
  }

  /** Resolves to the number of writes that were acknowledged. */
  async #write({ name, guest, disk }, { firstBlock, blocks, times, pauseSeconds }) {
    const turn = ++this.#turns;
    let written = 0;
    await this.#run(guest, ['write', disk, firstBlock, blocks, turn * STAMPS_PER_TURN, times, pauseSeconds], (line) => {
      if (!/^\d+ \d+$/.test(line)) return;
      const [block, stamp] = line.split(' ').map(Number);
      this.#stamps[block] = Math.max(this.#stamps[block], stamp);
      this.acknowledged++;
      written++;
      this.#onAcknowledged?.();
      if (turn >= this.#latest.turn) this.#latest = { turn, name };
      else this.#secondWriter ??= `${name} has acknowledged a write after ${this.#latest.name} began to`;
    });
    return written;
  }

  async #run(guest, args, onLine) {
    const { status, output } = await guest.run('exec python3 -S - "$@"', { args, input: PROGRAM, onLine });
    if (status) throw new Error(`${guest.name}: stamps.py ${args.join(' ')} ended with ${status}:\n${output}`);
    return output;
  }
}
