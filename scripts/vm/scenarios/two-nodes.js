// A mirrored pair in two guests, with its image on a third's NFS export. In each round the owner runs fio and writes
// stamps, while the other node keeps trying to write. The ledger, on the host, sees a second writer or a lost write.
//
// On a busy host the nodes may miss each other's heartbeats at any time. Every check holds then too.
import assert from 'node:assert/strict';
import { NFS_OPTIONS, startNfsServer } from '../nfs.js';
import { Ledger } from '../pair/ledger.js';
import { FIO, Node, until } from '../pair/node.js';

const IMAGE = '/srv/disk.img';
const COPY = '/root/raw.img';
/** A round may wait out a lease, a boot and TCP's back-off, so it counts for this many of `--rounds`. */
const ROUND_WEIGHT = 5;
const SPARE_ROUNDS = 5;

const setDelegating = (server, isOn) => server.sh('echo $1 >/proc/sys/fs/leases-enable', Number(isOn));

class Pair {
  ledger = new Ledger();

  constructor(lab, server, format, owner, other) {
    Object.assign(this, { lab, server, format, owner, other });
  }

  static async start(lab, { format = 'raw', options, delegates = true } = {}) {
    const server = await startNfsServer(lab);
    await setDelegating(server, delegates);
    const a = new Node(await lab.guest('a', { linked: true }), server, options);
    const b = new Node(await lab.guest('b', { linked: true }), server, options);
    const makeImage = `truncate -s 16M "$1"; ${FIO} --rw=write; qemu-img convert -O "$2" "$1" "$3"`;
    await Promise.all([a.boot(), b.boot(), server.sh(makeImage, COPY, format, IMAGE)]);
    await a.mount(b);
    await b.mount(a);
    return new Pair(lab, server, format, a, b);
  }

  async mirrors() {
    await this.owner.becomes('attached');
    await this.other.becomes('peer');
    await this.owner.seesPeer('up');
  }

  /** Resolves once the load is under way, to what ends it on each node. */
  async load() {
    const { ledger, owner, other } = this;
    await other.news();
    const readsBefore = await owner.reads();
    const commands = [owner.keepRunningFio(), ledger.keepWriting(owner), ledger.contend(other)];
    // A failure is reported when the load is ended.
    for (const command of commands) command.catch(() => {});
    const [fio, writer, contender] = commands;
    await until('fio verifies', async () => (await owner.reads()) > readsBefore);
    await this.writesGoOn();
    return {
      endOnOther: () => other.stop(contender),
      async endOnOwner({ mayFail = false } = {}) {
        const [{ status, output }] = await owner.stop(fio, writer);
        assert.ok(mayFail ? !/verify/.test(output) : status === 0, `fio has failed on ${owner.name}:\n${output}`);
      },
    };
  }

  /** Resolves right after an acknowledgement, so that a cut which follows finds that write dirty. */
  async writesGoOn() {
    let areDone = false;
    const writes = this.ledger.more(8 + Math.floor(16 * this.lab.random())).then(() => (areDone = true));
    await Promise.race([writes, until('writes go on', () => areDone)]);
  }

  /** Right after the owner has been cut off. Resolves to whether the replica was the only way to acknowledged data. */
  async takesOver(load, meanwhile) {
    const { lab, ledger, server, other } = this;
    const behind = await ledger.blocksBehind(server, await this.rawImage());
    await meanwhile?.();
    await other.becomes('attached');
    await load.endOnOther();
    const replayed = Number(/recovered (\d+) bytes from the peer/.exec(await other.news())?.[1] ?? 0);
    lab.say(`the image lacked ${behind} acknowledged blocks; ${other.name} took over, and wrote ${replayed} bytes`);
    await this.checkThrough(other);
    return behind > 0 && replayed > 0;
  }

  async checkThrough(node) {
    await this.ledger.check(node.guest, node.disk);
    await node.verifyWithFio();
  }

  async checkImage() {
    await this.ledger.check(this.server, await this.rawImage());
  }

