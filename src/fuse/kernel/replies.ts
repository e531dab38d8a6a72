// Writes replies to the device: each is one system call, and those to reads and writes allocate nothing.
import koffi from 'koffi';
import { errnoNumber } from '../../os/errors.js';
import { IoVector } from '../../os/io-vector.js';
import { lastError, libc } from '../../os/libc.js';
import { addressOf } from '../../os/memory.js';
import type { ReadReply } from '../../fs/filesystem.js';
import type { ErrorListener } from '../transport.js';
import { HEADER_BYTES } from './encode.js';
import { Outbox } from './outbox.js';
import type { RequestId } from './request.js';

const writev = libc.func('int writev(int, uintptr_t, int)') as (fd: number, vector: number, count: number) => number;
const write = libc.func('int write(int, uintptr_t, size_t)') as (fd: number, address: number, bytes: number) => number;

const WRITE_OUT_BYTES = 8;
/** The request was aborted, or the mount has gone. */
const NOBODY_WAITS = [errnoNumber('ENOENT'), errnoNumber('ENODEV')];

export class Replies {
  /** `fuse_out_header`, then `fuse_write_out`. */
  private readonly header = new Uint32Array((HEADER_BYTES + WRITE_OUT_BYTES) / 4);
  private readonly headerAddress = addressOf(this.header);
  private readonly vector = new IoVector();
  private readonly outbox = new Outbox((address, lengthBytes) => this.check(write(this.fd, address, lengthBytes)));
  /** While this is set, small replies wait for `flush` or for a reply that does not wait. Their order is kept. */
  holding = false;

  constructor(
    private readonly fd: number,
    private readonly onError: ErrorListener,
  ) {}

  /** Starts a reply. What the caller appends to the vector is its body. */
  begin(): IoVector {
    this.vector.clear();
    this.vector.push(this.headerAddress, HEADER_BYTES);
    return this.vector;
  }

  send(id: RequestId, errno = 0): void {
    const { header, vector } = this;
    header[0] = vector.lengthBytes;
    header[1] = -errno;
    header[2] = id.idLow;
    header[3] = id.idHigh;
    if (this.holding && this.outbox.add(vector)) return;
    this.outbox.flush();
    this.check(writev(this.fd, vector.address, vector.count));
  }

  flush(): void {
    this.outbox.flush();
  }

  succeed(id: RequestId, body?: Buffer): void {
    const vector = this.begin();
    if (body?.length) vector.push(addressOf(body), body.length);
    this.send(id);
  }

  fail(id: RequestId, errno: number): void {
    this.begin();
    this.send(id, errno);
  }

  written(id: RequestId, lengthBytes: number): void {
    this.header[HEADER_BYTES / 4] = lengthBytes;
    this.begin().push(this.headerAddress + HEADER_BYTES, WRITE_OUT_BYTES);
    this.send(id);
  }

  private check(result: number): void {
    if (result < 0 && !NOBODY_WAITS.includes(koffi.errno())) this.onError(lastError('replying to the kernel'));
  }
}

/** Sends a read's bytes from the filesystem's memory, which is free again when `send` returns. */
export class DataReply implements ReadReply {
  constructor(
    private readonly replies: Replies,
    private readonly id: RequestId,
  ) {}

  begin(): IoVector {
    return this.replies.begin();
  }

  send(): void {
    this.replies.send(this.id);
  }
}
