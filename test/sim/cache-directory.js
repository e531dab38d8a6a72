// One disk behind a cache directory: load and faults of both, cut short by kills and power cuts, with other writers
// between the mounts. Whenever the disk is at rest, what is read through the directory must be just what the image holds.
import { attachMedium } from '../../dist/hba/attach-medium.js';
// Loaded ahead, since simulated time does not wait for an import.
import '../../dist/recovery/layers/cached-image.js';
import { SEGMENT_BYTES } from '../../dist/storage/cache-dir/format.js';
import { SECTOR_BYTES, SimDisk, valueOf } from './disk.js';
import { Model } from './model.js';
import { Machine } from './process.js';
import { succeeds, Workload } from './workload.js';

const SECTOR_COUNT = 640;

/** Shows the small disk across the border of two segments, away from the witnesses, in an image that is otherwise blank. */
function widened(storage, process, startBytes) {
  const sizeBytes = 2 * SEGMENT_BYTES + 20 * 2 ** 20;
  const connect = async (how) => {
    const device = await storage.connect(how);
    const fbaOf = (offsetBytes) => (offsetBytes - startBytes) / SECTOR_BYTES;
    const isInside = (offsetBytes) => offsetBytes >= startBytes && offsetBytes < startBytes + device.sizeBytes;
    const medium = {
      sizeBytes,
      readOnly: false,
      limits: {
        sectorBytes: 512,
        maxTransferBytes: 2 ** 20,
        maxSegments: 256,
        maxZeroBytes: 2 ** 20,
        maxConcurrent: 8,
      },
      read: async (at, data) => (isInside(at) ? device.read(fbaOf(at), data) : data.forEach((part) => part.fill(0))),
      write: (at, data, fua) => device.write(fbaOf(at), data, fua),
      zero: (at, lengthBytes) => device.zero(fbaOf(at), lengthBytes / SECTOR_BYTES),
      sync: () => device.sync(),
      extent: async (at) => ({ mapped: true, lengthBytes: sizeBytes - at }),
      close: () => device.close(),
    };
    return attachMedium(medium, { readOnly: false, clock: process.clock });
  };
  return { ...storage, connect, describe: async () => ({ ...(await storage.describe()), sizeBytes }) };
}

/** A workload's steps, moved to where the small disk lies. */
function shifted(process, byFbas) {
  const { sd } = process;
  const moved = {
    allocBuf: (cd, fba, ...rest) => sd.allocBuf(cd, fba + byFbas, ...rest),
    write: (handle, fba, ...rest) => sd.write(handle, fba + byFbas, ...rest),
    punch: (cd, fba, ...rest) => sd.punch(cd, fba + byFbas, ...rest),
  };
  process.sd = new Proxy(sd, { get: (_, key) => moved[key] ?? (sd[key]?.bind ? sd[key].bind(sd) : sd[key]) });
}

export function cacheDirectory(world, root) {
  const machine = new Machine(world, 'a', root);
  return { machines: [machine], story: tell(world, machine) };
}

