// What each sector may hold. A write replaces another for certain only if it began after the other had ended.

export class Model {
  /** For each sector, the writes that a read may see. */
  #visible;
  /** For each sector, the writes that it may hold after a power cut. */
  #lasting;
  #begun = [];

  constructor(world, name, sectorCount) {
    Object.assign(this, { world, name });
    const blank = { value: 0, began: 0, ended: 0 };
    this.#visible = Array.from({ length: sectorCount }, () => [blank]);
    this.#lasting = Array.from({ length: sectorCount }, () => [blank]);
    this.unsynced = [];
    this.open = new Set();
  }

  beginWrite(process, fba, lengthFbas, value) {
    const write = { process, fba, lengthFbas, value, began: this.world.stamp(), ended: Infinity };
    for (let sector = fba; sector < fba + lengthFbas; sector++) {
      this.#visible[sector] = [...this.#visible[sector], write];
      this.#lasting[sector] = [...this.#lasting[sector], write];
    }
    this.open.add(write);
    this.#begun.push(write);
    return write;
  }

  /** A write that failed, or whose process died, may have taken effect or not. */
  endWrite(write, { acknowledged = false, durable = false } = {}) {
    write.ended = this.world.stamp();
    this.open.delete(write);
    if (acknowledged && (durable || !write.mayBeLost)) this.#supersede(this.#visible, write);
    if (acknowledged && durable) this.#supersede(this.#lasting, write);
    else if (acknowledged) this.unsynced.push(write);
  }

  /** Returns what to call when the sync has succeeded. */
  beginSync() {
    const covered = [...this.unsynced];
    return () => {
      const stillCounted = covered.filter((write) => this.unsynced.includes(write));
      for (const write of stillCounted) this.#supersede(this.#lasting, write);
      this.unsynced = this.unsynced.filter((write) => !covered.includes(write));
    };
  }

  /** Returns what to call with the values that were read. */
  beginRead(fba, lengthFbas) {
    const before = this.#visible.slice(fba, fba + lengthFbas);
    const begunBefore = this.#begun.length;
    const meanwhile = (sector) =>
      this.#begun.slice(begunBefore).filter((write) => sector >= write.fba && sector < write.fba + write.lengthFbas);
    return (values) =>
      values.forEach((value, index) => {
        const allowed = [...before[index], ...meanwhile(fba + index), ...this.#visible[fba + index]].map(
          (write) => write.value,
        );
        if (!allowed.includes(value)) {
          this.world.violate(`${this.name} sector ${fba + index} holds ${value}, not one of ${[...new Set(allowed)]}`);
        }
      });
  }

  processDied(process) {
    for (const write of this.open) if (write.process === process) this.endWrite(write);
  }

  /** Unsynced writes may be lost from here on: by a power cut, or because the user has discarded them. */
  loseUnsynced() {
    this.#visible = [...this.#lasting];
    this.unsynced = [];
  }

  /** The disk has dropped unsynced writes that no cache has. No later sync may vouch for them. */
  mayLoseUnsynced() {
    for (const write of this.open) write.mayBeLost = true;
    this.#visible = [...this.#lasting];
  }

  /** `values` are what the disk would hold after a power cut now. */
  checkDurable(values) {
    values.forEach((value, sector) => {
      if (this.#lasting[sector].some((write) => write.value === value)) return;
      this.world.violate(
        `${this.name} sector ${sector} holds ${value} durably, after a sync that covered a later write`,
      );
    });
  }

  #supersede(sectors, write) {
    for (let sector = write.fba; sector < write.fba + write.lengthFbas; sector++) {
      sectors[sector] = sectors[sector].filter((other) => other.ended > write.began);
    }
  }
}
