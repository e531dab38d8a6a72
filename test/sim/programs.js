// Programs that share a disk file, with each outcome told to the model. Each kind writes a zone of its own, as two
// that mix a mapping or a truncation with other writes to the same page get no promise from any filesystem.
import { constants } from 'node:fs';
import { PAGE_SECTORS } from './kernel.js';

const { O_DIRECT, O_RDONLY, O_RDWR, O_WRONLY } = constants;
const COPIED_END = 40;
const MAPPED_END = 56;
export const FIRST_SECTORS = 88;
export const MOST_SECTORS = 128;

export class Programs {
  /** The largest size that any program has been told of. */
  sectorCount = FIRST_SECTORS;
  /** Whether something other than a restart has happened that may fail a call. */
  excused = false;
  #lastThread = 0;

  constructor(world, kernel, model, disk) {
    Object.assign(this, { world, kernel, model, disk, chance: world.chance });
  }

  reader() {
    const { chance, kernel } = this;
    return this.#sessions(
      () => O_RDONLY | chance.pick(0, 0, O_DIRECT),
      async (file) => {
        const [sector, length] = this.#range(0, this.sectorCount);
        const dice = chance.fraction();
        if (dice < 0.8) return this.read(file, sector, length);
        if (dice < 0.9) return this.#seek(sector);
        const before = this.sectorCount;
        const sectorCount = await kernel.stat(file);
        if (sectorCount < before) this.world.violate(`the size has fallen from ${before} to ${sectorCount}`);
        this.sectorCount = Math.max(this.sectorCount, sectorCount);
      },
    );
  }

  /** Keeps the file open, and its pages cached, for as long as `others` run. */
  watcher(others) {
    return this.#withFile(O_RDONLY, {}, async (file) => {
      await this.attempt(() => this.read(file, 0, FIRST_SECTORS));
      await others;
      await this.read(file, 0, FIRST_SECTORS);
    });
  }

  writer() {
    const { chance, kernel } = this;
    return this.#sessions(
      () => chance.pick(O_RDWR, O_WRONLY) | chance.pick(0, O_DIRECT),
      (file) => {
        const [sector, length] = this.#range(MAPPED_END, chance.pick(MAPPED_END + 16, this.sectorCount));
        const dice = chance.fraction();
        if (dice < 0.7) return this.#write(file, sector, length, chance.happens(0.1));
        if (dice < 0.8) return this.#change([[sector, length, 0]], false, () => kernel.punch(file, sector, length));
        return this.sync();
      },
    );
  }

  mapper() {
    const { chance, kernel } = this;
    return this.#sessions(
      () => O_RDWR,
      async (file) => {
        const [sector] = this.#range(COPIED_END, MAPPED_END);
        const value = this.world.stamp();
        await this.#change([[sector, 1, value]], false, () => kernel.store(file, sector, value));
        this.world.note('mapped store');
        if (chance.happens(0.3)) await this.read(file, ...this.#range(0, MAPPED_END));
      },
      () => kernel.fsync({}),
    );
  }

  /** Writes over its zone, and then copies a sparse file onto that, as cp does. */
  async copier() {
    const { chance, kernel } = this;
    for (let copies = chance.below(3); copies > 0; copies--) {
      await this.#withFile(O_RDWR, {}, (file) => this.#write(file, 0, COPIED_END));
      await this.world.sleep(chance.fraction() * 20);
      await this.#withFile(O_WRONLY | chance.pick(0, 0, O_DIRECT), { truncates: true }, async (file) => {
        for (let end = 0; end < COPIED_END - 8;) {
          const sector = end + 1 + chance.below(Math.min(20, COPIED_END - 8 - end));
          const length = chance.below(8);
          const value = this.world.stamp();
          const call = () => (length > 0 ? kernel.write(file, sector, length, value) : kernel.resize(file, sector));
          await this.#change(
            [
              [end, sector - end, 0],
              [sector, length, value],
            ],
            false,
            call,
          );
          this.world.note('skipped range');
          end = sector + length;
        }
      });
    }
  }

  async grower() {
    while (this.chance.happens(0.6) && this.sectorCount < MOST_SECTORS) {
      await this.world.sleep(this.chance.fraction() * 40);
      await this.#withFile(O_RDWR, {}, async (file) => {
        const sectorCount = Math.min(this.sectorCount + PAGE_SECTORS, MOST_SECTORS);
        await this.kernel.resize(file, sectorCount);
        this.world.note('growth');
        this.sectorCount = Math.max(this.sectorCount, sectorCount);
      });
    }
  }

  async read(file, sector, length) {
    const check = this.model.beginRead(sector, length);
    check(await this.kernel.read(file, sector, length));
  }

  async sync() {
    const synced = this.model.beginSync();
    await this.kernel.fsync({ ofDirectory: !this.excused && this.chance.happens(0.3) });
    synced();
    this.model.checkDurable(this.disk.durable);
  }

  /** Rejects only for what no disk is excused for. */
  async attempt(call) {
    try {
      await call();
    } catch (error) {
      if (!['EIO', 'ENXIO', 'ETIMEDOUT', 'EAGAIN'].includes(error.code)) throw error;
      if (!this.excused) this.world.violate(`a call failed with ${error.code}, and nothing but a restart had happened`);
      this.world.note('refusal', error.message);
    }
  }

  /** All that SEEK_DATA passes over must be zeros. */
  async #seek(sector) {
    const length = this.sectorCount - sector;
    const check = this.model.beginRead(sector, length);
    // A mapping's changes are not the file's until they are written back.
    if (sector < MAPPED_END) await this.kernel.read({ direct: true, handle: 0 }, COPIED_END, MAPPED_END - COPIED_END);
    const found = await this.kernel.connection.request('seekData', { sector }).catch((error) => {
      if (error.code === 'ENXIO') return Infinity;
      throw error;
    });
    check(Array(Math.min(found - sector, length)).fill(0));
    this.world.note('seek');
  }

  #write(file, sector, length, durable = false) {
    const value = this.world.stamp();
    return this.#change([[sector, length, value]], durable, () =>
      this.kernel.write(file, sector, length, value, durable),
    );
  }

  async #change(parts, durable, call) {
    const writes = parts.map((part) => this.model.beginWrite(undefined, ...part));
    this.world.note('begin', JSON.stringify(parts));
    let acknowledged = false;
    try {
      await call();
      acknowledged = true;
      this.world.note('write', JSON.stringify(parts));
    } finally {
      for (const write of writes) this.model.endWrite(write, { acknowledged, durable });
    }
  }

  #range(from, to) {
    const { chance } = this;
    const unit = chance.pick(1, PAGE_SECTORS);
    const sector = from + unit * chance.below((to - from) / unit);
    return [sector, Math.min(unit * (1 + chance.below(unit === 1 ? 12 : 2)), to - sector)];
  }

  async #sessions(flags, step, last = () => {}) {
    const { chance } = this;
    for (let sessions = 1 + chance.below(3); sessions > 0; sessions--) {
      await this.#withFile(flags(), {}, async (file) => {
        for (let steps = chance.below(chance.pick(3, 25)); steps > 0; steps--) {
          await this.attempt(() => step(file));
          await this.world.sleep(chance.fraction() * chance.pick(0, 1, 10));
        }
        await last();
      });
    }
  }

  #withFile(flags, options, use) {
    return this.attempt(async () => {
      const file = await this.kernel.open(++this.#lastThread, flags, options);
      await use(file).finally(() => this.kernel.close(file));
    });
  }
}
