// The host's record of what commits.py was told is synced on one disk, against which each later check is held.

export class LostWrite extends Error {}

export class Ledger {
  syncedWrites = 0;
  /** The least that each item must have. */
  #versions = new Map();
  #losses = [];

  constructor(name) {
    this.name = name;
  }

  /** Takes any line of commits.py. */
  hear(line) {
    const [word, item, text] = line.split(' ');
    if (word !== 'synced' && word !== 'has') return;
    const [version, least] = [Number(text), this.#versions.get(item) ?? 0];
    if (word === 'synced') this.syncedWrites++;
    // What a boot has found was on the disks, and may no more go back than what was synced.
    if (version >= least) this.#versions.set(item, version);
    else this.#losses.push(`${item} is ${version < 0 ? 'garbled' : `at version ${version}`}, and was at ${least}`);
  }

  expectNoLoss() {
    const [first] = this.#losses;
    if (first) throw new LostWrite(`${this.name} has lost synced writes to ${this.#losses.length} items: ${first}`);
  }
}
