// Tells the kernel to drop what it has cached. The kernel may first wait, unkillably, for a request that we serve.
// So a helper process tells it: if a thread of ours did, a killed server could never end and free its images' locks.
import type { ChildProcess } from 'node:child_process';
import type { KernelCache, NodeId } from '../../fs/filesystem.js';
import { type ErrnoCode, SdbcError } from '../../os/errors.js';
import { startHelper } from '../../os/helper-process.js';
import type { CachedRanges } from './cached-ranges.js';
import { dropPagesNotification } from './encode.js';
import type { Order, Outcome } from './notifier-process.js';

const HELPER = new URL('notifier-process.js', import.meta.url);
const HELPER_IDLE_MS = 2000;
/** The kernel has nothing cached, or the mount has gone. */
const NOTHING_TO_DROP: ErrnoCode[] = ['ENOENT', 'ENODEV'];

export class Notifier implements KernelCache {
  private helper?: Helper;

  constructor(
    private readonly fd: number,
    private readonly cachedRanges: CachedRanges,
  ) {}

  async dropNode(node: NodeId): Promise<void> {
    if (this.cachedRanges.mayHaveReaders(node)) await this.dropPages(node, 0, 0);
  }

  async dropPages(node: NodeId, offset: number, lengthBytes: number): Promise<void> {
    if (!this.helper?.usable) this.helper = new Helper(this.fd);
    const code = await this.helper.send(node, dropPagesNotification(node, offset, lengthBytes));
    if (code && !NOTHING_TO_DROP.includes(code)) {
      throw new SdbcError(code, `dropping the kernel's cache failed with ${code}`);
    }
  }
}

/** Lives while there is work for it. */
class Helper {
  private readonly child: ChildProcess;
  private readonly waiting = new Map<number, (code?: ErrnoCode) => void>();
  private readonly idleTimer = setTimeout(() => this.retireIfIdle(), HELPER_IDLE_MS).unref();
  private lastId = 0;

  constructor(fd: number) {
    // Detached, so that Ctrl-C, after which the server still has work to do, does not reach it.
    this.child = startHelper(HELPER, {
      stdio: ['ignore', 'ignore', 'ignore', fd, 'ipc'],
      env: { UV_THREADPOOL_SIZE: '32' },
      detached: true,
    });
    this.child.on('message', ({ id, code }: Outcome) => this.settle(id, code));
    const failAll = (): void => this.waiting.forEach((_, id) => this.settle(id, 'EIO'));
    this.child.on('error', failAll).on('disconnect', failAll);
  }

  get usable(): boolean {
    return this.child.connected;
  }

  send(node: NodeId, message: Buffer): Promise<ErrnoCode | undefined> {
    return new Promise((resolve) => {
      const order: Order = { id: ++this.lastId, node, base64: message.toString('base64') };
      this.waiting.set(order.id, resolve);
      this.child.send(order);
    });
  }

  private settle(id: number, code?: ErrnoCode): void {
    this.waiting.get(id)?.(code);
    this.waiting.delete(id);
    this.idleTimer.refresh();
  }

  private retireIfIdle(): void {
    if (this.usable && this.waiting.size === 0) this.child.disconnect();
  }
}
