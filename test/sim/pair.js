// Two machines, two disks and a network. Processes are killed on both sides at any time, and the link is cut and
// partitioned. A node dies with its memory only while the other has not just failed too: a pair survives one failure.
import { Pair } from '../../dist/mirror/pair.js';
import { SimDisk } from './disk.js';
import { Model } from './model.js';
import { SimNetwork } from './network.js';
import { Machine, onStoreStep } from './process.js';
import { succeeds, Workload } from './workload.js';

const SECTOR_COUNT = 256;

export function pair(world, root) {
  const machines = ['a', 'b'].map((name) => new Machine(world, name, root));
  return { machines, story: new Cluster(world, machines).tell() };
}

function diskOf(process, cd) {
  return process.sd.descriptors.all().find((disk) => disk.cd === cd);
}

class Cluster {
  #records = new Map();
  #loaded = true;
  /** For each disk, the process at which the user last detached it. */
  #detachedAt = [];
  /** Set from a failure until the pair has got over it. */
  #shaken = false;

  constructor(world, machines) {
    Object.assign(this, { world, machines, chance: world.chance, network: new SimNetwork(world) });
    const hasLocks = this.chance.happens(0.7);
    this.locksLinger = this.chance.happens(0.4);
    this.fences = !hasLocks || this.locksLinger;
    this.loads = ['x', 'y'].map(
      (name) =>
        new Workload(world, new SimDisk(world, name, SECTOR_COUNT, { hasLocks }), new Model(world, name, SECTOR_COUNT)),
    );
  }

  async tell() {
    const { world, chance } = this;
    await Promise.all(this.machines.map((machine) => this.#boot(machine)));
    const clients = Array.from({ length: 3 }, () => this.#client());
    for (let events = 1 + chance.below(5); events > 0; events--) {
      await world.sleep(chance.fraction() * chance.pick(20, 200, 2500));
      await this.#event();
    }
    // Long enough, at times, for both nodes to give the other up.
    await world.sleep(chance.pick(0, 0, 2500));
    this.network.partitioned = false;
    await world.sleep(50);
    this.#loaded = false;
    await Promise.all(clients);
    await this.#calm();
    for (const [cd, load] of this.loads.entries()) await load.verify(this.#ownerOf(cd), cd);
    for (const { process } of this.machines) await this.#shutDown(process);
    for (const { disk, model } of this.loads) model.beginRead(0, SECTOR_COUNT)([...disk.durable]);
  }

  async #event() {
    const { world, chance, network } = this;
    const machine = chance.pick(...this.machines);
    const cd = chance.below(2);
    const { disk } = this.loads[cd];
    const what = chance.pick(
      ...['node death', 'node death', 'server kill', 'double kill', 'shutdown'],
      ...[
        'partition',
        'partition',
        'reset',
        'heal',
        'handover',
        'failing handover',
        'failing handover',
        'fail',
        'mend',
      ],
    );
    world.note(`chose ${what}`, machine.name);
    if (what === 'partition' || what === 'heal') network.partitioned = what === 'partition';
    else if (what === 'reset') network.reset();
    else if (what === 'fail' || what === 'mend') disk.failureRate = what === 'fail' ? chance.pick(0.3, 1) : 0;
    else if (what === 'handover') await this.#handOver(cd);
    else if (what === 'failing handover') await this.#handOverFailing(cd);
    else if (what === 'shutdown') await this.#restart(machine, what, () => this.#shutDown(machine.process));
    else await this.#crash(machine, what);
  }

  async #crash(machine, how) {
    const { world, chance } = this;
    if (how === 'node death' && this.#shaken) await this.#calm();
    await this.#restart(machine, how, async () => {
      let stepsLeft = chance.below(12);
      onStoreStep(() => --stepsLeft < 0 && this.#kill(machine, how));
      await Promise.race([world.sleep(chance.fraction() * 5), machine.process.died]);
      onStoreStep(() => {});
    });
    // The survivor's replica is the only copy now.
    if (how === 'node death') await this.#calm();
  }

  async #restart(machine, how, first) {
    await first();
    this.#kill(machine, how);
    const resume = how === 'server kill';
    await this.world.sleep(resume ? 200 : this.chance.pick(10, 300, 3000));
    await this.#boot(machine, resume);
  }

  #kill(machine, how) {
    const { process } = machine;
    if (!process.alive) return;
    this.world.note(how, process.name);
    this.#shaken = true;
    const silently = how === 'node death';
    machine.kill({ losesMemory: silently });
    this.network.processDied(process, { silently });
    for (const { disk, model } of this.loads) {
      model.processDied(process);
      // The supervisor keeps the lock for the next server.
      const kept = how === 'server kill' || (silently && this.locksLinger);
      if (disk.locker === process && !kept) disk.locker = undefined;
    }
  }

