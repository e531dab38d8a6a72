// Other ways to read an image on a web server. qemu-storage-daemon reads the format for each, and shows it through FUSE.
import { existsSync, mkdirSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { findMount } from '../../dist/os/mount.js';
import { KIB, MIB } from './measures.js';
import { run } from './processes.js';

const SIZES = { '64k': 64 * KIB, '256k': 256 * KIB, '1m': MIB, '4m': 4 * MIB, '16m': 16 * MIB, '64m': 64 * MIB };

export const onWeb = (workload) => workload.isOnWeb === true;

async function qemuOver(file, { workload, mountpoint, serve }, ...pids) {
  writeFileSync(mountpoint, '');
  const disk = { driver: workload.job.format, 'node-name': 'disk', 'read-only': true, file };
  const fuse = { type: 'fuse', id: 'export', 'node-name': 'disk', mountpoint, 'allow-other': 'off' };
  const args = ['--blockdev', JSON.stringify(disk), '--export', JSON.stringify(fuse)];
  const pid = await serve('qemu-storage-daemon', args);
  return { disk: mountpoint, pids: [...pids, pid], drain: (runOptions) => run('umount', [mountpoint], runOptions) };
}

/** A raw file is the disk already. */
function overFile(filename, trial, ...pids) {
  if (trial.workload.job.format === 'raw') return { disk: filename, pids, drain() {} };
  return qemuOver({ driver: 'file', filename }, trial, ...pids);
}

const qemuCurl = (readahead) => (trial) => qemuOver({ driver: 'http', url: trial.url, readahead }, trial);

const nbdkitCurl = (blockBytes) => async (trial) => {
  const [path, pidFile] = [join(trial.folder, 'socket'), join(trial.folder, 'pid')];
  const options = ['--foreground', '--readonly', '--unix', path, '--pidfile', pidFile, '--filter=cache'];
  const plugin = ['curl', `url=${trial.url}`, 'cache-on-read=true', `cache-min-block-size=${blockBytes}`];
  const pid = await trial.serve('nbdkit', [...options, ...plugin], () => existsSync(pidFile));
  return qemuOver({ driver: 'nbd', server: { type: 'unix', path } }, trial, pid);
};

/** It keeps what it has read in a sparse file, and streams on from each place that is read. */
async function rcloneHttp(trial) {
  const { url, folder, serve } = trial;
  const remote = join(folder, 'remote');
  mkdirSync(remote);
  const cache = ['--vfs-cache-mode=full', `--cache-dir=${join(folder, 'cache')}`];
  const args = ['mount', '--config=', '--read-only', ...cache, `--http-url=${new URL('.', url)}`, ':http:', remote];
  const pid = await serve('rclone', args, () => findMount(remote));
  trial.atEnd(() => run('umount', ['--lazy', remote]));
  return overFile(join(remote, basename(url)), trial, pid);
}

/** Into the host's page cache: nothing waits for the file to be synced. */
async function download(trial) {
  const file = join(trial.folder, basename(trial.url));
  await trial.runTool('curl', ['--disable', '--fail', '--silent', '--show-error', '--output', file, trial.url]);
  return overFile(file, trial);
}

const peer = (mount) => ({ role: 'peer', mount, suits: onWeb });
const atEachSize = (name, mountWith) =>
  Object.fromEntries(Object.entries(SIZES).map(([size, bytes]) => [`${name}-${size}`, peer(mountWith(bytes))]));

export const WEB_PEERS = {
  ...atEachSize('nbdkit-curl', nbdkitCurl),
  ...atEachSize('qemu-curl', qemuCurl),
  'rclone-http': peer(rcloneHttp),
  download: peer(download),
};
