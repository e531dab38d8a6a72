// Sockets that only this user can reach.
import { once } from 'node:events';
import { closeSync, mkdtempSync, openSync, rmSync, statSync } from 'node:fs';
import { createServer, type Socket } from 'node:net';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { MAX_SOCKET_PATH_BYTES } from './uri.js';

const O_PATH = 0o10000000;

/** Has room for a socket named `s`. */
export function makeSocketDirectory(): string {
  const fits = Buffer.byteLength(resolve(tmpdir(), 'sdbc-nbd-XXXXXX/s')) <= MAX_SOCKET_PATH_BYTES;
  return mkdtempSync(resolve(fits ? tmpdir() : '/tmp', 'sdbc-nbd-'));
}

/** On Linux the socket loses its name at once and is reached through a descriptor, so no kill leaves it behind. */
export async function listenPrivately(onClient: (socket: Socket) => void): Promise<{ path: string; close(): void }> {
  const directory = makeSocketDirectory();
  const removeName = (): void => rmSync(directory, { recursive: true, force: true });
  const server = createServer(onClient).unref();
  let path = join(directory, 's');
  let fd: number | undefined;
  const close = (): void => {
    server.close();
    if (fd !== undefined) closeSync(fd);
    fd = undefined;
    removeName();
  };
  try {
    await once(server.listen({ path, exclusive: true }), 'listening');
    server.on('error', () => {});
    if (showsDescriptors()) {
      fd = openSync(path, O_PATH);
      path = `/proc/${process.pid}/fd/${fd}`;
      removeName();
    }
    return { path, close };
  } catch (error) {
    close();
    throw error;
  }
}

/** Not where /proc is another namespace's, nor once the process has changed its user. */
function showsDescriptors(): boolean {
  if (process.platform !== 'linux') return false;
  const [byPid, own] = [process.pid, 'self'].map((name) => statSync(`/proc/${name}/fd`, { throwIfNoEntry: false }));
  return own !== undefined && own.ino === byPid?.ino && own.uid === process.geteuid!();
}
