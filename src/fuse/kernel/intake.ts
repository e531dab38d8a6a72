// Takes requests from the device. A plain read copies a write's bytes to our buffer, from where they are copied again.
// While large writes are coming, requests are spliced into a pipe instead, which only borrows the caller's pages:
// we look at the header, and then read the bytes straight to where they belong.
import { closeSync, constants } from 'node:fs';
import { MAX_TRANSFER_BYTES } from '../../fs/filesystem.js';
import { MemorySource, type WriteSource } from '../../fs/write-source.js';
import { IoVector } from '../../os/io-vector.js';
import { lastError, libc } from '../../os/libc.js';
import { Opcode } from './protocol.js';
import { PAYLOAD_AT_BYTES, Request } from './request.js';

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

  constructor(private readonly fd: number) {
    this.inBuffer.address = this.request.payloadAddress;
  }

  /** The bytes of the present request, if it is a write. They can be taken once. */
  get payload(): WriteSource {
    return this.inPipeBytes > 0 ? this : this.inBuffer;
  }

  /** False, with errno set, if there is no request. */
  next(): boolean {
    const { request, pipe } = this;
    if (pipe && this.expectsLargeWrite) {
      const lengthBytes = splice(this.fd, 0, pipe[1], 0, request.capacityBytes, 0);
      if (lengthBytes <= 0) return false;
      this.inPipeBytes = lengthBytes;
      this.took(
        read(pipe[0], request.address, Math.min(lengthBytes, PAYLOAD_AT_BYTES)),
        Math.min(lengthBytes, PAYLOAD_AT_BYTES),
      );
      if (request.opcode !== Opcode.WRITE) this.finish();
    } else if (read(this.fd, request.address, request.capacityBytes) <= 0) {
      return false;
    }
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

  private took(bytes: number, wantedBytes: number): void {
    if (bytes > 0) this.inPipeBytes -= bytes;
    if (bytes !== wantedBytes) throw lastError('reading a request from the pipe');
  }
}
