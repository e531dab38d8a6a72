// Cuts a guest's power while commits.py commits on sdbc's disks, and checks after each boot that all that was synced is
// there. Booting and mounting take most of the time, so the setups run side by side. Each image, each cache directory and
// the state directory has a volatile volume of its own: none gains from another's flush, and each loses something else.
import { mkdirSync, readFileSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { run } from '../../bench/processes.js';
import { Ledger, LostWrite } from '../ledger.js';
import { buildProduct } from '../product.js';
import { VolatileDisks } from '../volatile-disks.js';

const MIB = 2 ** 20;
const [FILESYSTEM_MIB, DISK_MIB] = [16, 64];
/** A slow image makes the write log fill. */
const FLUSH_MS = { image: 30, other: 1 };
/** How many writes and flushes the disks take, at most, before a cut of each kind. */
const MOST_CHANGES = { work: 250, recovery: 40, replay: 6 };
/** The guest outlives its disks by this long, so that whatever it has acknowledged is heard. */
const LAST_WORDS_MS = 1000;
/** The kinds of cut, as methods of `Trial`, and the order in which they repeat. */
const [WORK, RECOVERY, REPLAY] = ['cutAtWork', 'cutInRecovery', 'cutInReplay'];
const TURNS = [WORK, RECOVERY, WORK, REPLAY, WORK, WORK, RECOVERY, WORK, WORK, WORK];

/** A disk's files are on the volume with its name, which the guest has at /NAME. */
const DEFAULT = { name: 'default', format: 'raw' };
/** A mount is at /run/NAME, and its `cache` is the name of the volume with its cache directory. */
const PLAIN = {
  name: 'plain',
  disks: [DEFAULT, { name: 'qcow2', format: 'qcow2' }, { name: 'overlay', format: 'raw', overlay: 'changes.qcow2' }],
};
const CACHED = { name: 'cached', disks: [{ name: 'cache-dir', format: 'raw' }], cache: 'cache' };
const LOGGED = {
  name: 'logged',
  disks: [{ name: 'write-log', format: 'raw' }],
  cache: 'log',
  options: ['--write-log', '--cache-dir-size', '16M'],
};

const imageOf = ({ name, format }) => `/${name}/image.${format}`;
const overlayOf = ({ name, overlay }) => overlay && `/${name}/${overlay}`;
const volumesOf = ({ disks, cache }) => [...disks.map(({ name }) => name), ...(cache ? [cache] : [])];

function wordsFor({ disks, cache, options = [] }) {
  return [
    ...['--state-dir', '/state', '--cache-size', '16M', ...options],
    ...(cache ? ['--cache-dir', `/${cache}/sdbc`] : []),
    ...disks.flatMap((disk) => (disk.overlay ? ['--overlay', `${disk.name}=${overlayOf(disk)}`] : [])),
    ...disks.map((disk) => `${disk.name}=${imageOf(disk)}`),
  ];
}

/** Without checksums, since ext4 does not mount once a superblock that has one is torn. */
function makeExt4(path, sizeMib, tree) {
  const options = ['-b', '4096', '-N', '256', '-O', '^metadata_csum', '-E', 'lazy_itable_init=0,lazy_journal_init=0'];
  return run('mke2fs', ['-qF', '-t', 'ext4', ...options, ...(tree ? ['-d', tree] : []), path, `${sizeMib}M`]);
}

/** Whatever runs so can be killed at one stroke. */
const killably = (command) => `echo $$ >/sys/fs/cgroup/sdbc/cgroup.procs; exec ${command} "$@"`;
const KILL = `cd /sys/fs/cgroup/sdbc; echo 1 >cgroup.kill
  until grep -q 'populated 0' cgroup.events; do sleep 0.1; done`;

/** One guest, through all its boots. Each `cut…` method is one boot, and its `share` from 0 to 1 picks the moment. */
class Trial {
  #boots = 0;
  #replays = 0;
  #stage;

  constructor(lab, { mounts, product = lab.machine.product }) {
    Object.assign(this, { lab, mounts, product });
    this.supply = new VolatileDisks(lab);
    this.volumes = ['state', ...mounts.flatMap(volumesOf)];
    this.disks = mounts.flatMap((mount) =>
      mount.disks.map((disk) => ({ ...disk, file: `/run/${mount.name}/${disk.name}`, ledger: new Ledger(disk.name) })),
    );
  }

  async prepare() {
    const { lab } = this;
    const blank = lab.path('blank');
    await makeExt4(blank, FILESYSTEM_MIB);
    truncateSync(blank, DISK_MIB * MIB);
    const drives = [];
    for (const volume of this.volumes) {
      const disk = this.disks.find(({ name }) => name === volume);
      const tree = lab.path(`${volume}.tree`);
      mkdirSync(tree);
      if (disk) await run('qemu-img', ['convert', '-O', disk.format, blank, join(tree, 'blank')]);
      await makeExt4(lab.path(volume), 4 * DISK_MIB, tree);
      drives.push(await this.supply.add(lab.path(volume), disk ? FLUSH_MS.image : FLUSH_MS.other));
    }
    this.guest = await lab.guest('guest', { disks: drives, product: this.product });
    return this;
  }

  async cutAtWork(share) {
    await this.#boot();
    const { working } = await this.#startWork();
    await this.#cutDuring(working, share * MOST_CHANGES.work, this.volumes);
  }

  /** While the mount drains the write log that the last cut left. If that is short, while ext4 or SQLite recover. */
  async cutInRecovery(share) {
    await this.#boot();
    const starting = this.#startWork().then(({ working }) => working);
    await this.#cutDuring(starting, share * MOST_CHANGES.recovery, volumesOf(LOGGED));
  }

  /** No safe store outlives a power cut. So this kills all of sdbc first, and cuts while one mount replays its store. */
  async cutInReplay(share) {
    const mount = this.mounts[(this.lab.seed + this.#replays++) % this.mounts.length];
    await this.#boot();
    await this.#startWork();
    // Past the blocks of commits.py. Without it a store may have nothing to replay.
    const dirty = `for disk; do dd if=/dev/urandom of="$disk" bs=64k seek=${DISK_MIB * 16 - 1} count=1 conv=notrunc; done`;
    await this.guest.sh(`${dirty}; ${KILL}`, ...mount.disks.map(({ name }) => `/run/${mount.name}/${name}`));
    this.#stage = `replaying the store of ${mount.name}`;
    const images = mount.disks.map(({ name }) => name);
    await this.#cutDuring(this.#mount(mount, '/run/again'), share * MOST_CHANGES.replay * images.length, images);
  }

  /** The last check. After it each image alone, as qemu reads it, must be what the mount showed. */
  async finish() {
    const { guest } = this;
    await this.#boot();
    await this.#mountAll();
    await Promise.all(this.disks.map((disk) => this.#runCommits(disk)));
    for (const { name, file } of this.disks) await guest.sh('umount -d "/mnt/$1"; cp "$2" "/run/$1.shown"', name, file);
    await Promise.all(this.mounts.map(({ name }) => guest.sh('sdbc unmount --state-dir /state "/run/$1"', name)));
    for (const disk of this.disks) {
      const written = overlayOf(disk) ?? imageOf(disk);
      await guest.sh('qemu-img compare "/run/$1.shown" "$2"', disk.name, written);
      // Status 3 is for leaked clusters, which a power cut may leave.
      if (written.endsWith('.qcow2')) await guest.sh('qemu-img check -q "$1" || [ $? = 3 ]', written);
    }
  }

  async #boot() {
    const { guest, volumes } = this;
    await guest.boot();
    if (this.#boots++ === 0) {
      await guest.write('/root/commits.py', readFileSync(join(import.meta.dirname, '../commits.py')), '755');
      await guest.sh('for name; do mkdir "/$name" "/mnt/$name"; done', ...volumes);
    }
    const script = `mkdir /sys/fs/cgroup/sdbc
      for device in /dev/vd[c-z]; do mount -t ext4 $device "/$1"; shift; done`;
    await guest.sh(script, ...volumes);
    if (this.#boots > 1) return;
    // Files that mke2fs makes in one second have one inode number and time of birth, which is one identity.
    await guest.sh('for image; do cp "${image%/*}/blank" "$image"; done; sync', ...this.disks.map(imageOf));
  }

  #mount(mount, mountpoint = `/run/${mount.name}`) {
    return this.guest.sh(killably('sdbc mount'), ...wordsFor(mount), mountpoint);
  }

  /** One by one, since a starved mount would go without its cache directory. */
  async #mountAll() {
    for (const mount of this.mounts) {
      this.#stage = `mounting ${mount.name}`;
      const output = await this.#mount(mount);
      if (output) this.lab.say(output);
    }
  }

  /** Resolves when all disks have passed the check, and have had each kind of commit. `working` rejects when that ends. */
  async #startWork() {
    await this.#mountAll();
    this.#stage = 'checking';
    const runs = this.disks.map((disk) => {
      const awaited = [];
      const heard = (start) => new Promise((resolve) => awaited.push({ start, resolve }));
      const onLine = (line) => awaited.find(({ start }) => line.startsWith(start))?.resolve();
      return {
        checked: heard('checked'),
        committed: Promise.all(['block', 'file', 'row'].map((kind) => heard(`synced ${kind}`))),
        ended: this.#runCommits(disk, ['/run/go'], onLine),
      };
    });
    const working = Promise.all(runs.map(({ ended }) => ended));
    await Promise.race([working, Promise.all(runs.map(({ checked }) => checked))]);
    this.#expectNoLoss();
    await this.#keepCachesWarm();
    this.#stage = 'working';
    await this.guest.sh(': >/run/go');
    await Promise.race([working, Promise.all(runs.map(({ committed }) => committed))]);
    return { working };
  }

  async #runCommits({ name, file, ledger }, words = [], onLine) {
    const { status, output } = await this.guest.run(killably('./commits.py'), {
      args: [file, FILESYSTEM_MIB * MIB, `/mnt/${name}`, this.#boots, ...words],
      onLine(line) {
        ledger.hear(line);
        onLine?.(line);
      },
    });
    ledger.expectNoLoss();
    const complaints = output.replaceAll(/^(has|synced) .*\n?/gm, '');
    if (status !== 0)
      throw new Error(`commits.py ended with ${status} on ${name}, in boot ${this.#boots}:\n${complaints}`);
  }

  /** After so many writes and flushes on these volumes, or when `activity` is done. It must not fail while there is power. */
  async #cutDuring(activity, changes, volumes) {
    const { lab, supply } = this;
    const paths = volumes.map((volume) => lab.path(volume));
    const stalled = supply.stallAfter(Math.floor(changes), paths).then(() => this.#stage);
    const stage = await Promise.race([stalled, activity.then(() => 'at rest')]);
    await Promise.race([activity, sleep(LAST_WORDS_MS)]);
    await this.guest.cutPower();
    await activity.catch(() => {});
    this.#expectNoLoss();
    const { kept, torn, lost } = supply.losePower();
    lab.say(`cut ${this.#boots}, ${stage}: of the unflushed writes ${kept} are kept, ${torn} torn and ${lost} lost`);
  }

  /** A cache that always started cold could never be caught with old data, so this does the kernel's write-back early. */
  async #keepCachesWarm() {
    for (const { name, cache } of this.mounts.filter(({ cache }) => cache)) {
      const stats = await this.guest.sh('sync --file-system "/$2"; cat "/run/$1/.sdctl/stats"', name, cache);
      this.lab.say(`${name} read ${/"cacheDirReadBytes":\s*(\d+)/.exec(stats)[1]} bytes from its cache directory`);
    }
  }

  #expectNoLoss() {
    for (const { ledger } of this.disks) ledger.expectNoLoss();
  }
}

