// What the benchmark compares. `mount(trial)` resolves to `{ disk, pids }`, and tells the trial what to undo.
// For jobs over a link it also gives `drain(runOptions)`, which puts everything on the image and unmounts.
import { randomBytes } from 'node:crypto';
import { copyFileSync, existsSync, mkdirSync, writeFileSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { findMount } from '../../dist/os/mount.js';
import { freePort } from './link.js';
import { KIB, MIB } from './measures.js';
import { parentOf, run } from './processes.js';
import { onWeb, WEB_PEERS } from './web-peers.js';
import { CACHE_BYTES } from './workloads.js';

const THIS_CHECKOUT = join(import.meta.dirname, '../..');
const SLOW_DISK = { filters: ['--filter=delay'], parameters: ['rdelay=2ms', 'wdelay=2ms'] };

const anyWorkload = () => true;
const overLink = (workload) => workload.link !== undefined && !onWeb(workload);
const nbdUri = (socket) => `nbd+unix:///?socket=${encodeURIComponent(socket)}`;

/** Serves the far end of the trial's link if it has one, or else its image. Resolves to the socket and process id. */
export async function nbdkit({ image, linkSocket, folder, serve }, ...layers) {
  const plugin = linkSocket ? ['nbd', `socket=${linkSocket}`] : ['file', `file=${image}`];
  const [socket, pidFile] = [join(folder, 'socket'), join(folder, 'pid')];
  const options = ['--foreground', '--threads=64', '--unix', socket, '--pidfile', pidFile];
  const [filters, parameters] = ['filters', 'parameters'].map((key) => layers.flatMap((layer) => layer[key]));
  const pid = await serve('nbdkit', [...options, ...filters, ...plugin, ...parameters], () => existsSync(pidFile));
  return { socket, pid };
}

/** The image as sdbc is given it. The server of a slow disk is the disk, and no part of sdbc's costs. */
async function sdbcImage(trial) {
  if (trial.url) return trial.url;
  if (trial.linkSocket) return nbdUri(trial.linkSocket);
  if (!trial.workload.image?.slow) return trial.image;
  return nbdUri((await nbdkit(trial, SLOW_DISK)).socket);
}

/** Milliseconds until a Node.js program has ended. Extra certificates would double the time of an empty one. */
async function timeNode(args) {
  const startMs = performance.now();
  await run(process.execPath, args, { env: { ...process.env, NODE_EXTRA_CA_CERTS: undefined } });
  return performance.now() - startMs;
}

async function emptyNode({ image, folder }) {
  const program = join(folder, 'empty.cjs');
  writeFileSync(program, '');
  return { disk: image, pids: [], mountMs: await timeNode([program]) };
}

async function mountSdbc({ folder, atEnd, checkout = THIS_CHECKOUT }, mountpoint, options) {
  const program = join(checkout, 'bin/sdbc.js');
  const drain = (runOptions) => run(process.execPath, [program, 'unmount', mountpoint], runOptions);
  atEnd(() => findMount(mountpoint) && drain());
  const mountMs = await timeNode([program, 'mount', '--state-dir', join(folder, 'state'), ...options, mountpoint]);
  const server = Number(await run('cat', [join(mountpoint, '.sdctl/pid')]));
  return { disk: join(mountpoint, 'disk'), pids: [server, parentOf(server)], mountMs, drain };
}

function sdbc(limit, ...options) {
  async function mount(trial) {
    const { mountpoint, neighbourImage } = trial;
    const images = [`disk=${await sdbcImage(trial)}`, ...(neighbourImage ? [`neighbour=${neighbourImage}`] : [])];
    return {
      ...(await mountSdbc(trial, mountpoint, [...options, ...images])),
      neighbour: join(mountpoint, 'neighbour'),
    };
  }
  return { role: 'sdbc', limit, mount, suits: anyWorkload };
}

/** Each disk is a copy of the trial's image. */
function withDisks(count) {
  async function mount(trial) {
    const names = Array.from({ length: count }, (_, index) => `disk${index || ''}`);
    const images = names.map((name) => join(trial.folder, name));
    for (const image of images) copyFileSync(trial.image, image);
    await run('sync', ['--file-system', trial.folder]);
    const disks = names.map((name) => join(trial.mountpoint, name));
    return { ...(await mountSdbc(trial, trial.mountpoint, images)), disks };
  }
  return { role: 'sdbc', mount, suits: (workload) => workload.yardstick === 'sdbc-1-disk' };
}

function withCacheDir(option) {
  const mount = (trial) => sdbc(undefined, '--cache-dir', trial.cacheDir, option).mount(trial);
  return { role: 'sdbc', mount, suits: overLink, keepsCache: true };
}

/** Its cache directory is warm: the job has been done on an earlier mount. */
const warm = (trial) => sdbc(undefined, '--cache-dir', trial.cacheDir).mount(trial);

/** The image without the link. One that is on the web is shared by all trials, and is read-only there too. */
function local(trial) {
  const options = trial.url ? ['--read-only'] : [];
  return sdbc(undefined, ...options).mount({ ...trial, linkSocket: undefined, url: undefined });
}

/** Another checkout, with default options, or as a pair where the workload is about one. */
function baseline(trial) {
  const { mount } = SUBJECTS[trial.workload.subjects.includes('sdbc-mirrored') ? 'sdbc-mirrored' : 'sdbc'];
  return mount({ ...trial, checkout: trial.baseline });
}

const freeAddress = async () => `127.0.0.1:${await freePort()}`;

/** Both nodes run on this machine, and the first owns the disk. */
async function mirrored(trial) {
  const keyFile = join(trial.folder, 'key');
  writeFileSync(keyFile, randomBytes(32).toString('hex'));
  const image = `disk=${await sdbcImage(trial)}`;
  const [first, second] = [await freeAddress(), await freeAddress()];
  const options = (listen, peer) => ['--listen', listen, '--peer', peer, '--peer-key-file', keyFile, image];
  const owner = await mountSdbc(trial, trial.mountpoint, options(first, second));
  const other = await mountSdbc(trial, `${trial.mountpoint}-peer`, options(second, first));
  for (let tries = 0; (await run('cat', [join(trial.mountpoint, '.sdctl/peer')])) !== 'up\n'; tries++) {
    if (tries === 1000) throw new Error('the pair did not come up');
  }
  return { ...owner, pids: [...owner.pids, ...other.pids] };
}

function memory(script, ...args) {
  async function mount({ workload, mountpoint, serve }) {
    mkdirSync(mountpoint);
    const sizeBytes = String(workload.image.sizeBytes);
    const pid = await serve(process.execPath, [join(import.meta.dirname, script), ...args, mountpoint, sizeBytes]);
    const disk = join(mountpoint, 'disk');
    // Memory that was never written is all one shared page, which reads faster than any real data.
    await run('dd', ['if=/dev/zero', `of=${disk}`, 'bs=1M', `count=${sizeBytes}`, 'iflag=count_bytes', 'conv=notrunc']);
    return { disk, pids: [pid] };
  }
  return { role: 'limit', mount };
}

/** Its cache is the host's page cache, and it honours fsync. */
async function qemuStorageDaemon({ image, mountpoint, serve }) {
  writeFileSync(mountpoint, '');
  const file = { driver: 'file', 'node-name': 'disk', filename: image, aio: 'io_uring' };
  const fuse = { type: 'fuse', id: 'export', 'node-name': 'disk', mountpoint, writable: true, 'allow-other': 'off' };
  const pid = await serve('qemu-storage-daemon', [
    '--blockdev',
    JSON.stringify(file),
    '--export',
    JSON.stringify(fuse),
  ]);
  return { disk: mountpoint, pids: [pid] };
}

/** Write-back that honours fsync. Its blocks are as large as the requests, so that none is read to be rewritten. */
function nbdkitCache({ requestBytes, image = {} }) {
  const parameters = ['cache=writeback', 'cache-on-read=true', `cache-min-block-size=${Math.max(requestBytes, 4096)}`];
  return {
    filters: ['--filter=cache'],
    parameters: image.slow ? [...parameters, `cache-max-size=${CACHE_BYTES}`] : parameters,
  };
}

async function nbdfuse(trial, ...layers) {
  const { socket, pid } = await nbdkit(trial, ...layers, ...(trial.workload.image.slow ? [SLOW_DISK] : []));
  return mountNbdfuse(trial, socket, pid);
}

async function mountNbdfuse({ mountpoint, serve }, socket, ...serverPids) {
  mkdirSync(mountpoint);
  const disk = join(mountpoint, 'disk');
  async function drain(runOptions) {
    // The cache filter writes back only when it is flushed.
    await run('sync', [disk], runOptions);
    await run('umount', [mountpoint], runOptions);
  }
  return { disk, pids: [...serverPids, await serve('nbdfuse', [disk, '--unix', socket])], drain };
}

/** The cache is on the near side of the link, and has room for the whole image. */
function nbdfuseOverCache(blockBytes) {
  async function mount(trial) {
    const { socket, pid } = await nbdkit(trial, nbdkitCache({ requestBytes: blockBytes }));
    return mountNbdfuse(trial, socket, pid);
  }
  return { role: 'peer', mount, suits: overLink };
}

/** Its cache survives a restart, so it may put off copying the whole file back, which would fall in the timed run. */
async function rclone({ image, folder, mountpoint, serve }) {
  mkdirSync(mountpoint);
  const cache = ['--vfs-cache-mode=full', '--vfs-write-back=1h', `--cache-dir=${join(folder, 'cache')}`];
  const pid = await serve('rclone', ['mount', '--config=', ...cache, dirname(image), mountpoint]);
  return { disk: join(mountpoint, basename(image)), pids: [pid] };
}

/**
 * `limit` names the subject that is the same transport serving plain memory. A subject without `suits(workload)` runs
 * only the workloads that have no link.
 */
export const SUBJECTS = {
  sdbc: sdbc('memory'),
  'sdbc-no-safe-store': sdbc('memory', '--no-safe-store'),
  'sdbc-no-poll': sdbc('memory', '--no-poll'),
  'sdbc-fuse-native': sdbc('bare-fuse-native', '--transport', 'fuse-native'),
  'sdbc-mirrored': { role: 'sdbc', mount: mirrored },
  'sdbc-cache-dir': withCacheDir('--exclusive'),
  'sdbc-write-log': withCacheDir('--write-log'),
  'sdbc-baseline': { role: 'baseline', mount: baseline, suits: anyWorkload },
  'sdbc-warm': { role: 'sdbc', mount: warm, suits: onWeb, keepsCache: true },
  'sdbc-1-disk': { ...withDisks(1), role: 'peer' },
  'sdbc-256-disks': withDisks(256),
  'sdbc-1024-disks': withDisks(1024),
  'empty-node': { role: 'peer', mount: emptyNode, suits: (workload) => workload.yardstick === 'empty-node' },
  local: { role: 'limit', mount: local, suits: (workload) => workload.link !== undefined },
  memory: memory('memory-server.js', 'kernel'),
  'bare-fuse-native': memory('bare-binding.js'),
  'qemu-storage-daemon': { role: 'peer', mount: qemuStorageDaemon },
  nbdfuse: { role: 'peer', mount: (trial) => nbdfuse(trial, nbdkitCache(trial.workload)) },
  'nbdfuse-alone': { role: 'peer', mount: (trial) => mountNbdfuse(trial, trial.linkSocket), suits: overLink },
  'nbdfuse-cache-64k': nbdfuseOverCache(64 * KIB),
  'nbdfuse-cache-1m': nbdfuseOverCache(MIB),
  rclone: { role: 'peer', mount: rclone },
  uncached: { role: 'peer', mount: nbdfuse },
  'write-through': { ...sdbc(undefined, '--hint', 'wrthru'), role: 'peer', suits: (workload) => !onWeb(workload) },
  ...WEB_PEERS,
};
