// What the benchmark compares. `mount(trial)` resolves to `{ disk, pids }`, and tells the trial what to undo.
import { existsSync, mkdirSync, writeFileSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { findMount } from '../../dist/os/mount.js';
import { parentOf, run } from './processes.js';

const SDBC = join(import.meta.dirname, '../../bin/sdbc.js');
const MEMORY_SERVER = join(import.meta.dirname, 'memory-server.js');

function sdbc(limit, ...options) {
  async function mount({ image, folder, mountpoint, atEnd }) {
    atEnd(() => findMount(mountpoint) && run(process.execPath, [SDBC, 'unmount', mountpoint]));
    await run(process.execPath, [SDBC, 'mount', '--state-dir', join(folder, 'state'), ...options, image, mountpoint]);
    const server = Number(await run('cat', [join(mountpoint, '.sdctl/pid')]));
    return { disk: join(mountpoint, basename(image)), pids: [server, parentOf(server)] };
  }
  return { role: 'sdbc', limit, mount };
}

function memory(transport) {
  async function mount({ workload, mountpoint, serve }) {
    mkdirSync(mountpoint);
    const pid = await serve(process.execPath, [MEMORY_SERVER, transport, mountpoint, String(workload.image.sizeBytes)]);
    const disk = join(mountpoint, 'disk');
    // Memory that was never written is all one shared page, which reads faster than any real data.
    await run('dd', ['if=/dev/zero', `of=${disk}`, 'bs=1M', `count=${workload.image.sizeBytes}`, 'iflag=count_bytes']);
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
async function nbdfuse({ workload, image, folder, mountpoint, serve }) {
  const [socket, pidFile] = [join(folder, 'socket'), join(folder, 'pid')];
  const blockBytes = Math.max(workload.requestBytes, 4096);
  const cache = ['cache=writeback', 'cache-on-read=true', `cache-min-block-size=${blockBytes}`];
  const nbdkit = await serve(
    'nbdkit',
    ['--foreground', '--unix', socket, '--pidfile', pidFile, '--filter=cache', 'file', `file=${image}`, ...cache],
    () => existsSync(pidFile),
  );
  mkdirSync(mountpoint);
  const disk = join(mountpoint, 'disk');
  return { disk, pids: [nbdkit, await serve('nbdfuse', [disk, '--unix', socket])] };
}

/** Its cache survives a restart, so it may put off copying the whole file back, which would fall in the timed run. */
async function rclone({ image, folder, mountpoint, serve }) {
  mkdirSync(mountpoint);
  const cache = ['--vfs-cache-mode=full', '--vfs-write-back=1h', `--cache-dir=${join(folder, 'cache')}`];
  const pid = await serve('rclone', ['mount', '--config=', ...cache, dirname(image), mountpoint]);
  return { disk: join(mountpoint, basename(image)), pids: [pid] };
}

/** `limit` names the subject that is the same transport serving plain memory. */
export const SUBJECTS = {
  sdbc: sdbc('memory'),
  'sdbc-no-safe-store': sdbc('memory', '--no-safe-store'),
  'sdbc-fuse-native': sdbc('memory-fuse-native', '--transport', 'fuse-native'),
  memory: memory('kernel'),
  'memory-fuse-native': memory('fuse-native'),
  'qemu-storage-daemon': { role: 'peer', mount: qemuStorageDaemon },
  nbdfuse: { role: 'peer', mount: nbdfuse },
  rclone: { role: 'peer', mount: rclone },
};
