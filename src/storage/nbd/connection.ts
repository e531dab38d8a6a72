// One connection to an NBD server, from its handshake to its end, with any number of commands under way.
import { connect, type OnReadOpts, type Socket } from 'node:net';
import { codeOf, describeErrno, SdbcError, toSdbcError } from '../../os/errors.js';
import type { Segments } from '../../scsi/block-device.js';
import { NO_DATA } from '../../scsi/segments.js';
import { negotiate } from './handshake.js';
import { changesExport, Cmd, CmdFlag, encodeRequest, ExportFlag, serverError, SHUTTING_DOWN } from './protocol.js';
import { violation, type Command, type ExportFacts, type Run } from './protocol.js';
import { Exchange, ReplyParser } from './replies.js';
import { prepareTls, tlsFailure, type Encrypt } from './tls.js';
import type { NbdAddress } from './uri.js';

const RECEIVE_BYTES = 256 * 1024;
const HANDSHAKE_TIMEOUT_MS = 10_000;
const GOODBYE_TIMEOUT_MS = 2000;
const MAX_STATUS_BYTES = 2 ** 31;
const KEEPALIVE_MS = 10_000;
const FLUSH: Command = { type: Cmd.FLUSH, flags: 0, offsetBytes: 0, lengthBytes: 0 };

/** Each read is used up before the next, so all connections share this. */
let received: Buffer | undefined;

/** The command has no answer, and the socket has finished with its memory. */
export class ConnectionLost extends Error {}

class Call extends Exchange {
  /** The answer, and for a write the socket's use of its data: a server may answer early. */
  awaited = 1;

  constructor(
    command: Command,
    data: Segments,
    readonly resolve: (exchange: Exchange) => void,
    readonly reject: (error: Error) => void,
  ) {
    super(command, data);
  }
}

export class Connection {
  facts!: ExportFacts;
  isOpen = true;
  /** Called before the commands under way are rejected. */
  onLost: (() => void) | undefined;

  private socket: Socket;
  private readonly closed: Promise<void>;
  private failure: SdbcError | undefined;
  private greeting = Buffer.alloc(0);
  private onGreeting: (() => void) | undefined;
  private parser: ReplyParser<Call> | undefined;
  private readonly pending = new Map<number, Call>();
  private lastCookie = 0;
  private heardMs = 0;
  private isLeaving = false;
  /** Counts of the changes that were acknowledged without FUA, and of those that a flush has covered. */
  private acknowledged = 0;
  private flushed = 0;

  private constructor(makeSocket: (onread: OnReadOpts) => Socket) {
    const buffer = (received ??= Buffer.allocUnsafeSlow(RECEIVE_BYTES));
    const socket = (this.socket = makeSocket({ buffer, callback: (count) => this.receive(buffer, count) }));
    socket.on('error', (error) => (this.failure ??= socketFailure(error)));
    socket.on('end', () => this.socket.destroy());
    this.closed = new Promise<void>((resolve) => socket.on('close', () => resolve(this.end())));
  }

  static async open(
    { endpoint, exportName, tls }: NbdAddress,
    signal?: AbortSignal,
    reach = connectTo,
  ): Promise<Connection> {
    const encrypt = tls && (await prepareTls(endpoint, tls));
    const connection = new Connection((onread) => reach(endpoint, onread));
    await connection.shakeHands(exportName, encrypt, signal);
    // As with an open file, it is no reason for a process to go on. The driver's timer is, while a command waits.
    connection.socket.unref();
    return connection;
  }

  get hasUnflushedChanges(): boolean {
    return this.acknowledged > this.flushed;
  }

  offers(flag: number): boolean {
    return (this.facts.flags & flag) !== 0;
  }

  /** Where there is FUA but no flush, only FUA on every change lets a sync mean anything. */
  changeFlags(fua: boolean): number {
    return this.offers(ExportFlag.FUA) && (fua || !this.offers(ExportFlag.FLUSH)) ? CmdFlag.FUA : 0;
  }

  /** Whether it has long owed answers, and can be dropped without leaving a change that may yet land. */
  isStalledHarmlessly(silenceMs: number): boolean {
    const isStalled = this.pending.size > 0 && performance.now() - this.heardMs >= silenceMs;
    return isStalled && ![...this.pending.values()].some(({ command }) => changesExport(command));
  }

  run(command: Command, data: Segments = NO_DATA): Promise<Exchange> {
    return new Promise((resolve, reject) => {
      if (!this.isOpen) return reject(new ConnectionLost());
      if (this.isLeaving) return void this.closed.then(() => reject(new ConnectionLost()));
      const { socket } = this;
      const call = new Call(command, data, resolve, reject);
      if (this.pending.size === 0) this.heardMs = performance.now();
      this.pending.set(++this.lastCookie, call);
      // All that is sent in one tick goes out in one system call, straight from the callers' memory.
      if (socket.writableCorked === 0) {
        socket.cork();
        process.nextTick(() => socket.uncork());
      }
      socket.write(encodeRequest(command, this.lastCookie));
      if (command.type !== Cmd.WRITE) return;
      call.awaited++;
      for (let index = 0; index < data.length - 1; index++) socket.write(data[index]);
      socket.write(data[data.length - 1], () => this.settle(call));
    });
  }

  /** The first run of a range. Without block status, all is data. */
  async status(offsetBytes: number, lengthBytes: number): Promise<Run> {
    if (this.facts.allocationContext === undefined) return { mapped: true, lengthBytes };
    const range = { offsetBytes, lengthBytes: Math.min(lengthBytes, MAX_STATUS_BYTES) };
    return (await this.run({ type: Cmd.BLOCK_STATUS, flags: CmdFlag.ONE_EXTENT, ...range })).extent as Run;
  }

