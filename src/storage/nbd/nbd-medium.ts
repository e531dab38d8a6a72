// An NBD export as a Medium that outlasts its connections.
//
// - A command that a lost connection left unanswered is sent again on the next.
// - If changes were acknowledged but not flushed there, the next sync or FUA write fails.
// - A new connection is used only once the guard has found on it what should be there. If not, the export is lost.
// - A connection with an unanswered change is never given up from this side: the server could still apply that change
//   over a newer one. The call stays under way instead, and so the driver keeps other writes off its range.
import { setTimeout as sleep } from 'node:timers/promises';
import { Backoff } from '../../os/backoff.js';
import { codeOf, SdbcError } from '../../os/errors.js';
import { FBA_BYTES, type Segments } from '../../scsi/block-device.js';
import { isSectorSize } from '../../scsi/capabilities.js';
import { lengthOf } from '../../scsi/segments.js';
import type { Medium, MediumLimits } from '../../hba/medium.js';
import { ImageLost, Loss, PAGE_BYTES } from '../loss.js';
import type { ImageGuard } from '../storage.js';
import { ConnectionLost, type Connection } from './connection.js';
import { Cmd, CmdFlag, ExportFlag, type ExportFacts, type Run } from './protocol.js';
import { Zeroing } from './zeroing.js';

const MIN_BACKOFF_MS = 20;
const MAX_BACKOFF_MS = 2000;
const STALL_MS = 1000;

/** Where connections come from. */
export interface Dialer {
  /** Called again only after the last connection has ended. ESTALE says that something else is there now. */
  dial(signal: AbortSignal): Promise<Connection>;
  close?(): Promise<void>;
}

export class NbdMedium implements Medium {
  readonly sizeBytes: number;
  readonly readOnly: boolean;
  readonly limits: MediumLimits;
  /**
   * Asks for each read in one chunk, holes and all. Otherwise qemu-nbd fetches and inflates its clusters one after
   * another, and answers a failure by hanging up.
   */
  readsWhole = false;

  private connection: Connection | undefined;
  /** One that the guard is still looking at. */
  private candidate: Connection | undefined;
  private loss: ImageLost | undefined;
  private zeroing!: Zeroing;
  private waiters: { resolve(connection: Connection): void; reject(error: Error): void }[] = [];
  private reconnecting: Promise<void> | undefined;
  private readonly backoff = new Backoff(MIN_BACKOFF_MS, MAX_BACKOFF_MS);
  private mayHaveLostWrites = false;
  private cancels = 0;

  private constructor(
    private readonly dialer: Dialer,
    private readonly closing: AbortController,
    private readonly guard: ImageGuard | undefined,
    first: Connection,
  ) {
    this.sizeBytes = first.facts.sizeBytes;
    this.readOnly = first.offers(ExportFlag.READ_ONLY);
    this.limits = limitsOf(first.facts);
    this.adopt(first);
  }

  static async open(dialer: Dialer, guard?: ImageGuard): Promise<NbdMedium> {
    const closing = new AbortController();
    let first: Connection | undefined;
    try {
      first = await dialer.dial(closing.signal);
      return new NbdMedium(dialer, closing, guard, first);
    } catch (error) {
      await first?.close();
      await dialer.close?.();
      throw error;
    }
  }

  async read(offsetBytes: number, data: Segments): Promise<void> {
    const command = { type: Cmd.READ, offsetBytes, lengthBytes: lengthOf(data) };
    await this.persist(async (connection) => {
      const isWhole = this.readsWhole && connection.offers(ExportFlag.ONE_CHUNK);
      try {
        await connection.run({ ...command, flags: isWhole ? CmdFlag.ONE_CHUNK : 0 }, data);
      } catch (error) {
        this.readsWhole ||= error instanceof ConnectionLost;
        if (!isWhole || codeOf(error) !== 'EOVERFLOW') throw error;
        await connection.run({ ...command, flags: 0 }, data);
      }
    });
  }

  write(offsetBytes: number, data: Segments, fua: boolean): Promise<void> {
    return this.persist(async (connection) => {
      if (fua) this.reportLoss();
      const flags = connection.changeFlags(fua);
      await connection.run({ type: Cmd.WRITE, flags, offsetBytes, lengthBytes: lengthOf(data) }, data);
      if (fua && flags === 0) await connection.flush();
    });
  }

  sync(): Promise<void> {
    return this.persist((connection) => {
      this.reportLoss();
      return connection.flush();
    });
  }

  zero(offsetBytes: number, lengthBytes: number): Promise<void> {
    return this.persist(() => this.zeroing.zero(offsetBytes, offsetBytes + lengthBytes));
  }

  extent(offsetBytes: number): Promise<Run> {
    return this.persist((connection) => connection.status(offsetBytes, this.sizeBytes - offsetBytes));
  }

  cancel(): void {
    this.cancels++;
    this.rejectWaiters(cancelled());
    const connection = this.connection ?? this.candidate;
    if (connection?.isStalledHarmlessly(STALL_MS)) connection.drop();
  }

  async close(): Promise<void> {
    this.closing.abort();
    this.candidate?.drop();
    await this.reconnecting;
    await this.connection?.close();
    await this.dialer.close?.();
  }

