// One node of a pair: a guest that has the NFS server's export at /shared, and its sdbc mount at /root/mnt.
import { setTimeout as sleep } from 'node:timers/promises';
import { NFS_OPTIONS } from '../nfs.js';
import { LEDGER_BYTES } from './ledger.js';

const PATIENCE_SECONDS = 240;
/** On the file in $1, behind the ledger's blocks. The first line spares an emulated guest seconds of set-up. */
export const FIO = `fio --max-jobs=1 --clocksource=clock_gettime --disk_util=0 --eta=never --thread --output=/dev/null \
  --trigger-file=/run/stop-fio --name=pair --filename="$1" --offset=${LEDGER_BYTES} --size=64k --bs=4k --direct=1 \
  --verify=crc32c --verify_fatal=1 --verify_state_save=0`;

export async function until(what, isSo) {
  const deadlineMs = performance.now() + PATIENCE_SECONDS * 1000;
  while (!(await isSo())) {
    if (performance.now() > deadlineMs) throw new Error(`${PATIENCE_SECONDS} s have passed, and not yet: ${what}`);
    await sleep(1000);
  }
}

export class Node {
  disk = 'mnt/disk.img';

  /** `options` are more words for `sdbc mount`. */
  constructor(guest, server, options = []) {
    Object.assign(this, { name: guest.name, guest, server, options });
  }

  async boot() {
    await this.guest.boot();
    await this.guest.sh('mkdir -p /shared; mount -t nfs -o "$1" "$2" /shared', NFS_OPTIONS, this.server.source);
  }

  mount(peer) {
    return this.guest.sh(
      `(umask 077; echo 'the key that both nodes have' >key)
      sdbc mount --peer-key-file key --cache-size 16M --log-file log "$@" /shared/disk.img mnt`,
      `--listen=${this.guest.address}:7400`,
      `--peer=${peer.guest.address}:7400`,
      ...this.options,
    );
  }

  control(file, command) {
    return this.guest.sh('echo "$2" >"mnt/.sdctl/$1" || { cat mnt/.sdctl/last-error; exit 1; }', file, command);
  }

  get(file) {
    return this.guest.sh('read -r line <"mnt/.sdctl/$1"; echo "$line"', file);
  }

  async reads() {
    return JSON.parse(await this.guest.sh('cat mnt/.sdctl/dev/disk.img/stats')).readRequests;
  }

  state() {
    return this.get('dev/disk.img/state');
  }

  becomes(state) {
    return until(`the disk is ${state} on ${this.name}`, async () => (await this.state()) === state);
  }

  /** For long enough for several tries at a takeover, which the log would report only once. */
  async staysPeer() {
    await this.guest.sh('sleep 5');
    if ((await this.state()) !== 'peer') throw new Error(`${this.name} has taken a disk that it has no right to`);
  }

  seesPeer(state) {
    return until(`the peer of ${this.name} is ${state}`, async () => (await this.get('peer')) === state);
  }

  /** The log's lines since the last call. */
  async news() {
    const lines = (await this.guest.sh('cat log')).split('\n');
    const news = lines.slice(this.linesRead).join('\n');
    this.linesRead = lines.length;
    return news;
  }

  /** Writes and verifies until it is stopped, or fails. */
  keepRunningFio() {
    return this.guest.run(`${FIO} --rw=randwrite --time_based --runtime=1h --verify_backlog=4 --rate_iops=,2`, {
      args: [this.disk],
    });
  }

  verifyWithFio() {
    return this.guest.sh(`${FIO} --rw=read`, this.disk);
  }

  /** Ends these commands, which watch for these files. */
  async stop(...commands) {
    await this.guest.run(': >/run/stop; : >/run/stop-fio');
    const results = await Promise.all(commands);
    await this.guest.run('rm -f /run/stop /run/stop-fio');
    return results;
  }
}
