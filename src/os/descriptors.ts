// Descriptor flags, and passing a descriptor between processes. The values are those of 64-bit Linux.
import { closeSync, constants } from 'node:fs';
import { lastError, lazyFunction } from './libc.js';
import { IoVector } from './io-vector.js';
import { addressOf } from './memory.js';

const F_SETFD = 2;
const F_GETFL = 3;
const F_SETFL = 4;
const F_DUPFD_CLOEXEC = 1030;
const FD_CLOEXEC = 1;
const AF_UNIX = 1;
const SOCK_STREAM = 1;
const O_CLOEXEC = 0x80000;
const SOCK_CLOEXEC = O_CLOEXEC;
const MSG_DONTWAIT = 0x40;
const MSG_NOSIGNAL = 0x4000;
const MSG_CMSG_CLOEXEC = 0x40000000;
const SOL_SOCKET = 1;
const SCM_RIGHTS = 1;
/** A cmsghdr (length, level, type) with one descriptor, and the same with its padding. */
const CONTROL = { bytes: 20, paddedBytes: 24 };

const poll = lazyFunction<[Int32Array, number, number]>('int poll(void *, unsigned long, int)');
const fcntl = lazyFunction<[number, number, number]>('int fcntl(int, int, long)');
const socketpair = lazyFunction<[number, number, number, Int32Array]>('int socketpair(int, int, int, void *)');
const dup3 = lazyFunction<[number, number, number]>('int dup3(int, int, int)');
const sendmsg = lazyFunction<[number, BigUint64Array, number]>('long sendmsg(int, void *, int)');
const recvmsg = lazyFunction<[number, BigUint64Array, number]>('long recvmsg(int, void *, int)');

/** Makes a descriptor non-blocking, and keeps it from the programs that this process starts. */
export function adoptDescriptor(fd: number): void {
  const flags = fcntl(fd, F_GETFL, 0);
  if (flags < 0 || fcntl(fd, F_SETFL, flags | constants.O_NONBLOCK) < 0 || fcntl(fd, F_SETFD, FD_CLOEXEC) < 0) {
    throw lastError(`setting up descriptor ${fd}`);
  }
}

/** Our own copy of a library's descriptor. Neither reaches the programs that this process starts. */
export function shareDescriptor(fd: number): number {
  const copy = fcntl(fd, F_SETFD, FD_CLOEXEC) < 0 ? -1 : fcntl(fd, F_DUPFD_CLOEXEC, 0);
  if (copy < 0) throw lastError(`copying descriptor ${fd}`);
  return copy;
}

/** Gives a descriptor the number of another, which is closed. */
export function moveDescriptor(fd: number, to: number): void {
  if (dup3(fd, to, O_CLOEXEC) < 0) throw lastError(`moving descriptor ${fd}`);
  closeSync(fd);
}

export function isDisconnected(fd: number): boolean {
  // A pollfd that asks for no events: errors and hang-ups are reported regardless.
  return poll(Int32Array.of(fd, 0), 1, 0) > 0;
}

export function socketPair(): [number, number] {
  const ends = new Int32Array(2);
  if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends) < 0) throw lastError('making a socket pair');
  return [ends[0], ends[1]];
}

/** The control message, and then the byte that carries it. */
const control = new Int32Array(CONTROL.paddedBytes / 4 + 1);

function transfer(call: typeof recvmsg, socket: number, flags: number): boolean {
  const [at, controlBytes] = [addressOf(control), CONTROL.paddedBytes];
  const data = new IoVector();
  data.push(at + controlBytes, 1);
  const msghdr = BigUint64Array.from([0, 0, data.address, data.count, at, controlBytes, 0], BigInt);
  return call(socket, msghdr, MSG_DONTWAIT | flags) === data.lengthBytes;
}

/** False if it was not sent. */
export function sendDescriptor(socket: number, fd: number): boolean {
  control.set([CONTROL.bytes, 0, SOL_SOCKET, SCM_RIGHTS, fd]);
  return transfer(sendmsg, socket, MSG_NOSIGNAL);
}

/** The descriptor that is waiting on a socket, if one is. */
export function receiveDescriptor(socket: number): number | undefined {
  control.fill(0);
  if (!transfer(recvmsg, socket, MSG_CMSG_CLOEXEC)) return undefined;
  const [, , level, type, fd] = control;
  return level === SOL_SOCKET && type === SCM_RIGHTS ? fd : undefined;
}
