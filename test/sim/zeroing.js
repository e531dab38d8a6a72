// Short stories of a write over a zeroed range over older writes, whose moments random load seldom meets.
import { SimDisk } from './disk.js';
import { Model } from './model.js';
import { Machine, onStoreStep } from './process.js';
import { simulate } from './run.js';
import { succeeds, Workload } from './workload.js';

const SECTOR_COUNT = 64;

class Story {
  #resumes = false;

  constructor(world, root, step) {
    Object.assign(this, { world, step, machine: new Machine(world, 'a', root) });
    this.disk = new SimDisk(world, 'x', SECTOR_COUNT);
    this.model = new Model(world, 'x', SECTOR_COUNT);
    this.load = new Workload(world, this.disk, this.model);
  }

  async start() {
    const process = (this.process = this.machine.start({ resume: this.#resumes }).boot());
    await process.sd.descriptors.open(this.disk.storageFor(process));
    await succeeds(process, () => process.sd.attach(0));
  }

  write = (fba, lengthFbas) => this.load.write(this.process, 0, fba, lengthFbas, false);
  punch = (fba, lengthFbas) => this.load.punch(this.process, 0, fba, lengthFbas);

  async sync() {
    if (await this.load.sync(this.process, 0)) this.model.checkDurable([...this.disk.durable]);
  }

  async layer() {
    await this.write(0, 24);
    await this.sync();
    await this.write(0, 24);
    await this.punch(3, 18);
    await this.write(10, 4);
  }

  kill(how) {
    if (!this.process.alive) return;
    this.machine.kill();
    this.#resumes = how === 'server kill';
    this.disk.locker = undefined;
    this.model.processDied(this.process);
  }

  /** Kills at this run's step of `work`, or after it. */
  async killDuring(how, work) {
    let stepsLeft = this.step;
    onStoreStep(() => {
      if (stepsLeft-- !== 0) return;
      this.world.note('cut short');
      this.kill(how);
    });
    await work();
    onStoreStep(() => {});
    this.kill(how);
  }

  async verify() {
    this.kill('double kill');
    this.disk.failureRate = 0;
    await this.start();
    await this.load.verify(this.process, 0);
    await this.process.sd.shutdown();
    this.model.beginRead(0, SECTOR_COUNT)([...this.disk.durable]);
  }
}

const killedInUse = (how) => (story) => story.killDuring(how, () => story.layer().then(() => story.sync()));

const killedInRecovery = (how, failureRate) => async (story) => {
  await story.layer();
  story.kill('double kill');
  story.disk.failureRate = failureRate;
  await story.killDuring(how, () => story.start());
};

export const stories = {
  'a server is killed': killedInUse('server kill'),
  'a mount is killed': killedInUse('double kill'),
  'a recovery is killed': killedInRecovery('double kill', 0),
  'a recovery that pins is killed': killedInRecovery('server kill', 1),
  'a write is zeroed while a sync waits for its turn': async (story) => {
    await story.write(0, 8);
    await story.sync();
    await story.write(32, 8);
    const earlier = story.sync();
    await story.world.sleep(0.001);
    await story.write(0, 8);
    await Promise.all([earlier, story.sync(), story.punch(0, 8)]);
  },
  'a write is zeroed while the disk refuses it': async (story) => {
    await story.write(0, 8);
    await story.sync();
    await story.write(0, 8);
    story.disk.failureRate = 1;
    await Promise.all([story.sync(), story.world.sleep(0.001).then(() => story.punch(0, 8))]);
  },
};

/** Tells a story once for each step at which it can be cut short. Resolves to the first violation. */
export async function tellAtEveryStep(name) {
  for (let step = 0; ; step++) {
    const scenario = (world, root) => {
      const story = new Story(world, root, step);
      const tell = async () => {
        await story.start();
        await stories[name](story);
        await story.verify();
      };
      return { machines: [story.machine], story: tell() };
    };
    const { failure, counts } = await simulate(scenario, 1, 1);
    if (failure || !counts['cut short']) return failure?.violation;
  }
}
