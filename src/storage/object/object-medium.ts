// One version of an object, as a Medium: from the cache directory where that has it, and from the server otherwise.
import type { Medium, MediumLimits } from '../../hba/medium.js';
import { systemClock } from '../../os/clock.js';
import { codeOf, messageOf, SdbcError, toSdbcError } from '../../os/errors.js';
import { KIB, MIB } from '../../os/size.js';
import { FBA_BYTES, type Segments } from '../../scsi/block-device.js';
import { lengthOf, scatter, SegmentCursor } from '../../scsi/segments.js';
import type { Counters, Fetch } from '../cache-dir/chunk-store.js';
import { blame } from '../errors.js';
import { PAGE_BYTES } from '../loss.js';
import type { StorageOptions } from '../storage.js';
import { FetchAhead } from './fetch-ahead.js';
import { ObjectCache, type KnownObject } from './object-cache.js';
import type { RemoteObject } from './remote-object.js';

const HEAD_BYTES = 64 * KIB;
/** Formats keep their first tables here, and qemu would ask for one after another. */
const TABLES_END_BYTES = 512 * KIB;

export class ObjectMedium implements Medium {
  readonly sizeBytes: number;
  readonly readOnly = true;
  readonly limits: MediumLimits = {
    sectorBytes: FBA_BYTES,
    maxTransferBytes: 4 * MIB,
    maxSegments: 1024,
    maxZeroBytes: 0,
    maxConcurrent: 64,
  };
  /** A new object for each read that fails. */
  failure: SdbcError | undefined;
  onLost: (error: SdbcError) => void = () => {};
  /** Set once the object has changed. */
  loss: SdbcError | undefined;
  private stopping = new AbortController();
  private readonly exactly: Fetch = (offsetBytes, into) => this.fetchExactly(offsetBytes, into);
  private ahead: FetchAhead | undefined;
  private head: Buffer = Buffer.of();
  private hasFetched = false;

  private constructor(
    private readonly object: RemoteObject,
    readonly known: KnownObject,
    private readonly cache: ObjectCache | undefined,
    private readonly options: StorageOptions,
  ) {
    this.sizeBytes = known.sizeBytes;
  }

  static async open(object: RemoteObject, location: string, options: StorageOptions): Promise<ObjectMedium> {
    if (options.offline) {
      const cache = await ObjectCache.offline(object.identity, location, options);
      return new ObjectMedium(object, cache.known, cache, options);
    }
    const known = { ...(await object.look().catch(blame(location))), names: object.names };
    return new ObjectMedium(object, known, await ObjectCache.of(object.identity, known, options), options);
  }

  /** The image's first bytes. Every later read gets these, so a server cannot show one header to us and another to qemu. */
  async pinHead(): Promise<Buffer> {
    const head = Buffer.alloc(Math.min(HEAD_BYTES, this.sizeBytes));
    await this.read(0, [head]);
    return (this.head = head);
  }

  /** For a reader that asks for little at a time. */
  fetchAhead(): void {
    // All of it is kept, since the next mount may guess otherwise and would fetch it again.
    const fetch: Fetch = async (offsetBytes, into) => {
      await this.fetchExactly(offsetBytes, into);
      this.cache?.chunks.offer(offsetBytes, into);
    };
    this.ahead ??= new FetchAhead(fetch, this.sizeBytes, this.options.clock ?? systemClock);
    // A cache directory that had the head has the tables too.
    if (this.hasFetched) this.ahead.expect(this.head.length, TABLES_END_BYTES);
  }

  countIn(stats: Counters): void {
    this.cache?.countIn(stats);
  }

  tryRead(offsetBytes: number, data: Segments): boolean {
    if (this.loss || offsetBytes < this.head.length) return false;
    return (this.cache?.chunks ?? this.ahead)?.readNow(offsetBytes, data) ?? false;
  }

  /** Any range within the object. */
  async read(offsetBytes: number, data: Segments): Promise<void> {
    if (this.loss) throw this.loss;
    const cursor = new SegmentCursor(data);
    const pinned = this.head.subarray(offsetBytes);
    const pinnedBytes = scatter(pinned, cursor.take(pinned.length));
    if (pinnedBytes === lengthOf(data)) return;
    try {
      await this.readBlocks(offsetBytes + pinnedBytes, cursor.take(Infinity));
    } catch (error) {
      const { code, message } = toSdbcError(error);
      throw (this.failure = new SdbcError(code, message));
    }
  }

  write(): Promise<void> {
    return Promise.reject(new SdbcError('EROFS', 'the image is read-only'));
  }

  sync(): Promise<void> {
    return Promise.resolve();
  }

  cancel(): void {
    this.stopping.abort();
    this.stopping = new AbortController();
  }

  async close(): Promise<void> {
    this.stopping.abort();
    await Promise.all([this.object.close(), this.cache?.close()]);
  }

  /** The cache directory keeps only whole blocks. */
  private async readBlocks(offsetBytes: number, data: Segments): Promise<void> {
    const chunks = this.cache?.chunks;
    const fetch = this.ahead?.read ?? this.exactly;
    if (!chunks) return fetch(offsetBytes, data);
    const endBytes = offsetBytes + lengthOf(data);
    const beforeBytes = offsetBytes % PAGE_BYTES;
    const afterBytes = Math.min(this.sizeBytes, Math.ceil(endBytes / PAGE_BYTES) * PAGE_BYTES) - endBytes;
    const whole = [new Uint8Array(beforeBytes), ...data, new Uint8Array(afterBytes)].filter(({ length }) => length > 0);
    // What is dropped here would be missing offline.
    if (chunks.isBehind) await chunks.filled();
    await chunks.read(offsetBytes - beforeBytes, whole, fetch);
  }

  private async fetchExactly(offsetBytes: number, into: Segments): Promise<void> {
    if (this.options.offline) {
      throw new SdbcError(
        'EIO',
        `the cache directory lacks the bytes at ${offsetBytes}; prefetch them without --offline`,
      );
    }
    const { signal } = this.stopping;
    this.hasFetched = true;
    try {
      await this.object.read(this.known, offsetBytes, into, signal);
    } catch (error) {
      if (codeOf(error) === 'ESTALE' && !this.loss) this.onLost((this.loss = toSdbcError(error)));
      throw signal.aborted ? new SdbcError('ECANCELED', messageOf(error)) : error;
    }
  }
}
