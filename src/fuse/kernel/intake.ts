// Takes requests from the device, in one of three ways.
//
// One at a time, while callers wait for each answer.
// In batches, while they queue up. A caller that sleeps between two answers must be woken for each, which costs us more
// than the answer; answers that come in a burst keep it awake.
// Through a pipe, while they are large writes. The pipe only borrows the caller's pages, so we can look at the header
// and then read the bytes straight to where they belong, with one copy in place of two.
import { closeSync, constants } from 'node:fs';
import { MAX_TRANSFER_BYTES } from '../../fs/filesystem.js';
import { MemorySource, type WriteSource } from '../../fs/write-source.js';
import { IoVector } from '../../os/io-vector.js';
import { lastError, libc } from '../../os/libc.js';
import { Opcode } from './protocol.js';
import { BATCH_BYTES, MAX_REQUEST_BYTES, PAYLOAD_AT_BYTES, Request } from './request.js';

type Call = (...args: unknown[]) => number;
const read = libc.func('int read(int, uintptr_t, size_t)') as Call;
const readv = libc.func('int readv(int, uintptr_t, int)') as Call;
const splice = libc.func('int splice(int, uintptr_t, int, uintptr_t, size_t, unsigned int)') as Call;
const pipe2 = libc.func('int pipe2(void *, int)') as Call;
const fcntl = libc.func('int fcntl(int, int, long)') as Call;

const O_CLOEXEC = 0o2000000;
const F_SETPIPE_SZ = 1031;
/** Below this the two further system calls cost more than the copy. */
const LARGE_WRITE_BYTES = 64 * 1024;
const MAX_BATCH = 32;
const REQUEST_ALIGNMENT_BYTES = 64;

/** A request that does not fit fails, and only a privileged process may have a pipe this large. */
function openPipe(): Int32Array | undefined {
  const ends = new Int32Array(2);
  if (pipe2(ends, O_CLOEXEC | constants.O_NONBLOCK) < 0) return undefined;
  if (fcntl(ends[0], F_SETPIPE_SZ, 2 * MAX_TRANSFER_BYTES) >= 0) return ends;
  ends.forEach((fd) => closeSync(fd));
  return undefined;
}

export class Intake implements WriteSource {
  readonly request = new Request();
  private readonly inBuffer = new MemorySource();
  private readonly vector = new IoVector();
  private readonly pipe = openPipe();
  private expectsLargeWrite = false;
  /** What is left of the present request. */
  private inPipeBytes = 0;

  /** Where the requests of the batch start. */
  private readonly batch = new Int32Array(MAX_BATCH);
  private batchLength = 0;
  private batchTaken = 0;
  /** Whether the last look at the device found a request. */
  private isBusy = false;

  constructor(private readonly fd: number) {}

  /** The bytes of the present request, if it is a write. They can be taken once. */
  get payload(): WriteSource {
    if (this.inPipeBytes > 0) return this;
    this.inBuffer.address = this.request.payloadAddress;
    return this.inBuffer;
  }

  /** Whether requests have been read and not yet taken. The device does not signal those. */
  get hasMore(): boolean {
    return this.batchTaken < this.batchLength;
  }

  /** False, with errno set, if there is no request. */
  next(): boolean {
    const { request, pipe } = this;
    if (!this.hasMore && !(this.isBusy = pipe && this.expectsLargeWrite ? this.spliceOne(pipe) : this.readBatch()))
      return false;
    request.moveTo(this.batch[this.batchTaken++]);
    if (request.opcode !== Opcode.WRITE) this.finish();
    this.expectsLargeWrite = request.opcode === Opcode.WRITE && request.lengthBytes >= LARGE_WRITE_BYTES;
    return true;
  }

  /** Moves whatever is still in the pipe to the buffer. Call it after each request. */
  finish(): void {
    const { inPipeBytes, pipe } = this;
    if (pipe && inPipeBytes > 0) this.took(read(pipe[0], this.request.payloadAddress, inPipeBytes), inPipeBytes);
  }

  begin(): IoVector {
    this.vector.clear();
    return this.vector;
  }

  fill(): void {
    const { vector, pipe } = this;
    if (pipe) this.took(readv(pipe[0], vector.address, vector.count), vector.lengthBytes);
  }

  private readBatch(): boolean {
    const most = this.isBusy ? MAX_BATCH : 1;
    this.batchTaken = this.batchLength = 0;
    for (let at = 0; this.batchLength < most && at <= BATCH_BYTES;) {
      const lengthBytes = read(this.fd, this.request.address + at, MAX_REQUEST_BYTES);
      if (lengthBytes <= 0) break;
      this.batch[this.batchLength++] = at;
      at += Math.ceil(lengthBytes / REQUEST_ALIGNMENT_BYTES) * REQUEST_ALIGNMENT_BYTES;
    }
    return this.batchLength > 0;
  }

  private spliceOne(pipe: Int32Array): boolean {
    const lengthBytes = splice(this.fd, 0, pipe[1], 0, MAX_REQUEST_BYTES, 0);
    if (lengthBytes <= 0) return false;
    const headBytes = Math.min(lengthBytes, PAYLOAD_AT_BYTES);
    this.inPipeBytes = lengthBytes;
    this.took(read(pipe[0], this.request.address, headBytes), headBytes);
    this.batch[0] = this.batchTaken = 0;
    this.batchLength = 1;
    return true;
  }

  private took(bytes: number, wantedBytes: number): void {
    if (bytes > 0) this.inPipeBytes -= bytes;
    if (bytes !== wantedBytes) throw lastError('reading a request from the pipe');
  }
}
