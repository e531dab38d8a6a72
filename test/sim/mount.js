// A whole mount under a model of the kernel: programs that read, write, map, copy, seek and grow one disk file, while
// servers are killed and the disk is slow to attach again. In some schedules the disk fails, or is lent to a peer.
import { constants } from 'node:fs';
import { SdbcError } from '../../dist/os/errors.js';
import { SimDisk } from './disk.js';
import { Kernel } from './kernel.js';
import { Model } from './model.js';
import { Machine, onStoreStep } from './process.js';
import { FIRST_SECTORS, MOST_SECTORS, Programs } from './programs.js';
import { Supervisor } from './supervisor.js';
import { succeeds } from './workload.js';

export function mount(world, root) {
  const machine = new Machine(world, 'a', root);
  return { machines: [machine], story: new Story(world, machine).tell() };
}

class Story {
  #busy = true;

  constructor(world, machine) {
    const { chance } = world;
    const disk = new SimDisk(world, 'x', FIRST_SECTORS, { growsTo: MOST_SECTORS });
    const model = new Model(world, 'x', MOST_SECTORS);
    const kernel = new Kernel(world);
    const module = chance.pick('cache', 'cache', 'direct');
    world.note(`${module} module`);
    Object.assign(this, { world, chance, disk, model, kernel, module });
    this.programs = new Programs(world, kernel, model, disk);
    this.supervisor = new Supervisor(machine, disk, kernel, module);
  }

  async tell() {
    const { chance, programs, supervisor, kernel, model, disk } = this;
    await supervisor.start();
    // A mapping's changes are lost if the disk refuses their write-back, so it keeps company with restarts alone.
    const company = chance.pick(programs.mapper.bind(programs), this.#faults.bind(this), this.#loans.bind(this));
    const kills = this.#kills();
    const others = ['reader', 'reader', 'writer', 'writer', 'copier', 'grower'].filter(() => chance.happens(0.85));
    const all = Promise.all([company(), ...others.map((name) => programs[name]())]);
    await Promise.all([all, chance.happens(0.4) && programs.watcher(all)]);
    this.#busy = false;
    await kills;

    await this.#attached();
    const file = await kernel.open(-1, constants.O_RDONLY);
    await programs.read(file, 0, programs.sectorCount);
    // Only the direct module, which has no copy to write again, may stay failed.
    if (this.module === 'direct') await programs.attempt(() => programs.sync());
    else await programs.sync();
    const { disks, process } = supervisor.server;
    await disks.end();
    if (await succeeds(process, () => process.sd.shutdown())) model.beginRead(0, MOST_SECTORS)([...disk.durable]);
  }

  async #kills() {
    const { world, chance, supervisor, disk } = this;
    for (let kills = chance.below(4); kills > 0 && this.#busy; kills--) {
      const { process } = supervisor.server;
      const kill = () => process.alive && (world.note('server kill'), supervisor.kill());
      let stepsLeft = chance.happens(0.4) ? chance.below(20) : Infinity;
      onStoreStep(() => --stepsLeft < 0 && kill());
      await Promise.race([world.sleep(chance.fraction() * chance.pick(20, 150)), process.died]);
      onStoreStep(() => {});
      kill();

      const backMs = world.timeMs + chance.pick(0, 0, 300);
      disk.beforeConnect = async (connecting) => {
        await connecting.sleep(chance.pick(0.1, 0.1, 30, 1500));
        if (world.timeMs >= backMs) return;
        world.note('failed attach');
        throw new SdbcError('EIO', 'the disk is away');
      };
      await world.sleep(chance.fraction() * 5);
      await supervisor.start();
    }
  }

  async #faults() {
    const { world, chance, disk, model } = this;
    if (this.module === 'cache' && chance.happens(0.4)) return this.#switchModules();
    if (this.module === 'direct') disk.onUnsyncedDropped = () => model.mayLoseUnsynced();
    await world.sleep(chance.fraction() * 40);
    this.programs.excused = true;
    disk.failureRate = chance.pick(0.1, 0.4);
    await world.sleep(chance.fraction() * 60);
    disk.failureRate = 0;
  }

  async #switchModules() {
    for (const text of ['direct', 'cache', 'direct']) {
      await this.world.sleep(this.chance.fraction() * 40);
      await this.kernel.connection.request('control', { name: 'module', text });
      this.world.note('module switch');
    }
  }

  /** As a pair does it, without a control file: the peer writes the disk, and this node takes it over again. */
  async #loans() {
    const { world, chance, disk, model, programs } = this;
    await world.sleep(chance.fraction() * 80);
    const { process, volume } = await this.#attached();
    programs.excused = true;
    if (!(await succeeds(process, () => process.sd.descriptors.detach(volume.disk)))) return;
    world.note('loan');
    const write = model.beginWrite(undefined, 0, FIRST_SECTORS, world.stamp());
    for (const sectors of [disk.current, disk.durable]) sectors.fill(write.value, 0, FIRST_SECTORS);
    // No takeover is quicker than a restart.
    await world.sleep(200);
    await this.#attached();
    await world.sleep(100);
    model.endWrite(write, { acknowledged: true, durable: true });
  }

  /** Returns the server that has the disk attached, and attaches it if that has been left to the user. */
  async #attached() {
    for (; ; await this.world.sleep(20)) {
      const { server } = this.supervisor;
      const { disk } = server?.volume ?? {};
      if (disk?.life.phase === 'attached' && !(disk.stats.pinnedBytes > 0)) return server;
      if (disk?.life.phase === 'detached') await succeeds(server.process, () => server.process.sd.attach(disk.cd));
    }
  }
}
