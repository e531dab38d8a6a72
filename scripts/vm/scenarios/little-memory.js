// ext4 on a loop device, written to beyond the memory that it shares with sdbc. Nothing may hang or be killed.
import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';

const MIB = 2 ** 20;
const LIMIT_MIB = 256;
const POLL_SECONDS = 10;
const HUNG_SECONDS = 120;
/** PF_MEMALLOC_NOIO and PF_LOCAL_THROTTLE, which PR_SET_IO_FLUSHER sets. */
const FLUSHER_FLAGS = 0x80000 | 0x100000;

const FILE_MIB = 8;
const HOG_MIB = 64;
/** Noise enough. Each round's file starts a page further into it. */
const SOURCE = '/usr/local/bin/node';

const WRITE = `seq "$1" | xargs -P 2 -I N dd if=${SOURCE} iflag=direct,skip_bytes skip=Nx4096 bs=1M count=${FILE_MIB} of=fs/N status=none
  sync -f fs`;
const VERIFY = `if [ "$2" = raw ]; then mv /srv/disk.raw /srv/plain; else qemu-img convert "/srv/disk.$2" /srv/plain; fi
  e2fsck -fn /srv/plain
  mount -o loop,ro /srv/plain fs
  for round in $(seq "$1"); do cmp -i $((round * 4096)):0 -n ${FILE_MIB * MIB} ${SOURCE} fs/$round; done`;
/** Another program, which keeps using its memory. */
const HOG = `import time
held = bytearray(${HOG_MIB * MIB})
while True:
    held[::4096] = bytes(len(held) // 4096)
    time.sleep(20)
`;

const statusOf = async (guest) => JSON.parse(await guest.sh('cat mnt/.sdctl/status'));
const counterOf = async (guest, name) => Number(await guest.sh('sed -n "s/^$1 //p" /proc/vmstat', name));

async function bootWith(lab, memoryMib) {
  const guest = await lab.guest('host', { memoryMib, disks: [await lab.filesystem('images', '2G')] });
  await guest.boot();
  await guest.sh('mount /dev/vdc /srv; mkdir fs');
  return guest;
}

/** Waits for `work` as long as the loop device finishes requests. */
async function whileMoving(guest, work) {
  const ended = work.then(() => true);
  for (let seen, stillSeconds = 0; !(await Promise.race([ended, sleep(POLL_SECONDS * 1000)]));) {
    const finished = await guest.sh("awk '{ print $1, $5 }' /sys/block/loop0/stat");
    stillSeconds = finished === seen ? stillSeconds + POLL_SECONDS : 0;
    seen = finished;
    if (stillSeconds < HUNG_SECONDS) continue;
    const waiting = await guest.sh('ps -eLo stat,pid,comm,wchan:40 | grep ^D || true');
    assert.fail(`the loop device hangs, and these wait:\n${waiting}`);
  }
}

/** The server's threads, and those of all that it has started. */
async function expectFlushers(guest, serverPid, format) {
  const script = `family() { echo "$1"; for child in $(pgrep -P "$1"); do family "$child"; done; }
    for pid in $(family "$1"); do cat /proc/$pid/task/*/stat 2>/dev/null || true; done`;
  const threads = (await guest.sh(script, serverPid)).split('\n');
  const flagsOf = (stat) => Number(stat.slice(stat.lastIndexOf(')')).split(' ')[7]);
  assert.deepEqual(
    threads.filter((stat) => (flagsOf(stat) & FLUSHER_FLAGS) !== FLUSHER_FLAGS),
    [],
  );
  assert.equal(
    threads.some((stat) => stat.includes('(qemu-nbd)')),
    format !== 'raw',
  );
}

/** Writes a file for each round, and resolves to the cache's size. `enter` starts each script that shares the memory. */
async function writeHeavily(lab, guest, format, enter = '') {
  await guest.sh('qemu-img create -qf "$1" "/srv/disk.$1" "$2M"', format, 64 + lab.rounds * FILE_MIB * 1.5);
  const notice = await guest.sh(`${enter}\nsdbc mount "disk=/srv/disk.$1" mnt`, format);
  assert.match(notice, /the cache is \d+ MiB, not 256 MiB/);
  const { pid, cacheBytes } = await statusOf(guest);
  await guest.sh(
    `${enter}\nmke2fs -qt ext4 -b 4096 -N 1024 -E lazy_journal_init=1 mnt/disk
    mount -o loop mnt/disk fs
    python3 -Sc "$1" >/dev/null 2>&1 &`,
    HOG,
  );

  await whileMoving(
    guest,
    guest
      .run(`${enter}\n${WRITE}`, { args: [lab.rounds], seconds: 3600 })
      .then(({ status, output }) => assert(status === 0, `writing ended with ${status ?? 'the guest'}:\n${output}`)),
  );
  assert.equal(await counterOf(guest, 'oom_kill'), 0, 'the kernel has killed a process');
  assert.equal((await statusOf(guest)).pid, pid);
  await expectFlushers(guest, pid, format);
  await guest.sh('umount fs; sdbc unmount mnt');
  await guest.sh(VERIFY, lab.rounds, format);
  lab.say(`${lab.rounds * FILE_MIB} MiB are right, through a cache of ${cacheBytes / MIB} MiB`);
  return cacheBytes;
}

/** The limit is the parent's. The machine is large, so that only the cgroup is short of memory. */
async function inCgroup(lab, format, { setUp, timesAtLimit, cure }) {
  const guest = await bootWith(lab, 2048);
  await guest.sh(`cd /sys/fs/cgroup; ${setUp}; mkdir little/inner`, `${LIMIT_MIB}M`);
  const enter = 'echo $$ >/sys/fs/cgroup/little/inner/cgroup.procs';
  const doctor = () => guest.sh(`${enter}; sdbc doctor | grep 'dirty pages'`);
  if (cure) {
    assert.match(await doctor(), new RegExp(`^warn .*"${cure}"`));
    await guest.sh(cure);
  }
  assert.match(await doctor(), /^ok /);
  const cacheBytes = await writeHeavily(lab, guest, format, enter);
  assert.equal(cacheBytes, 64 * MIB);
  assert(Number(await guest.sh(`cd /sys/fs/cgroup/little; ${timesAtLimit}`)) > 0, 'the limit was never reached');
}

const VERSION_2 = {
  setUp: `echo +memory >cgroup.subtree_control
    mkdir little
    echo "$1" >little/memory.max
    echo +memory >little/cgroup.subtree_control`,
  timesAtLimit: "sed -n 's/^max //p' memory.events",
};
/** It has no bound of its own on dirty pages. Without the machine's, they stall the server: see docs/service.md. */
const VERSION_1 = {
  cure: `sysctl vm.dirty_bytes=${16 * MIB}`,
  setUp: `mount -t cgroup -o memory cgroup "$PWD"
    cd "$PWD"
    mkdir little
    echo "$1" >little/memory.limit_in_bytes`,
  timesAtLimit: 'cat memory.failcnt',
};

async function withSwap(lab, format) {
  const guest = await bootWith(lab, LIMIT_MIB);
  await guest.sh('fallocate -l 512M /srv/swap; chmod 600 /srv/swap; mkswap -q /srv/swap; swapon /srv/swap');
  await writeHeavily(lab, guest, format);
  assert((await counterOf(guest, 'pswpout')) > 0, 'nothing was swapped out');
}

export const cases = {
  cgroup2: (lab) => inCgroup(lab, 'qcow2', VERSION_2),
  cgroup1: (lab) => inCgroup(lab, 'raw', VERSION_1),
  swap: (lab) => withSwap(lab, 'raw'),
};
