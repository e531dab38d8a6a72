// Tells the kernel to drop what it has cached. It may first wait for requests that we serve, so a pool thread tells it.
import { write } from 'node:fs';
import type { KernelCache, NodeId } from '../../fs/filesystem.js';
import { toSdbcError } from '../../os/errors.js';
import { dropEntryNotification, dropPagesNotification } from './encode.js';

/** Half of libuv's pool: the requests that a notification waits for need threads too. */
const MAX_THREADS = 2;
/** The kernel has nothing cached, or the mount has gone. */
const NOTHING_TO_DROP = ['ENOENT', 'ENODEV'];

interface Waiting {
  readonly node: NodeId;
  readonly message: Buffer;
  readonly done: (error: NodeJS.ErrnoException | null) => void;
}

export class Notifier implements KernelCache {
  private readonly queue: Waiting[] = [];
  /** One thread a node, so that a hung disk cannot hold them all. */
  private readonly busyNodes = new Set<NodeId>();

  constructor(private readonly fd: number) {}

  dropNode(node: NodeId): Promise<void> {
    return this.dropPages(node, 0, 0);
  }

  dropPages(node: NodeId, offset: number, lengthBytes: number): Promise<void> {
    return this.notify(node, dropPagesNotification(node, offset, lengthBytes));
  }

  dropEntry(parent: NodeId, name: string): Promise<void> {
    return this.notify(parent, dropEntryNotification(parent, name));
  }

  private notify(node: NodeId, message: Buffer): Promise<void> {
    return new Promise((resolve, reject) => {
      const done: Waiting['done'] = (error) =>
        !error || NOTHING_TO_DROP.includes(error.code!) ? resolve() : reject(toSdbcError(error));
      this.queue.push({ node, message, done });
      this.startNext();
    });
  }

  private startNext(): void {
    if (this.busyNodes.size === MAX_THREADS) return;
    const index = this.queue.findIndex(({ node }) => !this.busyNodes.has(node));
    if (index < 0) return;
    const [{ node, message, done }] = this.queue.splice(index, 1);
    this.busyNodes.add(node);
    write(this.fd, message, (error) => {
      this.busyNodes.delete(node);
      done(error);
      this.startNext();
    });
  }
}
