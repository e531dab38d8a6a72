// Linux's abstract sockets. Node 20 pads their names with NULs, which makes them other names than servers listen on.
import { closeSync } from 'node:fs';
import { SdbcError } from './errors.js';
import { lastError, lazyFunction } from './libc.js';

const AF_UNIX = 1;
const SOCK_STREAM = 1;
const SOCK_NONBLOCK = 0x800;
const SOCK_CLOEXEC = 0x80000;

const socket = lazyFunction<[number, number, number]>('int socket(int, int, int)');
const connect = lazyFunction<[number, Buffer, number]>('int connect(int, void *, unsigned int)');

/** `name` starts with its NUL. It never waits: a server whose queue is full gives EAGAIN. */
export function connectAbstract(name: string): number {
  if (process.platform !== 'linux') throw new SdbcError('ENOTSUP', 'only Linux has abstract sockets');
  const fd = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
  if (fd < 0) throw lastError('making a socket');
  const address = Buffer.concat([new Uint8Array(Uint16Array.of(AF_UNIX).buffer), Buffer.from(name)]);
  if (connect(fd, address, address.length) === 0) return fd;
  const error = lastError('connecting');
  closeSync(fd);
  throw error;
}
