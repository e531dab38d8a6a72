// A partition and its disk under the model of the kernel: programs reach the same few pages through both files, while
// servers are killed. Sectors are the disk's. As in programs.js, a copy and a mapping each have a zone of their own.
import { constants } from 'node:fs';
import { diskNode } from '../../dist/fs/nodes.js';
import { SECTOR_BYTES, SimDisk } from './disk.js';
import { Kernel } from './kernel.js';
import { Model } from './model.js';
import { Machine } from './process.js';
import { Supervisor } from './supervisor.js';

const { O_DIRECT, O_RDWR, O_WRONLY } = constants;
const SECTORS = 96;
const COPIED_END = 24;
const MAPPED = [32, 48];
const WRITTEN = [56, 80];

export function partition(world, root) {
  const machine = new Machine(world, 'a', root);
  return { machines: [machine], story: new Story(world, machine).tell() };
}

class Story {
  #lastThread = 0;

  constructor(world, machine) {
    const { chance } = world;
    const whole = { kernel: new Kernel(world), start: 0 };
    const part = { kernel: new Kernel(world, diskNode(2), whole.kernel.connection), start: chance.pick(3, 8) };
    const supervisor = new Supervisor(machine, new SimDisk(world, 'x', SECTORS), whole.kernel, 'cache', true);
    Object.assign(this, { world, chance, whole, part, supervisor, model: new Model(world, 'x', SECTORS) });
  }

  async tell() {
    const { supervisor, whole, part, chance } = this;
    await supervisor.start();
    // A simulated sector cannot hold a table.
    const [startBytes, lengthBytes] = [part.start, SECTORS - part.start].map((sectors) => sectors * SECTOR_BYTES);
    const partitions = [{ number: 1, serial: 2, startBytes, lengthBytes }];
    supervisor.server.volume.partitions.restore({ partitions, problems: [] });
    supervisor.server.volume.partitions.detached();
    await supervisor.server.disks.record();

    const files = [await this.#open(whole, O_RDWR), await this.#open(part, O_RDWR)];
    const writers = [whole, part, chance.pick(whole, part)].map((way) => this.#writer(way));
    await Promise.all([...writers, this.#mapper(files), this.#copier(files), this.#reader(files), this.#kills()]);
    for (const file of files) await this.#read(file, part.start, SECTORS);
    await supervisor.server.disks.end();
    await supervisor.server.process.sd.shutdown();
  }

  async #writer(way) {
    const { chance } = this;
    const file = await this.#open(way, chance.pick(O_RDWR, O_RDWR, O_WRONLY, O_RDWR | O_DIRECT));
    await this.#repeat(10, () => {
      const [sector, end] = this.#range(...WRITTEN);
      if (chance.happens(0.9)) return this.#write(file, sector, end);
      return this.#change(sector, end, 0, () => way.kernel.punch(file, sector - way.start, end - sector));
    });
    await way.kernel.close(file);
  }

  #reader(files) {
    return this.#repeat(30, () => this.#read(this.chance.pick(...files), ...this.#range(WRITTEN[0], WRITTEN[1])));
  }

  /** A store counts once it is synced. Before that, a write to its page must neither lose it nor be undone by it. */
  #mapper(files) {
    const { chance, world } = this;
    return this.#repeat(4, async () => {
      const file = chance.pick(...files);
      const [sector] = this.#range(...MAPPED);
      const value = world.stamp();
      await this.#change(sector, sector + 1, value, async () => {
        await file.kernel.store(file, sector - file.start, value);
        if (chance.happens(0.5)) await this.#write(chance.pick(...files), sector + 1, sector + 2);
        await file.kernel.fsync({});
      });
      world.note('mapped store');
      for (const other of files) await this.#read(other, ...MAPPED);
    });
  }

  #copier(files) {
    const { part, chance } = this;
    return this.#repeat(2, async () => {
      await this.#write(chance.pick(...files), part.start, COPIED_END);
      await this.#read(files[0], part.start, COPIED_END);
      const file = await this.#open(part, O_WRONLY, { truncates: true });
      const [, end] = this.#range(part.start + 1, COPIED_END - 1);
      const skip = chance.happens(0.5)
        ? () => this.#write(file, end, end + 1)
        : () => part.kernel.resize(file, end - part.start);
      await this.#change(part.start, end, 0, skip);
      this.world.note('skipped range');
      await this.#read(files[0], part.start, COPIED_END);
      await part.kernel.close(file);
    });
  }

  #kills() {
    return this.#repeat(3, async () => {
      await this.world.sleep(this.chance.fraction() * 100);
      this.world.note('server kill');
      this.supervisor.kill();
      await this.world.sleep(1);
      await this.supervisor.start();
    });
  }

  async #open(way, flags, options) {
    return { ...(await way.kernel.open(++this.#lastThread, flags, options)), ...way };
  }

  /** Programs share the files, and each call has a thread of its own. */
  async #read(file, sector, end) {
    const check = this.model.beginRead(sector, end - sector);
    check(await file.kernel.read({ ...file, thread: ++this.#lastThread }, sector - file.start, end - sector));
  }

  #write(file, sector, end) {
    const value = this.world.stamp();
    return this.#change(sector, end, value, () => file.kernel.write(file, sector - file.start, end - sector, value));
  }

  async #change(sector, end, value, call) {
    const write = this.model.beginWrite(undefined, sector, end - sector, value);
    this.world.note('begin', `${sector} ${end} ${value}`);
    await call();
    this.world.note('write', `${sector} ${end} ${value}`);
    this.model.endWrite(write, { acknowledged: true });
  }

  #range(from, to) {
    const sector = from + this.chance.below(to - from);
    return [sector, Math.min(sector + 1 + this.chance.below(12), to)];
  }

  async #repeat(limit, step) {
    const { chance } = this;
    for (let steps = chance.below(limit + 1); steps > 0; steps--) {
      await step();
      await this.world.sleep(chance.fraction() * chance.pick(0, 1, 10));
    }
  }
}
