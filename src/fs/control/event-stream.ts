import { SdbcError } from '../../os/errors.js';
import type { SdEvent } from '../../sd/events.js';
import type { FileHandle } from '../filesystem.js';
import type { Volumes } from '../volumes.js';

/** A reader that falls further behind loses events, and is told how many. */
const MAX_BACKLOG_BYTES = 1 << 20;

class Listener {
  lines: Buffer[] = [];
  bytes = 0;
  lost = 0;
  readonly sleepers = new Set<() => void>();
  /** Is called once. */
  poller: (() => void) | undefined;

  add(line: Buffer): void {
    if (this.lost > 0 || this.bytes + line.length > MAX_BACKLOG_BYTES) return void this.lost++;
    this.lines.push(line);
    this.bytes += line.length;
    for (const wake of this.sleepers) wake();
    this.poller?.();
    this.poller = undefined;
  }

  take(lengthBytes: number): Buffer {
    const all = this.lines.length === 1 ? this.lines[0] : Buffer.concat(this.lines);
    const rest = all.subarray(lengthBytes);
    this.lines = rest.length > 0 ? [rest] : [];
    this.bytes = rest.length;
    if (this.bytes === 0 && this.lost > 0) {
      const count = this.lost;
      this.lost = 0;
      this.add(lineOf({ event: 'lost', count }));
    }
    return all.subarray(0, lengthBytes);
  }
}

/** `/.sdctl/events`: each reader gets what happens from its open on. */
export class EventStream {
  private readonly listeners = new Map<FileHandle, Listener>();

  constructor(private readonly volumes: Volumes) {
    volumes.sd.node.events.listen((event) => {
      if (this.listeners.size === 0) return;
      const line = lineOf(this.fieldsOf(event));
      for (const listener of this.listeners.values()) listener.add(line);
    });
  }

  open(handle: FileHandle): Listener {
    const listener = new Listener();
    this.listeners.set(handle, listener);
    return listener;
  }

  release(handle: FileHandle): void {
    this.listeners.delete(handle);
  }

  isReadable(handle: FileHandle, onEvent?: () => void): boolean {
    const listener = this.listenerOf(handle);
    if (onEvent) listener.poller = onEvent;
    return listener.bytes > 0;
  }

  /** Waits only if it can be interrupted. */
  async read(handle: FileHandle, lengthBytes: number, interrupt?: AbortSignal): Promise<Buffer> {
    const listener = this.listenerOf(handle);
    while (listener.bytes === 0) {
      if (!interrupt) throw new SdbcError('EAGAIN', 'there is no event yet');
      if (interrupt.aborted) throw new SdbcError('EINTR', 'interrupted');
      await new Promise<void>((resolve) => {
        const wake = (): void => {
          listener.sleepers.delete(wake);
          interrupt.removeEventListener('abort', wake);
          resolve();
        };
        listener.sleepers.add(wake);
        interrupt.addEventListener('abort', wake);
      });
    }
    return listener.take(lengthBytes);
  }

  /** A handle is unknown if it was opened before the server restarted. */
  private listenerOf(handle: FileHandle): Listener {
    return this.listeners.get(handle) ?? this.open(handle);
  }

  private fieldsOf(event: SdEvent): object {
    if (!('cd' in event)) return event;
    const common = { event: event.event, disk: this.volumes.withDescriptor(event.cd)?.name, cd: event.cd };
    if ('fba' in event) return { ...common, fba: event.fba, length: event.lengthFbas };
    return 'error' in event ? { ...common, errno: event.error.code, message: event.error.message } : common;
  }
}

function lineOf(fields: object): Buffer {
  return Buffer.from(`${JSON.stringify({ version: 1, time: new Date().toISOString(), ...fields })}\n`);
}
