// The readiness protocol of sd_notify(3): a datagram to the socket that the environment names. Node has no such socket.
import { closeSync } from 'node:fs';
import { lastError, lazyFunction } from '../os/libc.js';

const AF_UNIX = 1;
const SOCK_DGRAM_CLOEXEC = 2 | 0x80000;
const READY = 'READY=1';

const socket = lazyFunction<[number, number, number]>('int socket(int, int, int)');
const sendTo = lazyFunction<[number, string, number, number, Buffer, number]>(
  'intptr_t sendto(int, const char *, size_t, int, const void *, unsigned int)',
);

/** Hides the socket from child processes, and returns the function that reports readiness on it, if there is one. */
export function takeReadinessSocket(): () => void {
  const name = process.env.NOTIFY_SOCKET;
  delete process.env.NOTIFY_SOCKET;
  return () => {
    if (!name || process.platform !== 'linux') return;
    // A leading @ stands for the NUL of an abstract address.
    const address = Buffer.concat([Buffer.from(Uint16Array.of(AF_UNIX).buffer), Buffer.from(name.replace(/^@/, '\0'))]);
    const fd = socket(AF_UNIX, SOCK_DGRAM_CLOEXEC, 0);
    try {
      if (fd < 0 || sendTo(fd, READY, READY.length, 0, address, address.length) < 0) {
        throw lastError('telling the service manager that the mount is ready');
      }
    } finally {
      if (fd >= 0) closeSync(fd);
    }
  };
}
