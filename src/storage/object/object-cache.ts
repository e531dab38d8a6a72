// An object's place in a cache directory. Its version is exact and its content never changes, so any number of mounts
// share it, and a crash needs no care.
//
// The record's version is JSON: `version` (1), `sizeBytes`, `tag`, and the `names` that tell its format.
import { systemClock, waitAtMost } from '../../os/clock.js';
import { codeOf, messageOf, quote, SdbcError } from '../../os/errors.js';
import { systemFiles } from '../../os/local-files.js';
import { ChunkStore, type Counters, type StoreUser } from '../cache-dir/chunk-store.js';
import { VersionRecord, type Place } from '../cache-dir/record.js';
import type { StorageOptions } from '../storage.js';
import type { ObjectVersion } from './remote-object.js';

const FORMAT_VERSION = 1;
const PATIENCE_MS = 5000;

export interface KnownObject extends ObjectVersion {
  readonly names: readonly string[];
}

export class ObjectCache {
  readonly chunks: ChunkStore;
  private readonly user: StoreUser & { stats: Counters };

  private constructor(
    private readonly record: VersionRecord,
    readonly known: KnownObject,
    { notice, offline }: StorageOptions,
  ) {
    let hasWarned = false;
    const warn = (reason: string): void => {
      if (!hasWarned) notice?.(`the cache directory ${quote(record.place.path)} is passed over: ${reason}`);
      hasWarned = true;
    };
    this.user = {
      stats: {
        cacheDirHits: 0,
        cacheDirMisses: 0,
        cacheDirReadBytes: 0,
        cacheDirWriteBytes: 0,
        cacheDirEvictedBytes: 0,
      },
      isOnlySource: offline,
      imageBytes: () => known.sizeBytes,
      mayFill: () => true,
      onTrouble: warn,
      onBroken: warn,
    };
    this.chunks = new ChunkStore(record, this.user);
  }

  /** Whichever version the directory has. */
  static async offline(identity: string, location: string, options: StorageOptions): Promise<ObjectCache> {
    const place = placeOf(options);
    if (!place) throw new SdbcError('EINVAL', '--offline works from a cache directory; give --cache-dir');
    const record = await VersionRecord.find(place, identity, false);
    const known = record && decode(record.content.version);
    if (known) return new ObjectCache(record, known, options).open();
    await record?.close();
    throw new SdbcError('ENOENT', `${quote(place.path)} has nothing of ${quote(location)}; mount it without --offline`);
  }

  /** Nothing without a directory, or if that fails. */
  static async of(identity: string, known: KnownObject, options: StorageOptions): Promise<ObjectCache | undefined> {
    const place = placeOf(options);
    if (!place) return undefined;
    const opening = recordFor(place, identity, known).then((record) => new ObjectCache(record, known, options).open());
    const outcome = await waitAtMost(place.clock, PATIENCE_MS, opening).catch(messageOf);
    if (outcome instanceof ObjectCache) return outcome;
    opening.then((late) => late.close()).catch(() => {});
    options.notice?.(`the cache directory ${quote(place.path)} is passed over: ${outcome ?? 'it is slow'}`);
    return undefined;
  }

  countIn(stats: Counters): void {
    this.user.stats = stats;
  }

  async close(): Promise<void> {
    const close = async (): Promise<void> => {
      await this.chunks.flush();
      await this.chunks.close(false).finally(() => this.record.close());
    };
    await waitAtMost(this.record.place.clock, PATIENCE_MS, close()).catch(() => {});
  }

  private async open(): Promise<this> {
    await this.chunks.open().catch(async (error) => {
      await this.record.close();
      throw error;
    });
    return this;
  }
}

function placeOf({ cacheDir, clock = systemClock }: StorageOptions): Place | undefined {
  return cacheDir && { ...cacheDir, files: systemFiles, clock };
}

async function recordFor(place: Place, identity: string, known: KnownObject, mayRetry = true): Promise<VersionRecord> {
  const record = await VersionRecord.find(place, identity, false);
  const cached = record && decode(record.content.version);
  if (record && cached?.tag === known.tag && cached.sizeBytes === known.sizeBytes) return record;
  await record?.close();
  const { sizeBytes, tag, names } = known;
  const version = Buffer.from(JSON.stringify({ version: FORMAT_VERSION, sizeBytes, tag, names }));
  return VersionRecord.make(place, identity, false, version).catch((error) => {
    // Another mount has just made it.
    if (mayRetry && codeOf(error) === 'EEXIST') return recordFor(place, identity, known, false);
    throw error;
  });
}

function decode(bytes: Uint8Array): KnownObject | undefined {
  try {
    const known = JSON.parse(Buffer.from(bytes).toString()) as KnownObject & { version: number };
    return known.version === FORMAT_VERSION ? known : undefined;
  } catch {
    return undefined;
  }
}
