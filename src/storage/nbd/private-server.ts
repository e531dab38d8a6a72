// A Medium as a read-only NBD export, for a qemu of our own.
import type { Socket } from 'node:net';
import type { Medium } from '../../hba/medium.js';
import { systemClock, waitAtMost } from '../../os/clock.js';
import { FBA_BYTES } from '../../scsi/block-device.js';
import { listenPrivately } from './private-socket.js';
import { Cmd, ExportFlag, readU64 } from './protocol.js';
import { readAnyRange, roundUp } from './widened-read.js';

const MAX_REQUESTS = 64;
const MAX_READ_BYTES = 32 * 2 ** 20;
/** No request is taken while those under way hold this much. */
const MAX_HELD_BYTES = 64 * 2 ** 20;
/** For a cluster, widened to whole sectors. */
const ROOM_BYTES = 72 * 1024;
const MAX_OPTION_BYTES = 8192;
const CANCEL_INTERVAL_MS = 100;
const CANCEL_ATTEMPTS = 20;

const GREETING = Buffer.from('NBDMAGICIHAVEOPT\0\x03', 'latin1');
const Magic = { OPTION_REPLY: 0x3e889045565a9n, REQUEST: 0x25609513, SIMPLE: 0x67446698, CHUNK: 0x668e33ef } as const;
const Opt = { ABORT: 2, INFO: 6, GO: 7, STRUCTURED_REPLY: 8, SET_META_CONTEXT: 10 } as const;
const Rep = { ACK: 1, INFO: 3, META_CONTEXT: 4, UNSUPPORTED: 2 ** 31 + 1 } as const;
const Info = { EXPORT: 0, BLOCK_SIZE: 3 } as const;
const Chunk = { DATA: 1, BLOCK_STATUS: 5, ERROR: 2 ** 15 + 1 } as const;
const Errno = { EIO: 5, EINVAL: 22 } as const;
const HAS_FLAGS = 1;
const LAST_CHUNK = 1;
const ZERO_HOLE = 3;
const ALLOCATION = { id: 1, name: 'base:allocation' } as const;

export interface PrivateServer {
  readonly socket: string;
  /** Hangs up, and cancels the calls under way. The medium stays open. */
  close(): Promise<void>;
}

interface Client {
  readonly socket: Socket;
  isStructured: boolean;
  hasAllocation: boolean;
}

/** Its size is rounded up to whole FBAs, with zeros. It keeps no process alive. */
export async function servePrivately(medium: Medium): Promise<PrivateServer> {
  const served = new Export(medium);
  const listener = await listenPrivately((socket) => void served.serve(socket));
  return {
    socket: listener.path,
    close() {
      listener.close();
      return served.close();
    },
  };
}

class Export {
  private readonly sizeBytes: number;
  private readonly sockets = new Set<Socket>();
  private readonly underWay = new Set<Promise<void>>();
  private heldBytes = 0;
  /** Used again, since V8 answers a flow of new buffers with full collections. */
  private readonly rooms: Buffer[] = [];

  constructor(private readonly medium: Medium) {
    this.sizeBytes = roundUp(medium.sizeBytes, FBA_BYTES);
  }

  async serve(socket: Socket): Promise<void> {
    const client = { socket, isStructured: false, hasAllocation: false };
    this.sockets.add(socket);
    socket.unref().on('error', () => {});
    socket.once('close', () => {
      this.sockets.delete(socket);
      // Reads that nobody waits for would take the room of the next client's.
      if (this.sockets.size === 0 && this.underWay.size > 0) this.medium.cancel?.();
    });
    try {
      const take = readerOf(socket);
      if (await this.negotiate(client, take)) await this.transmit(client, take);
    } catch {
      // It has hung up.
    }
    socket.destroy();
  }

  /** A read that cannot be stopped is left behind: it has only memory of ours. */
  async close(): Promise<void> {
    for (const socket of this.sockets) socket.destroy();
    for (let attempt = 0; this.underWay.size > 0 && attempt < CANCEL_ATTEMPTS; attempt++) {
      this.medium.cancel?.();
      await waitAtMost(systemClock, CANCEL_INTERVAL_MS, Promise.all(this.underWay));
    }
  }

  /** Whether commands follow. */
  private async negotiate(client: Client, take: Take): Promise<boolean> {
    client.socket.write(GREETING);
    await take(4);
    for (;;) {
      const header = await take(16);
      const [option, lengthBytes] = [header.readUInt32BE(8), header.readUInt32BE(12)];
      if (option === Opt.ABORT || lengthBytes > MAX_OPTION_BYTES) return false;
      const body = await take(lengthBytes);
      const reply = (type: number, ...parts: Buffer[]): void => {
        const data = Buffer.concat(parts);
        client.socket.write(Buffer.concat([u64(Magic.OPTION_REPLY), u32(option), u32(type), u32(data.length), data]));
      };
      if (option === Opt.STRUCTURED_REPLY) {
        client.isStructured = true;
      } else if (option === Opt.SET_META_CONTEXT) {
        client.hasAllocation =
          client.isStructured && this.medium.extent !== undefined && body.includes(ALLOCATION.name);
        if (client.hasAllocation) reply(Rep.META_CONTEXT, u32(ALLOCATION.id), Buffer.from(ALLOCATION.name));
      } else if (option === Opt.GO || option === Opt.INFO) {
        reply(Rep.INFO, u16(Info.EXPORT), u64(this.sizeBytes), u16(HAS_FLAGS | ExportFlag.READ_ONLY));
        reply(Rep.INFO, u16(Info.BLOCK_SIZE), u32(1), u32(4096), u32(MAX_READ_BYTES));
      } else {
        reply(Rep.UNSUPPORTED);
        continue;
      }
      reply(Rep.ACK);
      if (option === Opt.GO) return true;
    }
  }

