// A disk with a volatile cache, a lock, latency and faults. It sits under the real adapter and target driver.
import { attachMedium } from '../../dist/hba/attach-medium.js';
import { SdbcError } from '../../dist/os/errors.js';

export const SECTOR_BYTES = 512;
/** The value of a sector whose words differ. */
export const TORN = -1;

/** A sector holds one number, repeated. */
export function valueOf(bytes, at = 0) {
  const words = new Int32Array(bytes.buffer, bytes.byteOffset + at, SECTOR_BYTES / 4);
  return words.every((word) => word === words[0]) ? words[0] : TORN;
}

export function fillSector(bytes, at, value) {
  new Int32Array(bytes.buffer, bytes.byteOffset + at, SECTOR_BYTES / 4).fill(value);
}

export class SimDisk {
  /** The share of calls that fail. */
  failureRate = 0;
  /** The share of calls that outlast the command timeout. */
  stallRate = 0;
  /** The process that has the lock. A dead one's may linger. */
  locker;
  /** The process whose writes the disk expects. */
  #writer;
  #modifiedMs = 0;
  /** Runs at each attempt to connect, which it may delay or fail. */
  beforeConnect = (process) => process.sleep(0.1);
  onUnsyncedDropped = () => {};
  onChange = () => {};

  constructor(world, name, sectorCount, { hasLocks = true, growsTo = sectorCount } = {}) {
    Object.assign(this, { world, name, sectorCount, hasLocks });
    this.current = new Int32Array(growsTo);
    this.durable = new Int32Array(growsTo);
    this.sectorBytes = world.chance.pick(512, 512, 4096);
    this.hasTimes = world.chance.happens(0.8);
  }

  /** Each unsynced sector is kept or dropped. */
  dropSomeUnsynced() {
    this.current.forEach((value, sector) => {
      if (value !== this.durable[sector] && this.world.chance.happens(0.5)) this.durable[sector] = value;
    });
    this.current.set(this.durable);
    this.onUnsyncedDropped();
  }

  storageFor(process) {
    const { name, hasLocks } = this;
    const info = { identity: name, location: name, uid: 0, gid: 0, mode: 0, hasLocks };
    return {
      path: name,
      readOnly: false,
      describe: async () => ({
        ...info,
        sizeBytes: this.sectorCount * SECTOR_BYTES,
        modifiedMs: this.hasTimes ? this.#modifiedMs : undefined,
      }),
      connect: async ({ despiteLock } = {}) => {
        await this.beforeConnect(process);
        if (hasLocks && this.locker && !despiteLock) throw new SdbcError('EBUSY', `${name} is in use`);
        this.locker = process;
        const options = { readOnly: false, clock: process.clock, commandTimeoutMs: 400 };
        return attachMedium(this.#mediumFor(process), options);
      },
    };
  }

  #mediumFor(process) {
    const { world } = this;
    const { chance } = world;
    const sectorsOf = (data) =>
      data.flatMap((part) => Array.from({ length: part.length / SECTOR_BYTES }, (_, i) => [part, i * SECTOR_BYTES]));
    const wait = () => process.sleep(chance.happens(this.stallRate) ? 700 : chance.fraction() * chance.pick(1, 8));
    const fails = () => chance.happens(this.failureRate);
    const failure = (what) => {
      world.note(`failed ${what}`, this.name);
      return new SdbcError('EIO', `simulated ${what} failure`);
    };
    const sync = () => {
      if (!fails()) return this.durable.set(this.current);
      // As Linux does: the data is gone, the error comes once, and the next sync succeeds.
      this.dropSomeUnsynced();
      throw failure('sync');
    };
    const change = async (offsetBytes, values, fua) => {
      await wait();
      if (this.#writer?.alive && this.#writer !== process) world.violate(`${this.name} has two writers`);
      this.#writer = process;
      this.#modifiedMs = world.wallMs;
      const first = offsetBytes / SECTOR_BYTES;
      const failing = fails();
      // The memory is read only now, so a page that was reused too early shows.
      values().forEach((value, index) => {
        if (!failing || chance.happens(0.5)) this.current[first + index] = value;
      });
      const end = first + values().length;
      this.onChange();
      await process.sleep(chance.fraction());
      if (failing) throw failure('write');
      if (fua && fails()) {
        this.dropSomeUnsynced();
        throw failure('sync');
      }
      if (fua) this.durable.set(this.current.subarray(first, end), first);
    };
    const medium = {
      sizeBytes: this.sectorCount * SECTOR_BYTES,
      readOnly: false,
      limits: {
        sectorBytes: this.sectorBytes,
        maxTransferBytes: 32768,
        maxSegments: 64,
        maxZeroBytes: 65536,
        maxConcurrent: 8,
      },
      read: async (offsetBytes, data) => {
        await wait();
        if (chance.happens(this.failureRate / 4)) throw failure('read');
        sectorsOf(data).forEach(([part, at], i) => fillSector(part, at, this.current[offsetBytes / SECTOR_BYTES + i]));
      },
      write: (offsetBytes, data, fua) => change(offsetBytes, () => sectorsOf(data).map((s) => valueOf(...s)), fua),
      zero: (offsetBytes, lengthBytes) => change(offsetBytes, () => Array(lengthBytes / SECTOR_BYTES).fill(0), false),
      sync: () => wait().then(sync),
      extent: async (offsetBytes) => {
        await process.sleep(chance.fraction());
        const rest = this.current.subarray(offsetBytes / SECTOR_BYTES, this.sectorCount);
        const length = rest.findIndex((value) => (value === 0) !== (rest[0] === 0));
        return { mapped: rest[0] !== 0, lengthBytes: (length < 0 ? rest.length : length) * SECTOR_BYTES };
      },
      grow: async (sizeBytes) => {
        await wait();
        this.#modifiedMs = world.wallMs;
        this.sectorCount = Math.max(this.sectorCount, sizeBytes / SECTOR_BYTES);
        await wait().then(sync);
        medium.sizeBytes = sizeBytes;
      },
      close: async () => {
        if (this.locker === process && process.alive) this.locker = undefined;
        if (this.#writer === process) this.#writer = undefined;
      },
    };
    return medium;
  }
}
