// Makes the calls on which the kernel drops pages. The kernel may first wait, unkillably, for a request that we serve.
// So a helper process makes them: if a thread of ours did, a killed server could never end and free its images' locks.
import type { ChildProcess } from 'node:child_process';
import { closeSync, readdirSync, readFileSync } from 'node:fs';
import type { NodeId } from '../fs/filesystem.js';
import { systemClock, waitAtMost } from '../os/clock.js';
import { type ErrnoCode, SdbcError } from '../os/errors.js';
import { startHelper } from '../os/helper-process.js';
import type { DeviceCopy } from './device-copy.js';
import type { Lane } from './file-pages.js';
import type { Call, Order, Outcome } from './notifier-process.js';

const HELPER = new URL('notifier-process.js', import.meta.url);
const HELPER_IDLE_MS = 2000;
const HELPER_EXIT_MS = 1000;
const CLOSE_CALL = process.arch === 'x64' ? '3' : '57';
/** The kernel has nothing cached, or the mount has gone. */
const NOTHING_TO_DROP: ErrnoCode[] = ['ENOENT', 'ENODEV'];

export class Notifier {
  private helper?: Helper;
  private isEnded = false;

  /** `copyDevice` is for notifications; opening a file needs none. */
  constructor(private readonly copyDevice?: () => DeviceCopy) {}

  drop(node: NodeId, lane: Lane, how: Omit<Call, 'queue'>): Promise<void> {
    return this.call({ queue: lane === 'alone' ? undefined : `${node} ${lane}`, ...how });
  }

  prepare(): Promise<void> {
    return this.call({ queue: '' });
  }

  /** A thread that waits for a page sleeps uninterruptibly. So may one that closes a file, which delays no drop. */
  isOnlySlow(): boolean {
    const threads = `/proc/${this.helper?.pid}/task`;
    try {
      return !readdirSync(threads).some((id) => waitsForPage(`${threads}/${id}`));
    } catch {
      return false;
    }
  }

  /** The mount has gone, and its pages with it. A helper that outlived the server would be a stray to systemd. */
  async end(): Promise<void> {
    this.isEnded = true;
    await this.helper?.end();
  }

  private async call(call: Call): Promise<void> {
    if (this.isEnded) return;
    if (!this.helper?.usable) this.helper = this.startHelper();
    const code = await this.helper.send(call);
    if (code && !NOTHING_TO_DROP.includes(code)) {
      throw new SdbcError('EIO', `dropping the kernel's cache failed with ${code}`);
    }
  }

  private startHelper(): Helper {
    const device = this.copyDevice?.();
    try {
      return new Helper(device);
    } finally {
      if (device) closeSync(device.fd);
    }
  }
}

function waitsForPage(thread: string): boolean {
  const read = (name: string): string => readFileSync(`${thread}/${name}`, 'latin1');
  if (!read('stat').includes(') D ')) return false;
  const [call] = read('syscall').split(' ');
  return call !== CLOSE_CALL && call !== 'running\n';
}

/** Lives while there is work for it. */
class Helper {
  private readonly child: ChildProcess;
  private readonly waiting = new Map<number, (code?: ErrnoCode) => void>();
  private readonly idleTimer: NodeJS.Timeout;
  private lastId = 0;

  constructor(device: DeviceCopy | undefined) {
    // Detached, so that Ctrl-C, after which the server still has work to do, does not reach it.
    this.child = startHelper(HELPER, {
      stdio: ['ignore', 'ignore', 'ignore', device?.fd ?? 'ignore', 'ipc'],
      env: { UV_THREADPOOL_SIZE: '64', SDBC_KEEPERS_LOCK: device?.keepersLock },
      detached: true,
    });
    this.idleTimer = setTimeout(() => this.retireIfIdle(), HELPER_IDLE_MS).unref();
    this.child.on('message', ({ id, code }: Outcome) => this.settle(id, code));
    const failAll = (): void => this.waiting.forEach((_, id) => this.settle(id, 'EIO'));
    this.child.on('error', failAll).on('disconnect', failAll);
  }

  get pid(): number | undefined {
    return this.child.pid;
  }

  get usable(): boolean {
    return this.child.connected;
  }

  send(call: Call): Promise<ErrnoCode | undefined> {
    return new Promise((resolve) => {
      const order: Order = { id: ++this.lastId, ...call };
      this.waiting.set(order.id, resolve);
      this.child.send(order);
    });
  }

  async end(): Promise<void> {
    this.waiting.forEach((_, id) => this.settle(id));
    const exited = new Promise((resolve) => this.child.once('exit', resolve));
    if (this.pid !== undefined && this.child.kill('SIGKILL')) await waitAtMost(systemClock, HELPER_EXIT_MS, exited);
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