  private async transmit(client: Client, take: Take): Promise<void> {
    const maxRequests = Math.min(MAX_REQUESTS, this.medium.limits.maxConcurrent);
    for (;;) {
      const request = await take(28);
      const type = request.readUInt16BE(6);
      if (request.readUInt32BE() !== Magic.REQUEST || type === Cmd.DISCONNECT || type === Cmd.WRITE) return;
      while (this.underWay.size >= maxRequests || this.heldBytes >= MAX_HELD_BYTES) await Promise.race(this.underWay);
      if (client.socket.destroyed) return;
      const heldBytes = type === Cmd.READ ? request.readUInt32BE(24) : 0;
      this.heldBytes += heldBytes;
      const answered = this.answer(client, request).then(() => {
        this.heldBytes -= heldBytes;
        this.underWay.delete(answered);
      });
      this.underWay.add(answered);
    }
  }

  /** Resolves when the socket has finished with the reply. */
  private async answer({ socket, isStructured, hasAllocation }: Client, request: Buffer): Promise<void> {
    const [type, offsetBytes, lengthBytes] = [request.readUInt16BE(6), readU64(request, 16), request.readUInt32BE(24)];
    const failure = (errno: number): Buffer[] =>
      isStructured ? [chunkHead(request, Chunk.ERROR, 6), u32(errno), u16(0)] : [simpleHead(request, errno)];
    const isWithin = lengthBytes > 0 && offsetBytes + lengthBytes <= this.sizeBytes;
    let room: Buffer | undefined;
    let reply: Buffer[];
    try {
      if (type === Cmd.READ && isWithin && lengthBytes <= MAX_READ_BYTES) {
        room = this.rooms.pop() ?? Buffer.allocUnsafeSlow(ROOM_BYTES);
        const data = await readAnyRange(this.medium, offsetBytes, lengthBytes, room);
        reply = isStructured
          ? [chunkHead(request, Chunk.DATA, 8 + lengthBytes), request.subarray(16, 24), data]
          : [simpleHead(request, 0), data];
      } else if (type === Cmd.BLOCK_STATUS && isWithin && hasAllocation) {
        const run = await this.run(offsetBytes);
        const extent = [u32(Math.min(run.lengthBytes, lengthBytes)), u32(run.mapped ? 0 : ZERO_HOLE)];
        reply = [chunkHead(request, Chunk.BLOCK_STATUS, 12), u32(ALLOCATION.id), ...extent];
      } else {
        reply = failure(Errno.EINVAL);
      }
    } catch {
      // A read that was given up may still write to it.
      room = undefined;
      reply = failure(Errno.EIO);
    }
    await send(socket, reply);
    if (room) this.rooms.push(room);
  }

  private async run(offsetBytes: number): Promise<{ mapped: boolean; lengthBytes: number }> {
    const { medium } = this;
    const { sectorBytes } = medium.limits;
    const fromBytes = offsetBytes - (offsetBytes % sectorBytes);
    const { mapped, lengthBytes } = await medium.extent!(fromBytes);
    const endBytes = fromBytes + lengthBytes;
    // A sector that is partly data is data.
    const holeEndBytes = endBytes >= medium.sizeBytes ? this.sizeBytes : endBytes - (endBytes % sectorBytes);
    if (!mapped && holeEndBytes > offsetBytes) return { mapped, lengthBytes: holeEndBytes - offsetBytes };
    return { mapped: true, lengthBytes: roundUp(Math.max(endBytes, offsetBytes + 1), sectorBytes) - offsetBytes };
  }
}

function simpleHead(request: Buffer, errno: number): Buffer {
  return Buffer.concat([u32(Magic.SIMPLE), u32(errno), request.subarray(8, 16)]);
}

/** Of a reply's only chunk. */
function chunkHead(request: Buffer, kind: number, lengthBytes: number): Buffer {
  const head = Buffer.allocUnsafe(20);
  head.writeUInt32BE(Magic.CHUNK, 0);
  head.writeUInt16BE(LAST_CHUNK, 4);
  head.writeUInt16BE(kind, 6);
  request.copy(head, 8, 8, 16);
  head.writeUInt32BE(lengthBytes, 16);
  return head;
}

/** The replies of one tick go out together, since waking the client costs more than the copy. */
function send(socket: Socket, parts: readonly Buffer[]): Promise<unknown> {
  if (socket.writableCorked === 0) {
    socket.cork();
    process.nextTick(() => socket.uncork());
  }
  for (let index = 0; index < parts.length - 1; index++) socket.write(parts[index]);
  return new Promise((resolve) => socket.write(parts[parts.length - 1], resolve));
}

/** Rejects once the client has hung up. */
type Take = (lengthBytes: number) => Promise<Buffer>;

function readerOf(socket: Socket): Take {
  const chunks = socket[Symbol.asyncIterator]() as AsyncIterator<Buffer, undefined>;
  let unread = Buffer.alloc(0);
  return async (lengthBytes) => {
    while (unread.length < lengthBytes) {
      const { value } = await chunks.next();
      if (!value) throw new Error('the client has hung up');
      unread = Buffer.concat([unread, value]);
    }
    const taken = unread.subarray(0, lengthBytes);
    unread = unread.subarray(lengthBytes);
    return taken;
  };
}

function u64(value: number | bigint): Buffer {
  const bytes = Buffer.allocUnsafe(8);
  bytes.writeBigUInt64BE(BigInt(value));
  return bytes;
}

const u32 = (value: number): Buffer => u64(value).subarray(4);
const u16 = (value: number): Buffer => u64(value).subarray(6);
