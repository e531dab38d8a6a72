// A mount's first server loads while the supervisor makes the store and the mount. So it cannot inherit their descriptors
// as later servers do: a socket keeps their numbers free, and they are sent through it.
import type { ChildProcess } from 'node:child_process';
import { closeSync } from 'node:fs';
import { moveDescriptor, receiveDescriptor, sendDescriptor, socketPair } from '../os/descriptors.js';
import { SdbcError } from '../os/errors.js';
import { FUSE_FD } from './messages.js';

/** For `FUSE_FD` and the numbers after it. */
export type MountDescriptors = readonly [fuse?: number, store?: number, handles?: number];

/** Linux only. It does nothing until it is sent its start. */
export class EarlyServer {
  private readonly environment = JSON.stringify(process.env);
  private readonly server: ChildProcess;
  private readonly socket: number;

  constructor(fork: (inherited: MountDescriptors) => ChildProcess) {
    const [ours, theirs] = socketPair();
    this.socket = ours;
    this.server = fork([theirs, theirs, theirs]).on('error', () => {});
    closeSync(theirs);
  }

  /** Whether a server that was started now would get another environment. */
  get isOutdated(): boolean {
    return this.environment !== JSON.stringify(process.env);
  }

  /** Ends it instead if they cannot be sent. The server must be told `handedOver`. */
  handOver(fds: MountDescriptors): { server: ChildProcess; handedOver: number[] } | undefined {
    const isSent = this.server.connected && fds.every((fd) => fd === undefined || sendDescriptor(this.socket, fd));
    if (!isSent) return void this.discard();
    closeSync(this.socket);
    return { server: this.server, handedOver: fds.flatMap((fd, index) => (fd === undefined ? [] : FUSE_FD + index)) };
  }

  discard(): void {
    if (this.server.pid !== undefined) this.server.kill('SIGKILL');
    closeSync(this.socket);
  }
}

/** In the server: puts each descriptor where it would have been inherited. */
export function takeHandedOver(numbers: readonly number[]): void {
  // All first, as the socket is in their place.
  const received = numbers.map(() => receiveDescriptor(FUSE_FD));
  for (const [index, fd] of received.entries()) {
    if (fd === undefined) throw new SdbcError('EMFILE', 'the server cannot be given the mount: too many open files');
    moveDescriptor(fd, numbers[index]);
  }
}