async function survivesCuts(lab, settings, turns = TURNS) {
  // Drawn first, since the number of draws at a cut depends on the guest's timing.
  const shares = Array.from({ length: lab.rounds }, () => lab.random());
  const trial = await new Trial(lab, settings).prepare();
  for (const [round, share] of shares.entries()) await trial[turns[round % turns.length]](share);
  await trial.finish();
  lab.say(`synced writes: ${trial.disks.map(({ name, ledger }) => `${name} ${ledger.syncedWrites}`).join(', ')}`);
}

/** Passes only if the same check finds a synced write lost. */
async function losesWrites(lab, settings) {
  try {
    await survivesCuts(lab, settings, [WORK]);
  } catch (error) {
    if (error instanceof LostWrite) return lab.say(`as it should, the check says: ${error.message}`);
    throw error;
  }
  throw new Error(`the check found nothing lost in ${lab.rounds} cuts, so it proves nothing`);
}

/** A product whose server has `instead` in place of `code`. See src/os/pack.ts. */
function productWith(lab, code, instead) {
  return buildProduct(lab.folder, (installed) => {
    const path = join(installed, 'dist/server.pack');
    const parts = readFileSync(path, 'latin1').split(code);
    if (parts.length !== 2) throw new Error(`the server has this ${parts.length - 1} times, and not once: ${code}`);
    // Lengths stay, for the index. With another engine's name in that, the compiled code is ignored.
    writeFileSync(path, parts.join(instead.padEnd(code.length)).replace('"engine":"v', '"engine":"x'), 'latin1');
  });
}

