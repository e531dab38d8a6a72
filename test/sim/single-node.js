// One machine and two disks: load and disk faults, cut short by kills, power cuts and forced unmounts.
import { SimDisk } from './disk.js';
import { Model } from './model.js';
import { Machine, onStoreStep } from './process.js';
import { succeeds, Workload } from './workload.js';

const SECTOR_COUNT = 640;

export function singleNode(world, root) {
  const machine = new Machine(world, 'a', root);
  return { machines: [machine], story: tell(world, machine) };
}

async function tell(world, machine) {
  const { chance } = world;
  const loads = ['x', 'y'].map(
    (name) => new Workload(world, new SimDisk(world, name, SECTOR_COUNT), new Model(world, name, SECTOR_COUNT)),
  );
  let resume = false;

  const end = (how) => {
    const { process } = machine;
    if (!process.alive) return;
    world.note(how);
    machine.kill({ losesMemory: how === 'power cut' });
    resume = how === 'server kill';
    for (const { disk, model } of loads) {
      disk.locker = undefined;
      model.processDied(process);
      if (how !== 'power cut') continue;
      disk.dropSomeUnsynced();
      model.loseUnsynced();
    }
  };

  const open = async (process) => {
    for (const { disk } of loads) await process.sd.descriptors.open(disk.storageFor(process));
    for (const cd of loads.keys()) {
      while (process.alive && !(await succeeds(process, () => process.sd.attach(cd)))) {
        loads[cd].disk.failureRate = loads[cd].disk.stallRate = 0;
        await world.sleep(100);
      }
    }
  };

  const live = async (process) => {
    await open(process);
    const client = async () => {
      for (let count = 4 + chance.below(12); count > 0 && process.alive; count--) {
        const cd = chance.pick(0, 0, 1);
        await loads[cd].step(process, cd);
        if (chance.happens(0.2)) await world.sleep(chance.pick(1, 5, 1100));
      }
    };
    const meddler = async () => {
      for (let count = chance.below(4); count > 0 && process.alive; count--) {
        await process.sleep(chance.fraction() * 30);
        const cd = chance.below(2);
        const { disk } = loads[cd];
        const what = chance.pick('fail', 'fail', 'stall', 'mend', 'reattach');
        if (what === 'fail') disk.failureRate = chance.pick(0.1, 0.4, 1);
        else if (what === 'stall') disk.stallRate = 0.1;
        else if (what === 'mend') disk.failureRate = disk.stallRate = 0;
        else if (await succeeds(process, () => process.sd.detach(cd)))
          await succeeds(process, () => process.sd.attach(cd));
      }
    };
    await Promise.all([client(), client(), client(), meddler()]);
  };

  for (let lives = 1 + chance.below(4); lives > 0; lives--) {
    const how = chance.pick('server kill', 'double kill', 'double kill', 'power cut', 'unmount');
    let stepsLeft = chance.happens(0.6) && how !== 'unmount' ? chance.below(chance.pick(10, 150)) : Infinity;
    // After a power cut, saved data's stamp may be out of date, and the user is asked: here, the user says to apply it.
    const process = machine.start({ resume, doubtful: world.counts['power cut'] ? 'apply' : 'refuse' });
    let booted = false;
    onStoreStep(() => booted && --stepsLeft < 0 && end(how));
    process.boot();
    booted = true;
    const timer =
      how === 'unmount' ? undefined : world.after(chance.fraction() * chance.pick(30, 3000), () => end(how));
    await Promise.race([live(process), process.died]);
    if (process.alive && (how === 'unmount' || chance.happens(0.3))) {
      // A supervisor does not resume a store that its server has removed.
      stepsLeft = how === 'server kill' ? Infinity : stepsLeft;
      if (how === 'server kill') timer.cancel();
      if (!(await succeeds(process, () => process.sd.shutdown(1000))) && process.alive) world.note('data saved');
      end(how === 'server kill' ? 'unmount' : how);
    }
    end(how);
    timer?.cancel();
    if (chance.happens(0.6)) for (const { disk } of loads) disk.failureRate = disk.stallRate = 0;
  }

  onStoreStep(() => {});
  for (const { disk } of loads) disk.failureRate = disk.stallRate = 0;
  const process = machine.start({ resume, doubtful: world.counts['power cut'] ? 'apply' : 'refuse' }).boot();
  await open(process);
  for (const [cd, load] of loads.entries()) await load.verify(process, cd);
  await process.sd.shutdown();
  for (const { disk, model } of loads) model.beginRead(0, SECTOR_COUNT)([...disk.durable]);
}
