// A machine's local disk, as LocalFiles. What was not synced is kept, lost or torn, sector by sector, at a power cut.
import { basename, dirname } from 'node:path';
import { SdbcError } from '../../dist/os/errors.js';

const SECTOR_BYTES = 512;
const HOLE = Buffer.alloc(SECTOR_BYTES);

class Inode {
  /** By sector number. A sector is replaced, never changed. */
  current = new Map();
  durable = new Map();
  /** For each sector, the contents that it has had since its last sync. */
  unsynced = new Map();
  sizeBytes = 0;
  locker;

  read(offsetBytes, into) {
    const lengthBytes = Math.max(0, Math.min(into.length, this.sizeBytes - offsetBytes));
    eachSector(offsetBytes, lengthBytes, (sector, from, at, length) => {
      const content = this.current.get(sector);
      if (content) into.set(content.subarray(from, from + length), at);
      else into.fill(0, at, at + length);
    });
    return lengthBytes;
  }

  write(offsetBytes, data, isKept = () => true) {
    eachSector(offsetBytes, data.length, (sector, from, at, length) => {
      if (!isKept()) return;
      const content = this.current.get(sector)?.slice() ?? new Uint8Array(SECTOR_BYTES);
      content.set(data.subarray(at, at + length), from);
      this.current.set(sector, content);
      this.unsynced.set(sector, [...(this.unsynced.get(sector) ?? []), content]);
    });
    this.sizeBytes = Math.max(this.sizeBytes, offsetBytes + data.length);
  }

  punch(offsetBytes, lengthBytes) {
    for (const sector of this.current.keys()) {
      const at = sector * SECTOR_BYTES;
      if (at >= offsetBytes && at < offsetBytes + lengthBytes) this.write(at, new Uint8Array(SECTOR_BYTES));
    }
  }

  /** Returns what makes durable all that has been written so far. */
  beginSync() {
    const covered = [...this.unsynced.keys()].map((sector) => [sector, this.current.get(sector)]);
    return () => {
      for (const [sector, content] of covered) {
        const contents = this.unsynced.get(sector) ?? [];
        const later = contents.slice(contents.indexOf(content) + 1);
        if (later.length === contents.length) continue;
        this.durable.set(sector, content);
        if (later.length > 0) this.unsynced.set(sector, later);
        else this.unsynced.delete(sector);
      }
    };
  }

  /** The cache keeps showing what the disk has dropped. */
  dropUnsynced(chance) {
    const share = chance.pick(0, 0.5, 0.9, 1);
    for (const [sector, contents] of this.unsynced) {
      if (chance.happens(share))
        this.durable.set(sector, chance.happens(0.8) ? contents.at(-1) : chance.pick(...contents));
    }
    this.unsynced.clear();
  }
}

function eachSector(offsetBytes, lengthBytes, visit) {
  for (let at = 0; at < lengthBytes;) {
    const from = (offsetBytes + at) % SECTOR_BYTES;
    const length = Math.min(SECTOR_BYTES - from, lengthBytes - at);
    visit(Math.floor((offsetBytes + at) / SECTOR_BYTES), from, at, length);
    at += length;
  }
}

export class SimFiles {
  /** The share of writes and syncs that fail, of the paths that `mayFail`. */
  failureRate = 0;
  mayFail = () => true;
  /** Runs before each change, which it may cut short by ending the process. */
  beforeStep = () => {};
  names = new Map();
  #durableNames = new Map();

  constructor(world) {
    this.world = world;
  }

  powerCut() {
    const { chance } = this.world;
    for (const path of new Set([...this.names.keys(), ...this.#durableNames.keys()])) {
      if (chance.happens(0.5)) this.#syncName(path);
    }
    this.names = new Map(this.#durableNames);
    for (const inode of this.names.values()) {
      inode.dropUnsynced(chance);
      inode.current = new Map(inode.durable);
    }
  }

  /** The disk as one process sees it. Once that is dead its calls never end. */
  seenBy(process) {
    const { chance } = this.world;
    // Each process has its own copy of the state directory's real files, but the same simulated ones.
    const { stateDir } = process.machine.places;
    const named = (call) => (path) => call(path.replace(stateDir, '/state'));
    const wait = () => process.sleep(chance.fraction() * chance.pick(0.1, 0.1, 2));
    const step = async () => {
      await wait();
      this.beforeStep();
      if (!process.alive) await new Promise(() => {});
    };
    const fileOf = (path, inode) => {
      const fails = () => this.mayFail(path) && chance.happens(this.failureRate);
      const file = {
        process,
        read: (offsetBytes, into) => wait().then(() => inode.read(offsetBytes, into)),
        readNow: (offsetBytes, into) => chance.happens(0.5) && inode.read(offsetBytes, into) === into.length,
        punch: async (offsetBytes, lengthBytes) => {
          await step();
          inode.punch(offsetBytes, lengthBytes);
          return true;
        },
        write: async (offsetBytes, data) => {
          await step();
          if (!fails()) return inode.write(offsetBytes, data);
          inode.write(offsetBytes, data, () => chance.happens(0.5));
          throw new SdbcError('ENOSPC', 'simulated local write failure');
        },
        sync: async () => {
          const finish = inode.beginSync();
          await step();
          if (!fails()) return finish();
          inode.dropUnsynced(chance);
          throw new SdbcError('EIO', 'simulated local sync failure');
        },
        isLinked: () => this.names.get(path) === inode,
        tryLock: () => (inode.locker?.process.alive ? inode.locker : (inode.locker = file)) === file,
        close: async () => void (inode.locker === file && (inode.locker = undefined)),
      };
      return file;
    };
    const calls = {
      open: (path) => wait().then(() => (this.names.has(path) ? fileOf(path, this.names.get(path)) : undefined)),
      create: async (path) => {
        await step();
        if (this.names.has(path)) throw new SdbcError('EEXIST', 'file exists');
        this.names.set(path, new Inode());
        return fileOf(path, this.names.get(path));
      },
      remove: (path) => step().then(() => void this.names.delete(path)),
      syncName: (path) => step().then(() => this.#syncName(path)),
      syncNames: async (directory) => {
        await step();
        for (const path of new Set([...this.names.keys(), ...this.#durableNames.keys()])) {
          if (dirname(path) === directory) this.#syncName(path);
        }
      },
      allocatedBytes: async (path) =>
        [...(this.names.get(path)?.current.values() ?? [])].filter((sector) => !HOLE.equals(sector)).length *
        SECTOR_BYTES,
      list: async (directory) =>
        [...this.names.keys()].filter((path) => dirname(path) === directory).map((path) => basename(path)),
    };
    return Object.fromEntries(Object.entries(calls).map(([name, call]) => [name, named(call)]));
  }

  #syncName(path) {
    if (this.names.has(path)) this.#durableNames.set(path, this.names.get(path));
    else this.#durableNames.delete(path);
  }
}
