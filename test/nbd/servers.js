import { existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { imageStorage } from '../../src/storage/image-storage.js';
import { waitFor } from '../support/run.js';

export function uriOf(box, exportName = '') {
  return `nbd+unix:///${exportName}?socket=${box.path('nbd.sock')}`;
}

export async function attach(box, { uri = uriOf(box), ...options } = {}) {
  const storage = imageStorage(uri, { readOnly: false, ...options });
  await storage.describe();
  const device = await storage.connect();
  box.defer(() => device.close());
  return device;
}

async function serve(box, wordsFor) {
  const [socket, pidFile] = [box.path('nbd.sock'), box.path('server.pid')];
  for (const path of [socket, pidFile]) rmSync(path, { force: true });
  const { child, done } = box.start(wordsFor(socket, pidFile));
  await waitFor('the NBD server to listen', () => existsSync(pidFile));
  const kill = (signal = 'SIGKILL') => (child.kill(signal), done);
  return { pid: child.pid, done, kill };
}

/** Serves at `uriOf(box)`. */
export function nbdkit(box, ...words) {
  return serve(box, (socket, pidFile) => ['nbdkit', '--foreground', '-U', socket, '-P', pidFile, ...words]);
}

export function qemuNbd(box, ...words) {
  return serve(box, (socket, pidFile) => ['qemu-nbd', `--socket=${socket}`, `--pid-file=${pidFile}`, ...words]);
}

/** `settings` are lines of its configuration. It has no block status, and zeroes by writing. */
export async function nbdServer(box, image, ...settings) {
  const [socket, pidFile, file] = ['nbd.sock', 'server.pid', 'nbd.conf'].map((name) => box.path(name));
  const lines = ['[generic]', `unixsock = ${socket}`, '[disk]', `exportname = ${image}`, 'flush = true', ...settings];
  writeFileSync(file, `${lines.join('\n')}\n`);
  // It stays in the foreground only for a single client.
  await box.sh('nbd-server -C "$1" -p "$2" >/dev/null 2>&1', file, pidFile);
  const pid = () => existsSync(pidFile) && Number(readFileSync(pidFile, 'utf8'));
  await waitFor('the NBD server to listen', () => pid() && existsSync(socket));
  box.defer(() => process.kill(pid()));
}

/** A TCP port on loopback that leads to the box's NBD server, over links that the test can cut. */
export async function relay(box) {
  const sockets = [];
  const server = createServer((near) => {
    const far = connect(box.path('nbd.sock'));
    sockets.push(near, far);
    near.on('error', () => {}).pipe(far);
    far.on('error', () => near.destroy()).pipe(near);
  });
  await new Promise((resolve) => server.listen(0, '127.0.0.1', resolve));
  const cut = () => sockets.splice(0).forEach((socket) => socket.destroy());
  box.defer(() => (cut(), server.close()));
  return { uri: `nbd://127.0.0.1:${server.address().port}`, cut };
}
