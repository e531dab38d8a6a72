import { messageOf } from '../os/errors.js';
import { FBA_BYTES } from '../scsi/block-device.js';
import { afterRun, maskBytes, runLength, runStart, type RecordedZero } from '../sd/blocks.js';
import {
  BLOCK_HEADER_BYTES,
  decodeHello,
  encodeHello,
  Frame,
  FrameReader,
  FrameWriter,
  isCount,
  malformed,
  UNZERO_BYTES,
  ZERO_BYTES,
  type Announced,
  type Hello,
} from './frames.js';
import type { Connection } from './network.js';

export interface LinkListener {
  onHello(link: Link, hello: Hello): void;
  /** Any frame that the link does not handle itself. What it throws ends the link. */
  onFrame(link: Link, type: number, body: Buffer): void;
  /** `fault` is there if the other side broke the protocol. */
  onClosed(link: Link, fault?: string): void;
}

interface Waiter {
  readonly frames: number;
  readonly promise: Promise<boolean>;
  readonly resolve: (held: boolean) => void;
}

/** One connection. Frames take effect at the other end in the order in which they were sent. */
export class Link {
  peer: Hello | undefined;
  /** Ticks of the health monitor since the other side was last heard. */
  silentTicks = 0;
  private closed = false;
  private readonly writer: FrameWriter;
  private sent = 0;
  /** `sent`, as of the last frame that was more than a ping. */
  private mustConfirm = 0;
  private confirmed = 0;
  private received = 0;
  private readonly waiters: Waiter[] = [];

  constructor(
    readonly connection: Connection,
    readonly dialled: boolean,
    hello: Hello,
    private readonly listener: LinkListener,
  ) {
    this.writer = new FrameWriter((bytes) => this.closed || connection.send(bytes));
    const reader = new FrameReader((type, body) => this.closed || this.handle(type, body));
    connection.listen(
      (bytes) => this.receive(reader, bytes),
      () => this.close(),
    );
    this.send(Frame.HELLO, encodeHello(hello));
  }

  /** True once the other side has acted on all that has been sent; false if the link ends first. */
  confirm(): Promise<boolean> {
    if (this.closed || this.confirmed >= this.mustConfirm) return Promise.resolve(!this.closed);
    const last = this.waiters.at(-1);
    if (last?.frames === this.mustConfirm) return last.promise;
    let resolve!: (held: boolean) => void;
    const promise = new Promise<boolean>((settle) => (resolve = settle));
    this.waiters.push({ frames: this.mustConfirm, promise, resolve });
    return promise;
  }

  /** As `confirm`, but the answer is always one that is given after this call. */
  roundTrip(): Promise<boolean> {
    this.reserve(Frame.PING, 0);
    return this.confirm();
  }

  ping(): void {
    this.writer.reserve(Frame.PING, 0);
    this.sent++;
  }

  announce(disks: readonly Announced[]): void {
    this.send(Frame.DISKS, Buffer.from(JSON.stringify(disks)));
  }

  begin(cd: number, id: number, generation: number): void {
    const at = this.reserveFor(Frame.BEGIN, cd, 18);
    this.writer.slab.writeDoubleLE(id, at + 2);
    this.writer.slab.writeDoubleLE(generation, at + 10);
  }

  ready(cd: number): void {
    this.reserveFor(Frame.READY, cd, 2);
  }

  put(cd: number, block: number, mask: number, data: Uint8Array): void {
    let at = this.reserveBlock(Frame.PUT, cd, block, mask, maskBytes(mask));
    for (let rest = mask; rest !== 0; rest = afterRun(rest)) {
      const from = runStart(rest) * FBA_BYTES;
      const bytes = runLength(rest) * FBA_BYTES;
      this.writer.slab.set(bytes === data.length ? data : data.subarray(from, from + bytes), at);
      at += bytes;
    }
  }

  drop(cd: number, block: number, mask: number): void {
    this.reserveBlock(Frame.DROP, cd, block, mask, 0);
  }

  zero(cd: number, { record, fba, lengthFbas }: RecordedZero): void {
    const at = this.reserveFor(Frame.ZERO, cd, ZERO_BYTES);
    this.writer.slab.writeUInt16LE(record, at + 2);
    this.writer.slab.writeDoubleLE(fba, at + 4);
    this.writer.slab.writeDoubleLE(lengthFbas, at + 12);
  }

  unzero(cd: number, record: number): void {
    const at = this.reserveFor(Frame.UNZERO, cd, UNZERO_BYTES);
    this.writer.slab.writeUInt16LE(record, at + 2);
  }

  goodbye(): void {
    this.send(Frame.GOODBYE, Buffer.alloc(0));
  }

  close(fault?: string): void {
    if (this.closed) return;
    this.closed = true;
    this.connection.close();
    // The listener first, so that whoever learns of the end here finds the node already alone.
    this.listener.onClosed(this, fault);
    for (const { resolve } of this.waiters.splice(0)) resolve(false);
  }

  private send(type: Frame, body: Buffer): void {
    const at = this.reserve(type, body.length);
    this.writer.slab.set(body, at);
  }

  private reserve(type: Frame, bodyBytes: number): number {
    this.mustConfirm = ++this.sent;
    return this.writer.reserve(type, bodyBytes);
  }

  private reserveFor(type: Frame, cd: number, bodyBytes: number): number {
    const at = this.reserve(type, bodyBytes);
    this.writer.slab.writeUInt16LE(cd, at);
    return at;
  }

  private reserveBlock(type: Frame, cd: number, block: number, mask: number, dataBytes: number): number {
    const at = this.reserveFor(type, cd, BLOCK_HEADER_BYTES + dataBytes);
    this.writer.slab[at + 2] = mask;
    this.writer.slab.writeDoubleLE(block, at + 3);
    return at + BLOCK_HEADER_BYTES;
  }

  private receive(reader: FrameReader, bytes: Buffer): void {
    const before = this.received;
    this.silentTicks = 0;
    try {
      reader.push(bytes);
    } catch (error) {
      return this.close(messageOf(error));
    }
    if (this.received === before) return;
    const at = this.writer.reserve(Frame.ACK, 8);
    this.writer.slab.writeDoubleLE(this.received, at);
  }

  private handle(type: number, body: Buffer): void {
    if ((type === Frame.HELLO) === (this.peer !== undefined)) throw malformed('frames out of order');
    if (type === Frame.ACK) return this.acknowledged(body.length === 8 ? body.readDoubleLE() : -1);
    if (type === Frame.HELLO) this.listener.onHello(this, (this.peer = decodeHello(body)));
    else if (type !== Frame.PING) this.listener.onFrame(this, type, body);
    this.received++;
  }

  private acknowledged(frames: number): void {
    if (!isCount(frames) || frames < this.confirmed || frames > this.sent) throw malformed('a bad acknowledgement');
    this.confirmed = frames;
    while (this.waiters.length > 0 && this.waiters[0].frames <= frames) this.waiters.shift()?.resolve(true);
  }
}
