// What one case works with: a folder, guests, their link and seeded numbers. All of it ends with the case.
import { createHash } from 'node:crypto';
import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { run } from '../bench/processes.js';
import { Guest } from './guest.js';
import { Link } from './link.js';
import { makeFilesystem } from './system.js';

export class Lab {
  link = new Link();
  #cleanUps = [() => this.link.close()];
  #draws = 0;

  /** `rounds` is how often a case cuts the power or kills the server. */
  constructor(name, folder, { seed, rounds, ...machine }) {
    Object.assign(this, { name, folder, seed, rounds, machine });
    mkdirSync(folder);
  }

  path(name) {
    return join(this.folder, name);
  }

  say(text) {
    console.log(`${this.name}: ${text}`);
  }

  /** From 0 up to 1. The seed and the case's name decide the sequence. */
  random() {
    return createHash('sha256').update(`${this.seed} ${this.name} ${this.#draws++}`).digest().readUInt32LE() / 2 ** 32;
  }

  /** Resolves to the path of a new disk with an empty ext4. */
  async filesystem(name, size) {
    await makeFilesystem(this.path(name), size);
    return this.path(name);
  }

  /** A guest that is still off. `settings` are those of `Guest`; with `linked` it gets an address. */
  async guest(name, { linked = false, ...settings } = {}) {
    const files = this.path(name);
    await run('qemu-img', ['create', '-f', 'qcow2', '-F', 'raw', '-b', this.machine.system.root, `${files}.root`]);
    const address = linked ? `10.0.0.${await this.link.plug(name, `${files}.link`)}` : undefined;
    const guest = new Guest(name, files, { ...this.machine, address, ...settings });
    this.defer(() => guest.cutPower());
    return guest;
  }

  /** Clean-ups run last first. */
  defer(cleanUp) {
    this.#cleanUps.unshift(cleanUp);
  }

  async close() {
    for (const cleanUp of this.#cleanUps.splice(0)) await cleanUp();
  }
}