async function tell(world, machine) {
  const { chance } = world;
  const { files } = machine;
  const disk = new SimDisk(world, 'x', SECTOR_COUNT);
  const model = new Model(world, 'x', SECTOR_COUNT);
  const load = new Workload(world, disk, model);
  const startBytes = SEGMENT_BYTES - chance.pick(4096, 16384, 65536);
  const startFba = startBytes / SECTOR_BYTES;
  const cacheDir = { path: '/cache', sizeBytes: chance.pick(2 ** 16, 2 ** 24, 2 ** 24), exclusive: !disk.hasTimes };
  const cachedPaths = () => [...files.names.keys()].filter((path) => path.startsWith('/cache/'));
  files.mayFail = (path) => path.startsWith('/cache/');
  disk.onUnsyncedDropped = () => model.mayLoseUnsynced();
  let resume = false;

  const end = (how) => {
    const { process } = machine;
    if (!process.alive) return;
    world.note(how);
    machine.kill({ losesMemory: how === 'power cut' });
    resume = how === 'server kill';
    disk.locker = undefined;
    model.processDied(process);
    // The supervisor, which is not here, would keep later syncs from vouching for what a failed disk has lost.
    if (process.hasFailed) model.unsynced = [];
    if (how !== 'power cut') return;
    disk.dropSomeUnsynced();
    model.loseUnsynced();
  };
  const mend = () => (disk.failureRate = files.failureRate = 0);

  const attach = async (process) => {
    while (process.alive && !(await succeeds(process, () => process.sd.attach(0)))) {
      mend();
      await world.sleep(100);
    }
  };

  /** Reads beneath the module, which has nothing to write. */
  const compare = async (process) => {
    const { device, stats } = process.sd.descriptors.get(0);
    const before = stats.cacheDirHits;
    for (let fba = 0; fba < SECTOR_COUNT && process.alive; fba += 32) {
      const data = new Uint8Array(32 * SECTOR_BYTES);
      if (!(await succeeds(process, () => device.read(startFba + fba, [data])))) return;
      for (let at = 0; at < 32; at++) {
        const [cached, real] = [valueOf(data, at * SECTOR_BYTES), disk.current[fba + at]];
        if (cached !== real) world.violate(`x sector ${fba + at} holds ${cached} in the directory, not ${real}`);
      }
    }
    if (stats.cacheDirHits > before) world.note(`warm after ${last}`);
  };

  const live = async (process) => {
    await process.sd.descriptors.open(widened(disk.storageFor(process), process, startBytes));
    await attach(process);
    if (process.alive && !resume && chance.happens(0.7)) await compare(process);
    const client = async () => {
      for (let count = chance.below(16); count > 0 && process.alive; count--) {
        await load.step(process, 0);
        if (chance.happens(0.2)) await world.sleep(chance.pick(1, 5, 300, 2500));
      }
    };
    const meddler = async () => {
      for (let count = chance.below(3); count > 0 && process.alive; count--) {
        await process.sleep(chance.fraction() * chance.pick(30, 2000));
        const what = chance.pick('failing disk', 'failing directory', 'mend', 'removed file', 'damaged file');
        const path = chance.pick(...cachedPaths());
        world.note(what);
        if (what === 'failing disk') disk.failureRate = chance.pick(0.1, 0.4);
        else if (what === 'failing directory') files.failureRate = chance.pick(0.1, 1);
        else if (what === 'mend') mend();
        else if (what === 'removed file') files.names.delete(path);
        else
          files.names
            .get(path)
            ?.write(chance.pick(0, 4096, 20400, 65536) + chance.below(64), Uint8Array.of(chance.below(256)));
      }
    };
    await Promise.all([client(), client(), client(), meddler()]);
    if (process.alive && chance.happens(0.5)) {
      mend();
      if (await load.sync(process, 0)) await compare(process);
      await world.sleep(chance.pick(0, 300, 3000));
    }
    world.counts.evictions = (world.counts.evictions ?? 0) + Number(process.sd.stats().cacheDirEvictedBytes > 0);
  };

  /** Later than any lease, as a program that knows nothing of sdbc. */
  const writeAsStranger = async () => {
    await world.sleep(10_000);
    const stranger = { alive: true, sleep: (delayMs) => world.sleep(delayMs) };
    stranger.clock = world.clockFor(stranger);
    const device = await disk.storageFor(stranger).connect();
    const value = world.stamp();
    const write = model.beginWrite(stranger, 0, 16, value);
    await device.write(0, [new Uint8Array(new Int32Array(16 * 128).fill(value).buffer)], true);
    model.endWrite(write, { acknowledged: true, durable: true });
    await device.close();
    world.note('stranger');
  };

  let last = 'nothing';
  for (let lives = 2 + chance.below(4); lives >= 0; lives--) {
    const how =
      lives === 0 ? 'unmount' : chance.pick('server kill', 'double kill', 'power cut', 'power cut', 'unmount');
    const hasDirectory = lives === 0 || chance.happens(0.85);
    const module = chance.pick('cache', 'direct');
    const options = hasDirectory ? { cacheDir } : { onlyRecovers: chance.happens(0.3) };
    const process = machine.start({ resume, module, doubtful: 'apply', ...options });
    let stepsLeft = how !== 'unmount' && chance.happens(0.4) ? chance.below(chance.pick(15, 80)) : Infinity;
    files.beforeStep = () => --stepsLeft < 0 && end(how);
    shifted(process.boot(), startFba);
    process.sd.node.events.listen(({ event }) => (process.hasFailed ||= event === 'failed'));
    const timer =
      how === 'unmount' ? undefined : world.after(chance.fraction() * chance.pick(100, 9000), () => end(how));
    await Promise.race([live(process), process.died]);
    mend();
    let isClean = false;
    if (how === 'unmount' || (process.alive && how !== 'server kill' && chance.happens(0.3))) {
      if (lives === 0) await load.verify(process, 0);
      isClean = await succeeds(process, () => process.sd.shutdown(5000));
    }
    end((last = how));
    timer?.cancel();
    if (isClean && disk.hasTimes && chance.happens(0.3)) await writeAsStranger();
  }
}