  /** Resolves to a path on the server, where no client's cache can hide what the image lacks. */
  async rawImage() {
    if (this.format === 'raw') return IMAGE;
    await this.server.sh('qemu-img convert -U -O raw "$1" "$2"', IMAGE, COPY);
    return COPY;
  }

  /** Resolves to a check that nothing has written the image since. */
  async freezeImage() {
    const sum = () => this.server.sh('stat -c %y "$1"; head -c 1M "$1" | cksum', IMAGE);
    const before = await sum();
    return async () => assert.equal(await sum(), before, 'the old owner has written the image after the takeover');
  }

  swapRoles() {
    [this.owner, this.other] = [this.other, this.owner];
  }

  async end() {
    await this.mirrors();
    await this.checkThrough(this.owner);
    for (const { guest } of [this.other, this.owner]) await guest.sh('sdbc unmount mnt');
    await this.checkImage();
    this.lab.say(`all of ${this.ledger.acknowledged} acknowledged writes are accounted for`);
  }

  /** Into each guest's command log. */
  async keepLogs() {
    for (const { guest } of [this.owner, this.other]) await guest.run('cat log; dmesg | grep NFS:', { seconds: 30 });
    await this.server.run('cat /proc/fs/nfsd/clients/*/states', { seconds: 30 });
  }
}

/** A round that resolves to false has missed what it is there to test, and is made up for. */
const inRounds = (round, settings) => async (lab) => {
  const pair = await Pair.start(lab, settings);
  try {
    const wanted = Math.ceil(lab.rounds / ROUND_WEIGHT);
    for (let [done, missed] = [0, 0]; done < wanted;) {
      await pair.mirrors();
      if ((await round(pair)) !== false) done++;
      else assert.ok(++missed <= wanted + SPARE_ROUNDS, 'the replica is hardly ever needed: the host is too busy');
    }
    await pair.end();
  } finally {
    await pair.keepLogs().catch(() => {});
  }
};

async function cutPower(pair, meanwhile) {
  const { owner, other } = pair;
  const load = await pair.load();
  await owner.guest.cutPower();
  await load.endOnOwner({ mayFail: true });
  const neededReplica = await pair.takesOver(load, meanwhile);
  await owner.boot();
  await owner.mount(other);
  pair.swapRoles();
  return neededReplica;
}

/** The fence fails until the host has seen that the lapsed lock alone is not enough. */
async function fenceLate({ server, other }) {
  const countClients = async () =>
    Number(await server.sh('grep -l "^status: confirmed" /proc/fs/nfsd/clients/*/info | wc -l'));
  await until('the lease has run out', async () => (await countClients()) === 1);
  await other.staysPeer();
  await other.guest.sh(': >/run/fenced');
}

/** Holds, on the server itself, the lock by which a reader of the image keeps writers out. */
async function whileRead(server, action) {
  const hold = `import fcntl, os, sys, time
image = open(sys.argv[1])
fcntl.lockf(image, fcntl.LOCK_SH, 1, 201)
print(os.getpid(), flush=True)
time.sleep(3600)`;
  let ended;
  const pid = await new Promise(
    (onLine) => (ended = server.run('exec python3 -Sc "$@"', { args: [hold, IMAGE], onLine })),
  );
  return action().finally(() => Promise.all([server.sh('kill "$1"', pid), ended]));
}