  /** Makes the attempt on one connection after another, until it has an answer or is cancelled. */
  private async persist<Result>(attempt: (connection: Connection) => Promise<Result>): Promise<Result> {
    for (const cancels = this.cancels; cancels === this.cancels;) {
      if (this.loss) throw this.loss;
      const connection =
        this.connection ?? (await new Promise<Connection>((resolve, reject) => this.waiters.push({ resolve, reject })));
      try {
        return await attempt(connection);
      } catch (error) {
        if (!(error instanceof ConnectionLost)) throw error;
      }
    }
    throw cancelled();
  }

  private reportLoss(): void {
    if (!this.mayHaveLostWrites) return;
    this.mayHaveLostWrites = false;
    throw new SdbcError('EIO', 'the NBD connection was lost with writes that the server had not flushed');
  }

  private adopt(connection: Connection): void {
    const sinceMs = performance.now();
    this.connection = connection;
    this.zeroing = new Zeroing(connection, this.limits);
    connection.onLost = () => {
      this.connection = undefined;
      this.mayHaveLostWrites ||= connection.hasUnflushedChanges;
      // A server that keeps hanging up is given ever more time, as one that is away.
      if (performance.now() - sinceMs > MAX_BACKOFF_MS) this.backoff.reset();
      this.reconnecting = this.reconnect();
    };
    if (!connection.isOpen) return connection.onLost();
    for (const waiter of this.waiters.splice(0)) waiter.resolve(connection);
  }

  private async reconnect(): Promise<void> {
    const { signal } = this.closing;
    while (!signal.aborted && !this.loss) {
      try {
        await sleep(this.backoff.next(), undefined, { signal, ref: false });
        const connection = (this.candidate = await this.dialer.dial(signal));
        signal.throwIfAborted();
        await this.expectSameExport(connection);
        this.candidate = undefined;
        return this.adopt(connection);
      } catch (error) {
        if (error instanceof ImageLost) this.guard?.lost((this.loss = error));
        if (error instanceof SdbcError && error.code === 'ESTALE') this.rejectWaiters(error);
        await this.candidate?.close();
        this.candidate = undefined;
      }
    }
  }

  private async expectSameExport(connection: Connection): Promise<void> {
    const change = this.changeIn(connection);
    if (change) {
      throw new SdbcError('ESTALE', `the export has come back ${change}; serve it as it was, or attach it anew`);
    }
    const isChanged = await this.guard?.changeSeenBy((block, into) => this.readBlock(connection, block, into));
    if (isChanged) throw new ImageLost(Loss.FORGETFUL);
  }

  /** A sector may be larger than a block, and the last block may be partial. */
  private async readBlock(connection: Connection, block: number, into: Uint8Array): Promise<void> {
    const unitBytes = Math.max(PAGE_BYTES, this.limits.sectorBytes);
    const skippedBytes = (block * PAGE_BYTES) % unitBytes;
    const offsetBytes = block * PAGE_BYTES - skippedBytes;
    const data = Buffer.alloc(Math.min(unitBytes, this.sizeBytes - offsetBytes));
    for (let at = 0; at < data.length; at += this.limits.maxTransferBytes) {
      const part = data.subarray(at, at + this.limits.maxTransferBytes);
      await connection.run({ type: Cmd.READ, flags: 0, offsetBytes: offsetBytes + at, lengthBytes: part.length }, [
        part,
      ]);
    }
    data.copy(into, 0, skippedBytes);
  }

  private changeIn(connection: Connection): string | undefined {
    const { sizeBytes, minBlockBytes, maxPayloadBytes } = connection.facts;
    if (sizeBytes !== this.sizeBytes) return `with a size of ${sizeBytes} bytes, not ${this.sizeBytes}`;
    if (connection.offers(ExportFlag.READ_ONLY) && !this.readOnly) return 'read-only';
    const isStricter = minBlockBytes > this.limits.sectorBytes || maxPayloadBytes < this.limits.maxTransferBytes;
    return isStricter ? 'with stricter block sizes' : undefined;
  }

  private rejectWaiters(error: Error): void {
    for (const waiter of this.waiters.splice(0)) waiter.reject(error);
  }
}

function limitsOf({ sizeBytes, minBlockBytes, maxPayloadBytes }: ExportFacts): MediumLimits {
  const sectorBytes = Math.max(FBA_BYTES, minBlockBytes);
  if (!isSectorSize(sectorBytes) || sectorBytes % minBlockBytes !== 0 || maxPayloadBytes < sectorBytes) {
    const sizes = `${minBlockBytes} to ${maxPayloadBytes} bytes`;
    throw new SdbcError('EINVAL', `its block sizes of ${sizes} fit no sector; change them at the server`);
  }
  if (sizeBytes % minBlockBytes !== 0) {
    const what = `its size of ${sizeBytes} bytes is no multiple of its least block of ${minBlockBytes}`;
    throw new SdbcError('EINVAL', `${what}, so its end is out of reach; round the size at the server`);
  }
  const atMost = (limitBytes: number): number =>
    Math.floor(Math.min(limitBytes, maxPayloadBytes) / sectorBytes) * sectorBytes;
  return {
    sectorBytes,
    maxTransferBytes: atMost(4 * 2 ** 20),
    maxSegments: 1024,
    // Some servers hold zeroing to the payload's limit too, and some really write the zeros.
    maxZeroBytes: atMost(2 ** 28),
    maxConcurrent: 128,
  };
}

function cancelled(): SdbcError {
  return new SdbcError('ECANCELED', 'the command was cancelled');
}
