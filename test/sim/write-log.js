// One disk behind a write log: load, faults of the image and of the log's disk, kills, and power cuts that come at any
// step, recovery's too. At every instant the image must be a state that a power cut could have left.
// Loading it at need would take real time.
import '../../dist/recovery/layers/cached-image.js';
import { Marks } from '../../dist/recovery/layers/marks.js';
import { Handle } from '../../dist/sd/handle.js';
import { PINNABLE, SYNCED, WRBUF } from '../../dist/sd/flags.js';
import { fillSector, SECTOR_BYTES, SimDisk } from './disk.js';
import { Model } from './model.js';
import { Machine } from './process.js';
import { succeeds, Workload } from './workload.js';

const SECTOR_COUNT = 640;
/** Past what the workload uses. */
const LEDGER = [SECTOR_COUNT + 8, SECTOR_COUNT + 40];

/** Writes a number to one sector, syncs, and then writes it to another. No image may show the second ahead. */
class Ledger {
  /** A log that could not move its tail is replayed from an earlier epoch, which takes the image back for a while. */
  mayGoBack = false;
  #count = 0;
  #highest = 0;

  constructor(world, disk) {
    disk.onChange = () => {
      const [first, second] = LEDGER;
      this.#highest = Math.max(this.mayGoBack ? this.#highest : 0, disk.durable[first]);
      if (disk.current[second] > this.#highest) world.violate('the image has taken writes out of fsync order');
    };
  }

  async step(process) {
    const value = ++this.#count;
    const { sd } = process;
    await succeeds(process, async () => {
      for (const fba of LEDGER) {
        const handle = await sd.allocBuf(0, fba, 1, WRBUF | PINNABLE, Handle.brief());
        try {
          fillSector(handle.vec[0], 0, value);
          await sd.write(handle, fba, 1, SYNCED);
        } finally {
          sd.freeBuf(handle);
        }
      }
    });
  }
}

export function writeLog(world, root) {
  const machine = new Machine(world, 'a', root);
  return { machines: [machine], story: tell(world, machine) };
}

async function tell(world, machine) {
  const { chance } = world;
  const { files } = machine;
  const disk = new SimDisk(world, 'x', SECTOR_COUNT + 64);
  const model = new Model(world, 'x', SECTOR_COUNT);
  const load = new Workload(world, { name: 'x', sectorCount: SECTOR_COUNT }, model);
  const ledger = new Ledger(world, disk);
  // The smallest gives a ring of 64 KiB, which wraps and fills.
  const cacheDir = { path: '/cache', sizeBytes: chance.pick(512, 512, 4096) * SECTOR_BYTES, writeLog: true };
  files.mayFail = (path) => path.startsWith('/cache');
  let resumption;
  let mayBeStale = false;

  const end = (how) => {
    const { process } = machine;
    if (!process.alive) return;
    world.note(process.isAttached ? how : `${how} in recovery`);
    const writeLog = process.recordedLog;
    resumption =
      how === 'server kill' && process.isAttached ? { state: 'attached', dirtyBytes: 0, writeLog } : undefined;
    machine.kill({ losesMemory: how === 'power cut' });
    disk.locker = undefined;
    model.processDied(process);
    if (how !== 'power cut') return;
    disk.dropSomeUnsynced();
    model.loseUnsynced();
  };

  const start = (options) => {
    const process = machine.start({
      resume: resumption !== undefined,
      doubtful: mayBeStale ? 'apply' : 'refuse',
      ...options,
    });
    const { sd } = process.boot();
    process.recordedLog = resumption?.writeLog;
    sd.node.recordState = async () => void (process.recordedLog = sd.descriptors.all()[0]?.writeLog?.path);
    sd.node.events.listen(({ event }) => event === 'failed' && process.alive && world.note('image failed'));
    return process;
  };

  const open = async (process) => {
    const storage = disk.storageFor(process);
    process.sd.descriptors.reopen(storage, 0, await storage.describe(), resumption);
    while (process.alive && !(await succeeds(process, () => process.sd.attach(0)))) {
      disk.failureRate = disk.stallRate = files.failureRate = 0;
      await world.sleep(100);
    }
    process.isAttached = process.alive;
  };

  /** What `sdbc flush` promises. */
  const flush = async (process) => {
    const synced = model.beginSync();
    if (!(await succeeds(process, () => process.sd.flush(0)))) return;
    synced();
    world.note('flush');
  };

  const sync = async (process) => {
    const synced = model.beginSync();
    if (!(await succeeds(process, () => process.sd.sync(0)))) return;
    synced();
    if (process.sd.stats(0).loggedBytes > 0) world.note('synced in the log');
  };

  const live = async (process) => {
    await open(process);
    const client = async () => {
      for (let count = 4 + chance.below(16); count > 0 && process.alive; count--) {
        const dice = chance.fraction();
        if (dice < 0.3) await sync(process);
        else if (dice < 0.33) await flush(process);
        else await load.step(process, 0);
        if (chance.happens(0.1)) await world.sleep(chance.pick(1, 5, 5, 1100, 21_000));
      }
    };
    const accountant = async () => {
      for (let count = chance.below(6); count > 0 && process.alive; count--) await ledger.step(process);
    };
    const meddler = async () => {
      for (let count = chance.below(4); count > 0 && process.alive; count--) {
        await process.sleep(chance.fraction() * 40);
        const what = chance.pick('fail', 'stall', 'mend', 'break log', 'reattach');
        world.note(what);
        if (what === 'fail') disk.failureRate = chance.pick(0.1, 0.4, 1);
        else if (what === 'stall') disk.stallRate = 0.1;
        else if (what === 'mend') disk.failureRate = disk.stallRate = files.failureRate = 0;
        // A broken log cannot keep its fingerprint true, so after a crash the user is asked, and says to apply it.
        else if (what === 'break log')
          [files.failureRate, mayBeStale, ledger.mayGoBack] = [chance.pick(0.1, 1), true, true];
        else if (await succeeds(process, () => process.sd.detach(0))) {
          model.checkDurable(disk.durable.subarray(0, SECTOR_COUNT));
          await succeeds(process, () => process.sd.attach(0));
        }
      }
    };
    await Promise.all([client(), client(), client(), accountant(), meddler()]);
  };

  for (let lives = 1 + chance.below(5); lives > 0; lives--) {
    const how = chance.pick('server kill', 'double kill', 'power cut', 'power cut', 'unmount');
    let stepsLeft = how !== 'unmount' && chance.happens(0.7) ? chance.below(chance.pick(12, 12, 120)) : Infinity;
    const process = start(resumption || chance.happens(0.8) ? { cacheDir } : {});
    files.beforeStep = () => --stepsLeft < 0 && end(how);
    const timer =
      how === 'unmount' ? undefined : world.after(chance.fraction() * chance.pick(60, 3000), () => end(how));
    await Promise.race([live(process), process.died]);
    if (process.alive && how === 'unmount') {
      if (await succeeds(process, () => process.sd.shutdown(1000)))
        model.checkDurable(disk.durable.subarray(0, SECTOR_COUNT));
      else {
        // Saved data's fingerprint is not renewed across a power cut.
        mayBeStale = true;
        world.note('data saved');
      }
    }
    end(how);
    timer?.cancel();
    if (chance.happens(0.6)) disk.failureRate = disk.stallRate = files.failureRate = 0;
  }

  files.beforeStep = () => {};
  disk.failureRate = disk.stallRate = files.failureRate = 0;
  const process = start(resumption || chance.happens(0.5) ? { cacheDir } : {});
  await open(process);
  await load.verify(process, 0);
  await process.sd.shutdown();
  model.beginRead(0, SECTOR_COUNT)([...disk.durable.subarray(0, SECTOR_COUNT)]);
  const left = await new Marks(files.seenBy(process), '/state', 'log').find();
  if (left.length > 0) world.violate('a log is left after a clean end');
}