export const cases = {
  power: inRounds(cutPower),

  'power-qcow2': inRounds((pair) => cutPower(pair, () => fenceLate(pair)), {
    format: 'qcow2',
    options: ['--format=qcow2', '--fence-command=rm /run/fenced'],
  }),

  // The disk then moves, so that from the second round on it comes to a client that has its older pages.
  link: inRounds(async (pair) => {
    const { lab, owner, other } = pair;
    const load = await pair.load();
    lab.link.cut(owner, other);
    await until('a takeover is refused', async () => /cannot take over/.test(await other.news()));
    await pair.writesGoOn();
    await pair.checkImage();
    lab.link.mend();
    await pair.mirrors();
    await pair.writesGoOn();
    await Promise.all([load.endOnOwner(), load.endOnOther()]);

    await owner.control('detach', 'disk.img');
    await other.becomes('detached');
    await other.control('attach', 'disk.img');
    await pair.checkThrough(other);
    pair.swapRoles();
  }),

  // Between two servers, only the supervisor's share of the lock keeps the other node out. Since the owner has no
  // delegation to be recalled, the other node gets one, and with that its kernel no longer asks who has a lock.
  restart: inRounds(
    async (pair) => {
      const { owner, other } = pair;
      const load = await pair.load();
      const server = await owner.get('pid');
      const supervisor = (await owner.guest.sh('ps -o ppid= "$1"', server)).trim();
      await owner.guest.sh('kill -STOP "$1"; kill -KILL "$2"', supervisor, server);
      await setDelegating(pair.server, true);
      await other.seesPeer('down');
      await other.staysPeer();
      await setDelegating(pair.server, false);
      await owner.guest.sh('kill -CONT "$1"', supervisor);
      await pair.writesGoOn();
      await Promise.all([load.endOnOwner(), load.endOnOther()]);
      await pair.checkThrough(owner);
    },
    { delegates: false },
  ),

  // The owner comes back with a lost lock, and with dirty data in its cache and in its kernel's.
  isolated: inRounds(async (pair) => {
    const { lab, ledger, server, owner, other } = pair;
    const load = await pair.load();
    lab.link.cut(owner, other);
    lab.link.cut(owner, server);
    const neededReplica = await pair.takesOver(load);
    await ledger.overwriteAll(other);
    await other.control('flush', 'all');
    const expectUnchanged = await pair.freezeImage();

    lab.link.mend();
    await owner.becomes('peer');
    await load.endOnOwner({ mayFail: true });
    await expectUnchanged();
    await pair.checkImage();
    pair.swapRoles();
    return neededReplica;
  }),

  // The owner is cut off amid a durable write. It comes back to an image that is free again, and to no peer to warn it.
  'isolated-unwarned': inRounds(async (pair) => {
    const { lab, ledger, server, owner, other } = pair;
    const load = await pair.load();
    lab.link.cut(owner, other);
    await owner.seesPeer('down');
    await pair.writesGoOn();
    lab.link.cut(owner, server);
    await pair.takesOver(load);
    await ledger.overwriteAll(other);
    await other.control('detach', 'disk.img');
    const expectUnchanged = await pair.freezeImage();

    lab.link.mend();
    lab.link.cut(owner, other);
    await owner.becomes('detached');
    await load.endOnOwner({ mayFail: true });
    await expectUnchanged();
    await pair.checkImage();

    lab.link.mend();
    await owner.control('attach', 'disk.img');
    await pair.checkThrough(owner);
  }),

  // No pair. Neither a delegation nor cached attributes may hide from one client what others do to its image.
  async 'one-client'(lab) {
    const server = await startNfsServer(lab);
    const node = new Node(await lab.guest('a', { linked: true }), server);
    await Promise.all([node.boot(), server.sh('truncate -s 16M "$1"', IMAGE)]);
    // The block is no witness, and the client's attribute cache outlasts the case.
    const read = 'dd if=mnt/disk.img bs=4k skip=77 count=1 status=none | tr -d "\\0"';
    await node.guest.sh(
      `umount /shared; mount -t nfs -o "$1,actimeo=3600" "$2" /shared
      sdbc mount --cache-size 16M --cache-dir cache /shared/disk.img mnt`,
      NFS_OPTIONS,
      server.source,
    );
    assert.equal(await node.guest.sh(read), '');
    await node.control('detach', 'disk.img');
    const { output } = await whileRead(server, () =>
      node.guest.run('echo disk.img >mnt/.sdctl/attach || cat mnt/.sdctl/last-error'),
    );
    assert.match(output, /is in use/);
    await server.sh('echo newer | dd of="$1" bs=4k seek=77 conv=notrunc,fsync', IMAGE);
    await node.control('attach', 'disk.img');
    assert.equal(await node.guest.sh(read), 'newer');
  },
};
