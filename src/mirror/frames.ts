// The link's wire format, version 1, inside TLS. Little-endian. A frame is a u32 length of what follows (at most
// MAX_FRAME_BYTES), a u8 type, and a body:
//
//   HELLO     u32 version, then JSON `Hello`. First in both directions; its first eight bytes never change.
//   ACK       f64 how many frames, other than ACKs, have taken effect
//   PING      nothing
//   DISKS     JSON `Announced[]`: every disk that the sender has open
//   BEGIN     u16 descriptor, f64 id, f64 generation: a new replica, which counts from its READY on
//   READY     u16 descriptor
//   PUT       u16 descriptor, u8 mask, f64 block, and 512 bytes for each bit of the mask
//   DROP      u16 descriptor, u8 mask, f64 block: those FBAs are durable, or discarded
//   GOODBYE   nothing: the sender has let go of its disks, and is ending
//
// Only to a node whose `Hello` has `takesZeros`, so that a pair with an older node keeps its link:
//
//   ZERO      u16 descriptor, u16 record, f64 FBA, f64 number of FBAs: a zeroed range, which lies beneath every block
//   UNZERO    u16 descriptor, u16 record: that range is durable, or discarded
import { SdbcError } from '../os/errors.js';

export const LINK_VERSION = 1;
export const MAX_FRAME_BYTES = 1 << 20;
const LENGTH_BYTES = 4;
const SLAB_BYTES = 1 << 18;

export const Frame = {
  HELLO: 1,
  ACK: 2,
  PING: 3,
  DISKS: 4,
  BEGIN: 5,
  READY: 6,
  PUT: 7,
  DROP: 8,
  GOODBYE: 9,
  ZERO: 10,
  UNZERO: 11,
} as const;
export type Frame = (typeof Frame)[keyof typeof Frame];

/** Of a PUT or a DROP, before any data. */
export const BLOCK_HEADER_BYTES = 11;

export const ZERO_BYTES = 20;
export const UNZERO_BYTES = 4;

export interface Hello {
  readonly node: string;
  /** How many of the other side's dirty blocks this node will hold. */
  readonly replicaBlocks: number;
  readonly takesZeros?: boolean;
}

export interface Announced {
  readonly name: string;
  /** From the generation record; 0 if the sender has found that it sees another record than this node. */
  readonly id: number;
  readonly owned: boolean;
  /** That of the replica which the sender holds, or 0. */
  readonly generation: number;
}

export function malformed(what: string): SdbcError {
  return new SdbcError('EPROTO', `it sent ${what}`);
}

function parseJson(body: Buffer): unknown {
  try {
    return JSON.parse(body.toString());
  } catch {
    throw malformed('bad JSON');
  }
}

export function encodeHello(hello: Hello): Buffer {
  const body = Buffer.from(`    ${JSON.stringify(hello)}`);
  body.writeUInt32LE(LINK_VERSION);
  return body;
}

export function decodeHello(body: Buffer): Hello {
  const version = body.length < 4 ? 0 : body.readUInt32LE();
  if (version !== LINK_VERSION) {
    throw new SdbcError(
      'EPROTO',
      `it speaks protocol version ${version}, not ${LINK_VERSION}; run the same sdbc on both nodes`,
    );
  }
  const { node, replicaBlocks, takesZeros } = (parseJson(body.subarray(4)) ?? {}) as Partial<Hello>;
  if (typeof node !== 'string' || !isCount(replicaBlocks) || replicaBlocks === 0) throw malformed('a bad greeting');
  return { node, replicaBlocks, ...(takesZeros === true && { takesZeros }) };
}

export function decodeDisks(body: Buffer): Announced[] {
  const disks = parseJson(body);
  const isAnnounced = (disk: Partial<Announced> | null): boolean =>
    typeof disk?.name === 'string' && typeof disk.owned === 'boolean' && isCount(disk.id) && isCount(disk.generation);
  if (!Array.isArray(disks) || !disks.every(isAnnounced)) throw malformed('a bad list of disks');
  return disks as Announced[];
}

export function isCount(value: unknown): value is number {
  return Number.isSafeInteger(value) && (value as number) >= 0;
}

/** Gathers the frames of one tick into as few sends as it can. */
export class FrameWriter {
  slab = Buffer.alloc(0);
  private sent = 0;
  private used = 0;

  constructor(private readonly send: (bytes: Buffer) => void) {}

  /** Returns where in `slab` the body goes. It must be written in this tick. */
  reserve(type: Frame, bodyBytes: number): number {
    const frameBytes = LENGTH_BYTES + 1 + bodyBytes;
    if (this.used + frameBytes > this.slab.length) {
      this.flush();
      this.slab = Buffer.allocUnsafeSlow(Math.max(SLAB_BYTES, frameBytes));
      this.sent = this.used = 0;
    }
    if (this.used === this.sent) queueMicrotask(this.flush);
    this.slab.writeUInt32LE(1 + bodyBytes, this.used);
    this.slab[this.used + LENGTH_BYTES] = type;
    this.used += frameBytes;
    return this.used - bodyBytes;
  }

  private readonly flush = (): void => {
    const bytes = this.slab.subarray(this.sent, this.used);
    this.sent = this.used;
    if (bytes.length > 0) this.send(bytes);
  };
}

/** Cuts a stream into frames. A body is valid only during its callback. */
export class FrameReader {
  private partial = Buffer.alloc(LENGTH_BYTES);
  private partialBytes = 0;

  constructor(private readonly onFrame: (type: number, body: Buffer) => void) {}

  push(chunk: Buffer): void {
    for (let at = 0; at < chunk.length;) {
      const whole = this.partialBytes === 0 && chunk.length - at >= LENGTH_BYTES ? frameBytesAt(chunk, at) : Infinity;
      if (at + whole <= chunk.length) {
        this.deliver(chunk, at, (at += whole));
      } else {
        at += this.gather(chunk.subarray(at));
      }
    }
  }

  /** Returns how many bytes it took. */
  private gather(bytes: Buffer): number {
    const wanted = this.partialBytes < LENGTH_BYTES ? LENGTH_BYTES : frameBytesAt(this.partial, 0);
    if (this.partial.length < wanted) this.partial = Buffer.concat([this.partial], wanted);
    const taken = bytes.copy(this.partial, this.partialBytes, 0, Math.min(bytes.length, wanted - this.partialBytes));
    this.partialBytes += taken;
    if (this.partialBytes >= LENGTH_BYTES && this.partialBytes === frameBytesAt(this.partial, 0)) {
      this.partialBytes = 0;
      this.deliver(this.partial, 0, wanted);
    }
    return taken;
  }

  private deliver(bytes: Buffer, from: number, to: number): void {
    this.onFrame(bytes[from + LENGTH_BYTES], bytes.subarray(from + LENGTH_BYTES + 1, to));
  }
}

function frameBytesAt(bytes: Buffer, at: number): number {
  const length = bytes.readUInt32LE(at);
  if (length === 0 || length > MAX_FRAME_BYTES)
    throw malformed(`a frame of ${length} bytes; the limit is ${MAX_FRAME_BYTES}`);
  return LENGTH_BYTES + length;
}
