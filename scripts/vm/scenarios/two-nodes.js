// A mirrored pair in two guests, with its image on a third's NFS export. In each round the owner runs fio and writes
// stamps, while the other node keeps trying to write. The ledger, on the host, sees a second writer or a lost write.
//
// On a busy host the nodes may miss each other's heartbeats at any time. Every check holds then too.
import assert from 'node:assert/strict';
import { startNfsServer } from '../nfs.js';
import { Ledger } from '../pair/ledger.js';
import { FIO, Node, until } from '../pair/node.js';

const IMAGE = '/srv/disk.img';
/** A round may wait out a lease, a boot and TCP's back-off, so it counts for this many of `--rounds`. */
const ROUND_WEIGHT = 5;
const SPARE_ROUNDS = 5;

class Pair {
  ledger = new Ledger();

  constructor(lab, server, owner, other) {
    Object.assign(this, { lab, server, owner, other });
  }

  static async start(lab) {
    const server = await startNfsServer(lab);
    const a = new Node(await lab.guest('a', { linked: true }), server);
    const b = new Node(await lab.guest('b', { linked: true }), server);
    await Promise.all([a.boot(), b.boot(), server.sh(`truncate -s 16M "$1"; ${FIO} --rw=write`, IMAGE)]);
    await a.mount(b);
    await b.mount(a);
    return new Pair(lab, server, a, b);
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
    const commands = [owner.keepRunningFio(), ledger.keepWriting(owner), ledger.contend(other)];
    // A failure is reported when the load is ended.
    for (const command of commands) command.catch(() => {});
    const [fio, writer, contender] = commands;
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
  async takesOver(load) {
    const { lab, ledger, server, other } = this;
    const behind = await ledger.blocksBehind(server, IMAGE);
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

  checkImage() {
    return this.ledger.check(this.server, IMAGE);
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
const inRounds = (round) => async (lab) => {
  const pair = await Pair.start(lab);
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

export const cases = {
  power: inRounds(async (pair) => {
    const { owner, other } = pair;
    const load = await pair.load();
    await owner.guest.cutPower();
    await load.endOnOwner({ mayFail: true });
    const neededReplica = await pair.takesOver(load);
    await owner.boot();
    await owner.mount(other);
    pair.swapRoles();
    return neededReplica;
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

  // Between two servers, only the supervisor's share of the lock keeps the other node out.
  restart: inRounds(async (pair) => {
    const { owner, other } = pair;
    const load = await pair.load();
    const server = await owner.get('pid');
    const supervisor = (await owner.guest.sh('ps -o ppid= "$1"', server)).trim();
    await owner.guest.sh('kill -STOP "$1"; kill -KILL "$2"', supervisor, server);
    await other.seesPeer('down');
    // Long enough for several tries, which the log would report only once.
    for (let look = 0; look < 10; look++) {
      await other.guest.sh('sleep 0.5');
      assert.equal(await other.state(), 'peer', `${other.name} has taken the disk of a node that is restarting`);
    }
    await owner.guest.sh('kill -CONT "$1"', supervisor);
    await pair.writesGoOn();
    await Promise.all([load.endOnOwner(), load.endOnOther()]);
    await pair.checkThrough(owner);
  }),

  // The owner comes back with a lost lock, and with dirty data in its cache and in its kernel's.
  isolated: inRounds(async (pair) => {
    const { lab, ledger, server, owner, other } = pair;
    const load = await pair.load();
    lab.link.cut(owner, other);
    lab.link.cut(owner, server);
    const neededReplica = await pair.takesOver(load);
    await ledger.overwriteAll(other);
    await other.control('flush', 'all');

    lab.link.mend();
    await until(`${owner.name} gives up`, async () => (await owner.state()) !== 'attached');
    await pair.checkImage();
    await owner.becomes('peer');
    await load.endOnOwner({ mayFail: true });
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

    lab.link.mend();
    lab.link.cut(owner, other);
    const before = ledger.acknowledged;
    const hasGivenUp = async () => !['attached', 'failed'].includes(await owner.state());
    await until(`${owner.name} gives up`, async () => ledger.acknowledged > before || (await hasGivenUp()));
    await load.endOnOwner({ mayFail: true });
    await pair.checkImage();

    // With no word from its peer it may try for the disk, which is free, and it must then find the newer data.
    lab.link.mend();
    await owner.control('attach', 'disk.img');
    await pair.checkThrough(owner);
  }),
};