  async #boot(machine, resume = false) {
    const earlier = machine.process;
    const peer = this.machines.find((other) => other !== machine);
    // The stamp cannot tell the peer's retries of the same pinned data from a stranger's writes. The user says to apply.
    const process = machine.start({ resume, doubtful: 'apply' }).boot();
    process.pair = new Pair(process, {
      node: machine.name,
      network: this.network.networkFor(process, peer.name),
      reporter: process.reporter,
      recordFileFor: ({ location }) => this.#recordFile(process, location),
      fence: this.fences ? () => this.#fence(process, peer) : undefined,
    });
    process.sd.node.events.listen(({ event }) => process.alive && this.world.note(event, process.name));
    const open = async ({ disk }, cd) => {
      const storage = disk.storageFor(process);
      // A node that is back has released its locks, or has them from its supervisor.
      if (earlier && disk.locker?.machine === machine) disk.locker = undefined;
      await process.pair.share(disk.name, process.sd.descriptors.reopen(storage, cd, await storage.describe()));
      if (!resume || diskOf(earlier, cd)?.state !== 'detached') await this.#attach(process, cd);
    };
    const booting = async () => {
      await process.pair.start();
      await Promise.all(this.loads.map(open));
      process.recovery.saveUnattachedInheritance();
      process.ready = true;
    };
    await Promise.race([booting(), process.died]);
  }

  #attach(process, cd) {
    return succeeds(process, () => process.sd.attach(cd));
  }

  /** It cuts the power to the peer's processes, and leaves its memory. */
  async #fence(process, peer) {
    await process.sleep(20);
    this.world.note('fence', process.name);
    this.#kill(peer, 'fenced');
  }

  #recordFile(process, name) {
    const pause = () => process.sleep(this.chance.fraction());
    return {
      path: name,
      hasLocks: true,
      read: () => pause().then(() => this.#records.get(name)),
      update: async (change) => {
        await pause();
        const record = change(this.#records.get(name));
        this.#records.set(name, record);
        await pause();
        return record;
      },
    };
  }

  #ownersOf(cd) {
    return this.machines.map(({ process }) => process).filter((process) => process.alive && diskOf(process, cd)?.io);
  }

  #ownerOf(cd) {
    const owners = this.#ownersOf(cd);
    if (owners.length > 1) this.world.violate(`${this.loads[cd].disk.name} has two owners`);
    return owners[0];
  }

  async #client() {
    const { world, chance } = this;
    while (this.#loaded) {
      const cd = chance.below(2);
      const owner = this.#ownerOf(cd);
      if (owner?.ready) await this.loads[cd].step(owner, cd);
      await world.sleep(chance.pick(0.1, 0.1, 2, 5, 400));
    }
  }

  async #handOver(cd) {
    const owner = this.#ownerOf(cd);
    const pinned = owner?.sd.stats(cd).pinnedBytes > 0;
    if (!owner || !(await succeeds(owner, () => owner.sd.detach(cd)))) return;
    this.#detachedAt[cd] = owner;
    this.world.note(pinned ? 'pinned handover' : 'handover');
    const { process } = this.chance.pick(...this.machines);
    if (process.alive) await this.#attach(process, cd);
  }

  async #handOverFailing(cd) {
    const load = this.loads[cd];
    const owner = this.#ownerOf(cd);
    load.disk.failureRate = 1;
    if (owner?.ready) await load.write(owner, cd, this.chance.below(16), 8).then(() => load.sync(owner, cd));
    await this.#handOver(cd);
    load.disk.failureRate = this.chance.pick(0, 0.3, 1);
  }

  async #shutDown(process) {
    if (!process.alive) return;
    process.pair.beginLeaving();
    await succeeds(process, () => process.sd.shutdown(1000).finally(() => process.pair.stop()));
  }

  /** Mends everything, and waits until both nodes are up and each disk has a sound owner. */
  async #calm() {
    this.network.partitioned = false;
    for (const { disk } of this.loads) disk.failureRate = 0;
    for (let calmRounds = 0; calmRounds < 2; await this.world.sleep(150)) {
      for (const machine of this.machines) if (!machine.process.alive) await this.#boot(machine);
      const processes = this.machines.map(({ process }) => process);
      for (const cd of this.loads.keys()) {
        const unwanted = processes.every((process) => process.alive && process.sd.info(cd).state === 'detached');
        if (unwanted) await this.#attach(this.chance.pick(...processes), cd);
        // The next owner died before this one heard of it. The user is told to attach the disk where its data is.
        const giver = this.#detachedAt[cd];
        const stranded = giver?.alive && giver.sd.info(cd).state === 'detached' && !this.#ownerOf(cd);
        if (stranded) await this.#attach(giver, cd);
      }
      const sound = this.loads.every((_, cd) => this.#ownerOf(cd)?.sd.info(cd).state === 'attached');
      calmRounds = sound && processes.every(({ pair }) => pair.state === 'up') ? calmRounds + 1 : 0;
    }
    this.#shaken = false;
  }
}