  /** A server that has no flush is taken to have no cache. */
  async flush(): Promise<void> {
    const covered = this.acknowledged;
    if (!this.isOpen) throw new ConnectionLost();
    if (this.offers(ExportFlag.FLUSH)) await this.run(FLUSH);
    this.flushed = Math.max(this.flushed, covered);
  }

  drop(failure?: SdbcError): void {
    this.failure ??= failure;
    this.socket.destroy();
  }

  /** Waits a little for the server to hang up too, since some take one client at a time. */
  async close(): Promise<void> {
    const timer = setTimeout(() => this.drop(), GOODBYE_TIMEOUT_MS);
    if (this.parser && this.socket.writable) this.socket.write(encodeRequest({ ...FLUSH, type: Cmd.DISCONNECT }, 0));
    this.socket.end();
    await this.closed;
    clearTimeout(timer);
  }

  private async shakeHands(exportName: string, encrypt?: Encrypt, signal?: AbortSignal): Promise<void> {
    const silence = `no handshake in ${HANDSHAKE_TIMEOUT_MS / 1000} s; check the address, and that it takes another client`;
    const giveUp = (): void => this.drop(new SdbcError('ETIMEDOUT', silence));
    const timer = setTimeout(giveUp, HANDSHAKE_TIMEOUT_MS);
    signal?.addEventListener('abort', giveUp);
    try {
      const wire = { take: (count: number) => this.take(count), send: (bytes: Buffer) => this.socket.write(bytes) };
      this.facts = await negotiate({ ...wire, startTls: encrypt && (() => this.startTls(encrypt)) }, exportName);
      this.parser = new ReplyParser(this.pending, this.facts.allocationContext, (call) => this.answered(call));
    } catch (error) {
      this.drop();
      throw error;
    } finally {
      clearTimeout(timer);
      signal?.removeEventListener('abort', giveUp);
    }
  }

  /** The plain socket stays beneath, and closes with this one. */
  private async startTls(encrypt: Encrypt): Promise<void> {
    // What has come in the clear must never pass for a part of what is encrypted.
    if (this.greeting.length > 0) throw violation('more than was asked for');
    await this.until(() => this.isOpen);
    const socket = (this.socket = encrypt(this.socket));
    let isSecure = false;
    socket.on('error', (error: Error) => this.drop('syscall' in error ? undefined : tlsFailure(error)));
    socket.on('end', () => socket.destroy());
    socket.once('secureConnect', () => {
      socket.on('data', (bytes: Buffer) => this.receive(bytes, bytes.length));
      isSecure = true;
      this.onGreeting?.();
    });
    await this.until(() => isSecure);
  }

  private async until(isReady: () => boolean): Promise<void> {
    while (!isReady()) {
      if (!this.isOpen) {
        const suspects = 'encrypted' in this.socket ? "the TLS credentials, the export's name" : "the export's name";
        throw this.failure ?? new SdbcError('ECONNRESET', `the server hung up; check ${suspects}, and its log`);
      }
      await new Promise<void>((resolve) => (this.onGreeting = resolve));
    }
  }

  private async take(lengthBytes: number): Promise<Buffer> {
    await this.until(() => this.greeting.length >= lengthBytes);
    const taken = this.greeting.subarray(0, lengthBytes);
    this.greeting = this.greeting.subarray(lengthBytes);
    return taken;
  }

  private receive(bytes: Buffer, lengthBytes: number): boolean {
    this.heardMs = performance.now();
    try {
      if (this.parser) {
        this.parser.push(bytes, lengthBytes);
      } else {
        if (this.greeting.length > RECEIVE_BYTES) throw violation('more than was asked for');
        this.greeting = Buffer.concat([this.greeting, bytes.subarray(0, lengthBytes)]);
        this.onGreeting?.();
      }
    } catch (error) {
      this.drop(toSdbcError(error));
    }
    return !this.socket.destroyed;
  }

  private answered(call: Call): void {
    const { command, errno } = call;
    if (errno === 0 && changesExport(command) && !(command.flags & CmdFlag.FUA)) this.acknowledged++;
    // Such a server waits for its clients to leave.
    this.isLeaving ||= errno === SHUTTING_DOWN;
    if (this.isLeaving && this.pending.size === 0) void this.close();
    this.settle(call);
  }

  private settle(call: Call): void {
    if (--call.awaited > 0) return;
    if (call.errno === 0) call.resolve(call);
    else if (call.errno === SHUTTING_DOWN) call.reject(new ConnectionLost());
    else call.reject(serverError(call.errno, call.words));
  }

  private end(): void {
    this.isOpen = false;
    this.onGreeting?.();
    this.onLost?.();
    for (const call of this.pending.values()) call.reject(new ConnectionLost());
    this.pending.clear();
  }
}

export function connectTo(endpoint: NbdAddress['endpoint'], onread: OnReadOpts): Socket {
  return connect({ ...endpoint, noDelay: true, keepAlive: true, keepAliveInitialDelay: KEEPALIVE_MS, onread });
}

export function socketFailure(error: NodeJS.ErrnoException): SdbcError {
  if (error.syscall === 'getaddrinfo') return new SdbcError('EHOSTUNREACH', 'the host is unknown; check its name');
  const code = codeOf(error);
  return new SdbcError(code, `${describeErrno(code)}; check the address, and that the server runs`, { cause: error });
}
