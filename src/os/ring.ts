// A quicker way to a thread and back than the pool's, for writes and syncs: io_uring, with every call sent to one
// of the kernel's workers. Those are our own threads, so no write lands after this process has been seen to end.
//
// The workers run a file's writes in turn, where the pool's threads would spin for its lock. They tell files apart only
// by a hash, and a hung disk must stall no other. So the ring serves one file at a time, and the pool takes the rest.
import { closeSync } from 'node:fs';
import koffi from 'koffi';
import { IoVector } from './io-vector.js';
import { lazyFunction } from './libc.js';
import { addressOf, mapPresentMemory, viewMemory } from './memory.js';

const syscall = lazyFunction<number[]>('long syscall(long, long, long, long, long, long, long)');

/** The same on every 64-bit architecture that Node runs on. */
const [SETUP, ENTER] = [425, 426];
const ENTRIES = 32;
/** Since Linux 5.19, by when the workers had become threads. It spares this thread an interrupt for each call. */
const SETUP_COOP_TASKRUN = 1 << 8;
const [WRITEV, FSYNC] = [2, 3];
const FSYNC_DATASYNC = 1;
const ON_A_WORKER = 1 << 4;
const ENTRIES_OFFSET = 0x10000000;
const [SUBMISSION_WORDS, COMPLETION_WORDS] = [16, 4];
/** Words of `struct io_uring_params`. */
const Param = { COMPLETIONS: 1, FLAGS: 2, TAIL: 11, ARRAY: 16, DONE_HEAD: 20, DONE_TAIL: 21, DONE: 25 } as const;

/** As node:fs calls back. With ECANCELED the call never ran, as when no thread could be started. */
export type RingCallback = (error: NodeJS.ErrnoException | null, doneBytes: number) => void;

interface Call {
  readonly callback: RingCallback;
  /** Keeps the memory from the collector. */
  readonly data: readonly Uint8Array[];
}

class Ring {
  private readonly shared: Uint32Array;
  private readonly submissions: Uint32Array;
  private readonly vector = new IoVector();
  private readonly calls = new Map<number, Call>();
  private readonly watcher;
  /** The file whose calls are under way, unless no other call may join them. */
  private joinable: object | undefined;

  constructor(
    private readonly fd: number,
    private readonly params: Uint32Array,
  ) {
    this.shared = mapWords(fd, 0, params[Param.ARRAY] + ENTRIES * 4);
    this.submissions = mapWords(fd, ENTRIES_OFFSET, ENTRIES * SUBMISSION_WORDS * 4);
    for (let index = 0; index < ENTRIES; index++) this.shared[(params[Param.ARRAY] >> 2) + index] = index;
    this.watcher = koffi.node.poll(fd, { readable: true }, () => this.complete());
    this.watcher.unref();
  }

  /** False if it is busy. A durable write goes alone, since it would keep the next one waiting for the disk. */
  write(
    file: object,
    fd: number,
    data: readonly Uint8Array[],
    offset: number,
    isDurable: boolean,
    callback: RingCallback,
  ): boolean {
    if (!this.admits(isDurable ? undefined : file)) return false;
    const { vector } = this;
    vector.fill(data);
    return this.submit({ callback, data }, WRITEV, fd, offset, vector.address, vector.count, 0);
  }

  /** As fdatasync. False if it is busy. */
  sync(file: object, fd: number, callback: RingCallback): boolean {
    return this.admits(file) && this.submit({ callback, data: [] }, FSYNC, fd, 0, 0, 0, FSYNC_DATASYNC);
  }

  private admits(file: object | undefined): boolean {
    const { size } = this.calls;
    if (size > 0) return file !== undefined && file === this.joinable && size < ENTRIES;
    this.joinable = file;
    return true;
  }

  private submit(
    call: Call,
    operation: number,
    fd: number,
    offset: number,
    address: number,
    count: number,
    flags: number,
  ): boolean {
    const { shared, submissions } = this;
    const tailAt = this.params[Param.TAIL] >> 2;
    const id = shared[tailAt];
    const at = (id % ENTRIES) * SUBMISSION_WORDS;
    submissions[at] = operation | (ON_A_WORKER << 8);
    submissions[at + 1] = fd;
    submissions[at + 2] = offset >>> 0;
    submissions[at + 3] = offset / 2 ** 32;
    submissions[at + 4] = address >>> 0;
    submissions[at + 5] = address / 2 ** 32;
    submissions[at + 6] = count;
    submissions[at + 7] = flags;
    submissions[at + 8] = id;
    shared[tailAt] = id + 1;
    if (syscall(ENTER, this.fd, 1, 0, 0, 0, 0) !== 1) {
      // The kernel looks at the queue only within that call.
      shared[tailAt] = id;
      return false;
    }
    if (this.calls.size === 0) this.watcher.ref();
    this.calls.set(id, call);
    return true;
  }

  private complete(): void {
    const { shared, params, calls } = this;
    const headAt = params[Param.DONE_HEAD] >> 2;
    while (shared[headAt] !== Atomics.load(shared, params[Param.DONE_TAIL] >> 2)) {
      const at = (params[Param.DONE] >> 2) + (shared[headAt] % params[Param.COMPLETIONS]) * COMPLETION_WORDS;
      const id = shared[at];
      const result = shared[at + 2] | 0;
      Atomics.add(shared, headAt, 1);
      const { callback } = calls.get(id)!;
      calls.delete(id);
      if (calls.size === 0) this.watcher.unref();
      callback(result < 0 ? Object.assign(new Error('io_uring'), { errno: result }) : null, result);
    }
  }
}

function mapWords(fd: number, offset: number, lengthBytes: number): Uint32Array {
  return new Uint32Array(viewMemory(mapPresentMemory(lengthBytes, fd, offset), lengthBytes));
}

function openRing(): Ring | undefined {
  const params = new Uint32Array(30);
  params[Param.FLAGS] = SETUP_COOP_TASKRUN;
  const fd = syscall(SETUP, ENTRIES, addressOf(params), 0, 0, 0, 0);
  if (fd < 0) return undefined;
  try {
    return new Ring(fd, params);
  } catch {
    closeSync(fd);
    return undefined;
  }
}

let opened: { ring: Ring | undefined } | undefined;

/** Undefined where io_uring is missing or forbidden, as in Docker, and with `SDBC_IO_URING=0`. */
export function sharedRing(): Ring | undefined {
  if (process.platform !== 'linux') return undefined;
  return (opened ??= { ring: process.env.SDBC_IO_URING === '0' ? undefined : openRing() }).ring;
}
