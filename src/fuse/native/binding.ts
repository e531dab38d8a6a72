// Loads fuse-napi or fuse-native, and hides how they differ. Both are pinned to exact versions, because this file
// reaches past their public interfaces where those lack something that a disk needs.
import { createRequire } from 'node:module';
import { constants } from 'node:os';
import { wantsToStopWaiting } from '../../os/libfuse-mount.js';
import { addressOf, copyMemory } from '../../os/memory.js';
import type { ErrorListener } from '../transport.js';

/** libfuse's high-level operations, by name. Each binding ignores or takes the ones that only fuse-napi has. */
export type Operations = Record<string, (...args: never[]) => void>;

export interface Binding {
  /** `options` are libfuse's. */
  mount(mountpoint: string, operations: Operations, options: string[], onError: ErrorListener): Promise<void>;

  // These three are about the request whose operation is running, and are valid until it first waits.
  /** The result for an open. A `direct` file bypasses the kernel's cache. */
  opened(handle: number, direct: boolean): unknown;
  isPageWriteBack(): boolean;
  /** Calls `interrupt` when the caller may have been signalled. Returns the function that stops watching. */
  watchCaller(interrupt: () => void): () => void;
}

interface Fuse {
  mount(done: (error?: Error | null) => void): void;
  context(): { pid: number; fileInfo: { writepage: boolean } };
  _fuseOptions(): string;
  _handlers: ((locals: Buffer, ...args: unknown[]) => void)[];
}
type FuseClass = new (mountpoint: string, operations: Operations, options: object) => Fuse;

function start(fuse: Fuse, options: string[]): Promise<void> {
  // Neither binding can pass all of ours, and fuse-native drops timeouts of 0.
  fuse._fuseOptions = () => `-o${options.join(',')}`;
  return new Promise((resolve, reject) => fuse.mount((error) => (error ? reject(error) : resolve())));
}

/** Each request in progress holds one of fuse-napi's threads. */
export const THREAD_COUNT = 32;
const FUSE_CAP_ASYNC_DIO = 1 << 15;
const CHECK_CALLER_EVERY_MS = 200;

class FuseNapi implements Binding {
  private fuse!: Fuse;

  constructor(private readonly Fuse: FuseClass) {}

  mount(mountpoint: string, operations: Operations, options: string[], onError: ErrorListener): Promise<void> {
    // Otherwise one caller's deep queue on a hung disk would take every thread, and stall the other disks.
    const initWithConfig = ({ want }: { want: number }, done: (status: number, config: object) => void): void =>
      done(0, { want: (want & ~FUSE_CAP_ASYNC_DIO) >>> 0 });
    this.fuse = new this.Fuse(
      mountpoint,
      { ...operations, initWithConfig },
      {
        timeout: false,
        maxConcurrency: THREAD_COUNT,
        // It takes an unmount from outside for a fault.
        onError: (error: unknown, operation: string) => operation === 'lifecycle' || onError(error),
      },
    );
    return start(this.fuse, options);
  }

  opened(handle: number, direct: boolean): unknown {
    return { fd: handle, directIO: direct };
  }

  isPageWriteBack(): boolean {
    return this.fuse.context().fileInfo.writepage;
  }

  watchCaller(interrupt: () => void): () => void {
    const { pid } = this.fuse.context();
    const timer = setInterval(() => wantsToStopWaiting(pid) && interrupt(), CHECK_CALLER_EVERY_MS);
    return () => clearInterval(timer);
  }
}

/** fuse-native's numbers for open and write. */
const OPERATIONS_WITH_FILE_INFO = [21, 24];
/** In its `fuse_thread_locals_t`: the pointer to the request's `fuse_file_info`. */
const FILE_INFO_POINTER_AT = 48;
/** In libfuse 2's `fuse_file_info`: `writepage`, and the bit fields that start with `direct_io`. */
const WRITEPAGE_AT = 16;
const BIT_FIELDS_AT = 20;
/** libfuse 2 raises it while any request is interrupted, without saying which. Nothing else here uses it. */
const INTERRUPT_SIGNAL = 'SIGURG';
const LINUX_OPTIONS = ['big_writes', 'atomic_o_trunc', 'nonempty'];

class FuseNative implements Binding {
  private locals!: Buffer;
  private readonly word = new Uint32Array(1);
  private readonly wordAddress = addressOf(this.word);
  private readonly interrupts = new Set<() => void>();

  constructor(private readonly Fuse: FuseClass) {}

  mount(mountpoint: string, operations: Operations, options: string[]): Promise<void> {
    // Its default timeout would free a request's buffer while we still use it.
    const fuse = new this.Fuse(mountpoint, operations, { timeout: false });
    for (const operation of OPERATIONS_WITH_FILE_INFO) {
      const handler = fuse._handlers[operation];
      fuse._handlers[operation] = (locals, ...args) => handler((this.locals = locals), ...args);
    }
    process.on(INTERRUPT_SIGNAL, () => this.interrupts.forEach((interrupt) => interrupt()));
    return start(fuse, [
      ...options,
      ...['use_ino', 'intr', `intr_signal=${constants.signals[INTERRUPT_SIGNAL]}`],
      ...(process.platform === 'linux' ? LINUX_OPTIONS : []),
    ]);
  }

  /** Its only switch is for the whole mount, and would forbid mapping disks. */
  opened(handle: number, direct: boolean): unknown {
    if (direct) {
      this.word[0] = this.readFileInfo(BIT_FIELDS_AT) | 1;
      copyMemory(this.fileInfoAddress() + BIT_FIELDS_AT, this.wordAddress, 4);
    }
    return handle;
  }

  isPageWriteBack(): boolean {
    return this.readFileInfo(WRITEPAGE_AT) !== 0;
  }

  watchCaller(interrupt: () => void): () => void {
    this.interrupts.add(interrupt);
    return () => this.interrupts.delete(interrupt);
  }

  private fileInfoAddress(): number {
    return this.locals.readUIntLE(FILE_INFO_POINTER_AT, 6);
  }

  private readFileInfo(at: number): number {
    copyMemory(this.wordAddress, this.fileInfoAddress() + at, 4);
    return this.word[0];
  }
}

/** Best first. */
const BINDINGS = { 'fuse-napi': FuseNapi, 'fuse-native': FuseNative };

export function loadBinding(): { name: string; binding: Binding } | undefined {
  const require = createRequire(import.meta.url);
  for (const [name, Adapter] of Object.entries(BINDINGS)) {
    try {
      return { name, binding: new Adapter(require(name) as FuseClass) };
    } catch {
      // Not installed, not built for this Node or processor, or without its libfuse.
    }
  }
  return undefined;
}
