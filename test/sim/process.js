// A server process on a simulated machine. Its stores are real files. A kill copies them as they are at that instant,
// and the machine goes on with the copies: whatever the dead process's code still does, nobody sees.
import { closeSync, copyFileSync, fstatSync, mkdirSync, openSync, readdirSync, rmSync } from 'node:fs';
import { basename, join } from 'node:path';
import { createNode } from '../../dist/recovery/node.js';
import { Entry } from '../../dist/cache/store/entry.js';
import { beginStore, publish } from '../../dist/cache/store/place.js';
import { Store } from '../../dist/cache/store/store.js';
import { bootId } from '../../dist/os/boot-id.js';
import { tryLockFile } from '../../dist/os/lock.js';
import { SimFiles } from './files.js';

const mapped = new Set();
/** Called before each change to any store. */
let beforeStoreStep = () => {};

function intercept(prototype, name, action) {
  const original = prototype[name];
  prototype[name] = function (...args) {
    action(this);
    return original.apply(this, args);
  };
}

for (const name of ['seal', 'unseal', 'sealZero', 'unsealZero'])
  intercept(Store.prototype, name, () => beforeStoreStep());
for (const name of ['write', 'clear', 'settle']) intercept(Entry.prototype, name, () => beforeStoreStep());
for (const name of ['extend', 'descriptors']) intercept(Store.prototype, name, (store) => mapped.add(store));
intercept(Store.prototype, 'unmap', (store) => mapped.delete(store));

export function onStoreStep(action) {
  beforeStoreStep = action;
}

export function unmapAllStores() {
  for (const store of mapped) store.unmap();
}

export class Machine {
  #era = 0;
  #files = [];

  constructor(world, name, root) {
    Object.assign(this, { world, name, root });
    this.places = this.#newPlaces();
    this.files = new SimFiles(world);
  }

  /** With `resume`, the process takes over the last one's safe store, as under a supervisor. */
  start({ resume = false, ...options } = {}) {
    const { world, places } = this;
    const file = resume ? this.#reopenStore() : this.#newStore();
    this.#files.push([file.fd, fstatSync(file.fd).ino]);
    this.storeName = basename(file.path);
    const process = { machine: this, alive: true, name: `${this.name}${this.#era}` };
    process.clock = world.clockFor(process);
    process.sleep = (delayMs) => new Promise((resolve) => process.clock.after(delayMs, resolve));
    process.died = new Promise((resolve) => (process.onDeath = resolve));
    const say = (line) => process.alive && world.note(line.split(' ')[0] === 'recovered' ? 'recovery' : 'notice', line);
    process.reporter = { notice: say, warn: say };
    this.process = process;
    const files = this.files.seenBy(process);
    process.boot = (more) =>
      Object.assign(
        process,
        createNode({
          memory: file,
          places,
          files,
          clock: process.clock,
          reporter: process.reporter,
          ...options,
          ...more,
        }),
      );
    return process;
  }

  /** `losesMemory` is a power cut or a dead node. */
  kill({ losesMemory = false } = {}) {
    const old = this.places;
    this.places = this.#newPlaces();
    for (const kind of losesMemory ? ['stateDir'] : ['stateDir', 'memoryDir']) {
      for (const name of readdirSync(old[kind])) copyFileSync(join(old[kind], name), join(this.places[kind], name));
    }
    if (losesMemory) this.files.powerCut();
    this.process.alive = false;
    this.process.onDeath();
  }

  dispose() {
    for (const [fd, ino] of this.#files) {
      try {
        if (fstatSync(fd).ino === ino) closeSync(fd);
      } catch {
        // A clean shutdown has closed it.
      }
    }
    rmSync(join(this.root, this.name), { recursive: true });
  }

  #newPlaces() {
    const directory = join(this.root, this.name, String(++this.#era));
    const places = { memoryDir: join(directory, 'memory'), stateDir: join(directory, 'state') };
    for (const path of Object.values(places)) mkdirSync(path, { recursive: true });
    return places;
  }

  #newStore() {
    const pageCount = this.world.chance.pick(64, 64, 96);
    const header = {
      saved: false,
      pageCount,
      entryCount: 2,
      createdMs: this.world.wallMs,
      bootId: bootId(),
      mountpointCrc: 0,
    };
    return publish(beginStore(this.places.memoryDir, '', header, pageCount));
  }

  #reopenStore() {
    const path = join(this.places.memoryDir, this.storeName);
    const fd = openSync(path, 'r+');
    tryLockFile(fd);
    return { fd, path };
  }
}
