import { once } from 'node:events';
import type { ImageArgument } from '../fs/image-argument.js';
import { keepHeapSmall } from '../os/heap.js';
import type { RecoveryOptions } from '../recovery/options.js';
import type { Storage } from '../storage/storage.js';
import {
  FUSE_FD,
  HANDLES_FD,
  RESULT_FD,
  sendToParent,
  STORE_FD,
  type FromServer,
  type LockRequest,
  type ServerStart,
  type ToServer,
} from './messages.js';
import type { Stopper } from './stopper.js';
import { DRAIN_SIGNAL } from './unmount-result.js';

/** What a server needs of the one who holds its mount: a supervisor, or the program that it is a part of. */
export interface SupervisorLink {
  readonly facts: { readonly supervisorPid: number; readonly inProgram?: true };
  /** Without `handles`, no other server takes over the open files. */
  readonly fds: { readonly fuse: number; readonly store: number; readonly handles?: number; readonly result: number };
  readonly doubtful?: RecoveryOptions['doubtful'];
  tell(message: FromServer): Promise<void>;
  ask(request: LockRequest): Promise<void>;
  /** The mount works. */
  serving(stopper: Stopper): void;
  /** For a disk that is no image. */
  storageFor?(image: ImageArgument): Storage | undefined;
}

/** The server's end of the channel. If the supervisor dies, the server carries on alone. */
export class ChannelLink implements SupervisorLink {
  readonly start: Promise<ServerStart>;
  readonly fds = { fuse: FUSE_FD, store: STORE_FD, handles: HANDLES_FD, result: RESULT_FD };
  readonly facts = { supervisorPid: process.ppid };
  readonly tell = sendToParent;
  private onStop: () => void = () => (this.stopWanted = true);
  private stopWanted = false;
  private readonly waiting = new Map<number, () => void>();
  private lastId = 0;

  constructor() {
    this.start = once(process, 'message').then(([message]) => message as ServerStart);
    process.on('message', (message: ToServer) => {
      if (message.type === 'stop') this.onStop();
      else if (message.type === 'done') this.waiting.get(message.id)?.();
    });
    process.on('disconnect', () => this.waiting.forEach((done) => done()));
    for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => this.onStop());
  }

  serving(stopper: Stopper): void {
    keepHeapSmall();
    process.on(DRAIN_SIGNAL, () => void stopper.drainAndReport());
    this.onStop = () => void stopper.stop();
    if (this.stopWanted) this.onStop();
  }

  async ask(request: LockRequest): Promise<void> {
    if (!process.connected) return;
    const id = ++this.lastId;
    const done = new Promise<void>((resolve) => this.waiting.set(id, resolve));
    await sendToParent({ ...request, id });
    await done;
    this.waiting.delete(id);
  }
}
