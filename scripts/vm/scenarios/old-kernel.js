// Linux 6.1 cannot send a dead server's requests again, and treats direct and mapped files differently from 6.9.
import assert from 'node:assert/strict';
import { cpSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { run } from '../../bench/processes.js';
import { CHECKOUT } from '../product.js';
import { makeFilesystem } from '../system.js';

/** The parts of the ordinary suite that are about the kernel. */
const MOUNT_TESTS = {
  'file-tests': ['disk-files', 'copying', 'cache', 'real-tools'].map((name) => `test/mount/${name}`),
  'control-tests': ['control-files', 'module', 'faults', 'pinned'].map((name) => `test/mount/${name}`),
  'command-tests': ['commands', 'stopping', 'non-root', 'bad-input'].map((name) => `test/mount/${name}`),
  'fuse-tests': ['kernel', 'resume', 'stale-pages', 'shared-disk', 'events'].map((name) => `test/fuse/${name}`),
};
/** By this the tests' time limits are multiplied. */
const SLOWNESS = 10;

async function mountedGuest(lab, prepare) {
  const guest = await (await lab.guest('guest')).boot();
  assert.match(await guest.sh('uname -r'), /^6\.1\./);
  await guest.sh(`truncate -s 64M disk.img; ${prepare}; sdbc mount --cache-size 4M disk.img mnt`);
  return guest;
}

/** Runs a script again and again while the server is killed, and lets the last round finish. */
async function repeatUnderKills(lab, guest, script) {
  const load = guest.run(`until [ -e stop ]; do round=$((round + 1)); ${script}; done; echo $round`, { seconds: 3600 });
  const awaitLoad = `while grep -q '"writeRequests": *[0-9],' mnt/.sdctl/stats; do sleep 0.2; done`;
  const failed = load.then(({ output }) => assert.fail(`the load ended:\n${output}`));
  failed.catch(() => {});
  const servers = new Set();
  for (let kill = 0; kill < lab.rounds; kill++) {
    // Counters start from zero, so this server has taken ten writes.
    await Promise.race([guest.sh(awaitLoad), failed]);
    await sleep(lab.random() * 1000);
    servers.add(await guest.sh('pid=$(cat mnt/.sdctl/pid); kill -KILL $pid; echo $pid'));
  }
  await guest.sh('touch stop');
  const { status, output } = await load;
  assert.equal(status, 0, output);
  assert.equal(servers.size, lab.rounds);
  lab.say(`${servers.size} kills in ${output.split('\n').at(-1)} rounds of the load`);
}

async function fio(lab) {
  const guest = await mountedGuest(lab, 'true');
  // Each round has a pattern of its own, so that a lost write cannot pass for the one before it.
  const common = `--filename=mnt/disk.img --size=8m --rw=randwrite --randseed=$round --verify=pattern --verify_fatal=1 \
    --verify_pattern=%o'"'round$round'"'`;
  const jobs = `--name=queued --direct=1 --ioengine=libaio --iodepth=32 --bsrange=4k-128k \
    --name=large --offset=16m --direct=1 --bsrange=512-1m \
    --name=buffered --offset=32m --bsrange=512-64k --fsync=50`;
  await repeatUnderKills(lab, guest, `fio --output=fio.log ${common} ${jobs}`);
  const served = await guest.sh('cksum < mnt/disk.img');
  assert.equal(await guest.sh('sdbc unmount mnt; cksum < disk.img'), served);
}

async function ext4(lab) {
  const guest = await mountedGuest(lab, 'mkfs.ext4 -q disk.img');
  await guest.sh(`mkdir source ext4; for n in $(seq 50); do head -c $((n * 5000)) /dev/urandom >source/$n; done
    mount -o errors=remount-ro "$(losetup --find --show mnt/disk.img)" ext4`);
  const round = 'rm -rf ext4/copy; cp -r source ext4/copy; sync -f ext4; echo 1 >/proc/sys/vm/drop_caches';
  await repeatUnderKills(lab, guest, `${round}; diff -r source ext4/copy`);
  await guest.sh(`umount ext4; losetup --detach-all; sdbc unmount mnt
    e2fsck -fn disk.img; mkdir out; debugfs -R "rdump copy out" disk.img; diff -r source out/copy`);
  assert.doesNotMatch(await guest.sh('dmesg'), /I\/O error|EXT4-fs error/);
}

async function runTests(lab, files) {
  const [tree, disk] = [lab.path('checkout'), lab.path('checkout.img')];
  await run(process.execPath, [join(CHECKOUT, 'scripts/install-node22.js')]);
  const isWanted = (path) => !['.git', 'mnt'].some((name) => path === join(CHECKOUT, name));
  cpSync(CHECKOUT, tree, { recursive: true, verbatimSymlinks: true, filter: isWanted });
  await makeFilesystem(disk, '2G', tree);
  rmSync(tree, { recursive: true });
  const guest = await (await lab.guest('guest', { disks: [disk], memoryMib: 3072 })).boot();
  const script = `mount /dev/vdc /srv; cd /srv
    SDBC_TEST_SLOWNESS=${SLOWNESS} NO_COLOR=1 node_modules/.bin/vitest run --configLoader native --maxWorkers 1 "$@" \
    --testTimeout ${120_000 * SLOWNESS} --hookTimeout ${120_000 * SLOWNESS} --expect.poll.timeout ${20_000 * SLOWNESS} --reporter verbose`;
  const { status, output } = await guest.run(script, {
    args: files.map((file) => `${file}.test.js`),
    seconds: 3 * 3600,
  });
  assert.equal(status, 0, output);
  lab.say(/^ +Tests +(.*)/m.exec(output)[1]);
}

export const cases = {
  fio,
  ext4,
  ...Object.fromEntries(Object.entries(MOUNT_TESTS).map(([name, files]) => [name, (lab) => runTests(lab, files)])),
};
