// Loads fuse-napi or fuse-native, and hides how they differ. Both are pinned to exact versions, because this file
// reaches past their public interfaces where those lack something that a disk needs.
import { createRequire } from 'node:module';
import { constants } from 'node:os';
import { MAX_TRANSFER_BYTES } from '../../fs/filesystem.js';
import { wantsToStopWaiting } from '../../os/libfuse-mount.js';
import { addressOf, copyMemory } from '../../os/memory.js';
import type { OpenMode, Transfer } from '../page-cache.js';
import type { ErrorListener } from '../transport.js';

/** libfuse's high-level operations, by name. Each binding ignores or takes the ones that only fuse-napi has. */
export type Operations = Record<string, (...args: never[]) => void>;

/** `flags` are the file's present ones, with what fcntl has changed. */
type TransferFacts = Pick<Transfer, 'thread' | 'isDirect' | 'isPageWriteBack'> & { readonly flags: number };

export interface Binding {
  /** `options` are libfuse's. */
  mount(mountpoint: string, operations: Operations, options: string[], onError: ErrorListener): Promise<void>;

  // These are about the request whose operation is running, and can be called until it first waits.
  /** The caller's thread, on macOS its process, or 0 if that is not known. */
  thread(): number;
  /** Returns the function that makes an open's result. */
  answerToOpen(): (handle: number, mode: OpenMode) => unknown;
  /** For a read or a write. */
  transfer(): TransferFacts;
  /** Calls `interrupt` when the caller may have been signalled. Returns the function that stops watching. */
  watchCaller(interrupt: () => void): () => void;
}

interface Fuse {
  mount(done: (error?: Error | null) => void): void;
  context(): { pid: number; fileInfo: { flags: number; writepage: boolean; lockOwner: number | bigint } };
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
/** With it, a truncating open empties the file for everybody. */
const CAP_ATOMIC_O_TRUNC = 1 << 3;
/** With it, and attributes that are never cached, each buffered read would first ask for them. */
const CAP_AUTO_INVAL_DATA = 1 << 12;
/** With it, one caller's deep queue on a hung disk would take every thread, and stall the other disks. */
const CAP_ASYNC_DIO = 1 << 15;
const UNWANTED = CAP_ATOMIC_O_TRUNC | CAP_AUTO_INVAL_DATA | CAP_ASYNC_DIO;
const CHECK_CALLER_EVERY_MS = 200;

class FuseNapi implements Binding {
  private fuse!: Fuse;

  constructor(private readonly Fuse: FuseClass) {}

  mount(mountpoint: string, operations: Operations, options: string[], onError: ErrorListener): Promise<void> {
    const initWithConfig = ({ want }: { want: number }, done: (status: number, config: object) => void): void =>
      done(0, { want: (want & ~UNWANTED) >>> 0 });
    this.fuse = new this.Fuse(
      mountpoint,
      { ...operations, initWithConfig },
      {
        timeout: false,
        maxConcurrency: THREAD_COUNT,
        // libfuse 3 wants to be told twice.
        ...(options.includes(`max_read=${MAX_TRANSFER_BYTES}`) && { maxRead: MAX_TRANSFER_BYTES }),
        // It takes an unmount from outside for a fault.
        onError: (error: unknown, operation: string) => operation === 'lifecycle' || onError(error),
      },
    );
    return start(this.fuse, options);
  }

  thread(): number {
    return this.fuse.context().pid;
  }

  answerToOpen(): (handle: number, mode: OpenMode) => unknown {
    return (handle, { direct, keepPages }) => ({ fd: handle, directIO: direct, keepCache: keepPages });
  }

  transfer(): TransferFacts {
    const { pid, fileInfo } = this.fuse.context();
    return {
      thread: pid,
      flags: fileInfo.flags,
      isDirect: fileInfo.lockOwner !== 0,
      isPageWriteBack: fileInfo.writepage,
    };
  }

  watchCaller(interrupt: () => void): () => void {
    const { pid } = this.fuse.context();
    const timer = setInterval(() => wantsToStopWaiting(pid) && interrupt(), CHECK_CALLER_EVERY_MS);
    return () => clearInterval(timer);
  }
}

/** fuse-native's numbers for open, read and write. */
const OPERATIONS_WITH_FILE_INFO = [21, 23, 24];
const FGETATTR = 4;
/** In its `fuse_thread_locals_t`: the pointer to the request's `fuse_file_info`. */
const FILE_INFO_POINTER_AT = 48;
/** libfuse 2's `fuse_file_info`, in 32-bit words. The bit fields start with `direct_io` and `keep_cache`. */
const FileInfo = { FLAGS: 0, WRITEPAGE: 4, BIT_FIELDS: 5, LOCK_OWNER: 8, WORDS: 10 };
/** libfuse 2 raises it while any request is interrupted, without saying which. Nothing else here uses it. */
const INTERRUPT_SIGNAL = 'SIGURG';
const LINUX_OPTIONS = ['big_writes', 'nonempty'];

class FuseNative implements Binding {
  private locals!: Buffer;
  private readonly fileInfo = new Uint32Array(FileInfo.WORDS);
  private readonly copyAddress = addressOf(this.fileInfo);
  private readonly interrupts = new Set<() => void>();

  constructor(private readonly Fuse: FuseClass) {}

  mount(mountpoint: string, operations: Operations, options: string[]): Promise<void> {
    // It passes fgetattr on as getattr, without the handle.
    let through: unknown;
    const { getattr, fgetattr } = operations as Record<string, (...args: unknown[]) => void>;
    const eitherGetattr = (path: string, done: unknown): void =>
      through === undefined ? getattr(path, done) : fgetattr(path, through, done);
    // Its default timeout would free a request's buffer while we still use it.
    const fuse = new this.Fuse(mountpoint, { ...operations, getattr: eitherGetattr }, { timeout: false });
    const handleFgetattr = fuse._handlers[FGETATTR];
    fuse._handlers[FGETATTR] = (locals, operation, path, handle) => {
      through = handle;
      handleFgetattr(locals, operation, path, handle);
      through = undefined;
    };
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

  thread(): number {
    return 0;
  }

  /** Its only switches are for the whole mount. */
  answerToOpen(): (handle: number, mode: OpenMode) => unknown {
    const address = this.fileInfoAddress();
    return (handle, { direct, keepPages }) => {
      this.readFileInfo(address)[FileInfo.BIT_FIELDS] |= (direct ? 1 : 0) | (keepPages ? 2 : 0);
      copyMemory(address, this.copyAddress, this.fileInfo.byteLength);
      return handle;
    };
  }

  transfer(): TransferFacts {
    const info = this.readFileInfo(this.fileInfoAddress());
    const isDirect = (info[FileInfo.LOCK_OWNER] | info[FileInfo.LOCK_OWNER + 1]) !== 0;
    return { thread: 0, flags: info[FileInfo.FLAGS], isDirect, isPageWriteBack: info[FileInfo.WRITEPAGE] !== 0 };
  }

  watchCaller(interrupt: () => void): () => void {
    this.interrupts.add(interrupt);
    return () => this.interrupts.delete(interrupt);
  }

  private fileInfoAddress(): number {
    return this.locals.readUIntLE(FILE_INFO_POINTER_AT, 6);
  }

  private readFileInfo(address: number): Uint32Array {
    copyMemory(this.copyAddress, address, this.fileInfo.byteLength);
    return this.fileInfo;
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