export const cases = {
  'five-setups': (lab) => survivesCuts(lab, { mounts: [PLAIN, CACHED, LOGGED] }),

  async 'without-image-sync'(lab) {
    const sync = 'this.writes.sync(this.file.durableHandle?.fd ?? this.fd)';
    await losesWrites(lab, {
      mounts: [{ ...PLAIN, disks: [DEFAULT] }],
      product: await productWith(lab, sync, 'Promise.resolve()'),
    });
  },

  async 'without-log-sync'(lab) {
    const sync = 'if (writer.synced < writer.head) await writer.commit();';
    await losesWrites(lab, { mounts: [LOGGED], product: await productWith(lab, sync, '') });
  },

  /** Those two may lose only what the guest's memory held. This shows that what has reached a disk can be lost too. */
  async 'without-disk-flush'(lab) {
    const [path, supply, half] = [lab.path('disk'), new VolatileDisks(lab), MIB / 2];
    writeFileSync(path, Buffer.alloc(2 * half));
    const guest = await lab.guest('guest', { disks: [await supply.add(path, FLUSH_MS.other)] });
    await guest.boot();
    const write = `yes | dd of=/dev/vdc bs=4k count=${half / 4096} iflag=fullblock oflag=direct`;
    await guest.sh(`${write} conv=fsync; ${write} seek=${half / 4096}`);
    await guest.cutPower();
    supply.losePower();
    const [written, left] = [Buffer.alloc(half, 'y\n'), readFileSync(path)];
    if (!left.subarray(0, half).equals(written)) throw new Error('the disk has lost writes that were flushed');
    if (left.subarray(half).equals(written)) throw new Error('the disk has kept every write that was not flushed');
  },
};
