// Where write logs are, and how one comes into being and ends.
//
// A log is `logs/IDENTITY-LOCATION-RING-RANDOM.log` in the cache directory: the CRC-32 of the first two in hex, and the
// size of its ring in pages. It has a mark before it takes data, so that any later attach finds it or misses it. A log that
// cannot be removed gets a second mark, which says that it is void.
import { join } from 'node:path';
import { Entry } from '../../../cache/store/entry.js';
import { UnreadableStore } from '../../../cache/store/format.js';
import { loadCrypto } from '../../../os/crypto.js';
import { messageOf, quote, SdbcError } from '../../../os/errors.js';
import type { LocalFile, LocalFiles } from '../../../os/local-files.js';
import { boundOf } from '../../../storage/cache-dir/bound.js';
import type { ImageName } from '../../../storage/identity.js';
import type { CacheDirectory } from '../../options.js';
import { isNamedFor, Marks, nameFor, type Mark } from '../marks.js';
import { PAGE_BYTES, RING_AT, type Checkpoint } from './format.js';
import { readCheckpoint } from './scan.js';

const LOG_NAME = /^\w+-\w+-(\d+)-\w+\.log$/;
const MIN_RING_BYTES = 16 * PAGE_BYTES;
const MAX_RING_BYTES = 2 ** 30;

/** A log and its image. */
export type LogName = Mark;

export class LogPlaces {
  private readonly marks: Marks;
  private readonly voidMarks: Marks;

  constructor(
    private readonly files: LocalFiles,
    stateDir: string,
    private readonly cacheDir: CacheDirectory | undefined,
  ) {
    this.marks = new Marks(files, stateDir, 'log');
    this.voidMarks = new Marks(files, stateDir, 'void');
  }

  /** The logs with the image's identity or at its location; without an image, all. A marked one may be missing. */
  async find(image?: ImageName): Promise<LogName[]> {
    const marked = await this.marks.find(image);
    const logs = [...marked, ...(await this.unmarked(image, marked))];
    if (logs.length === 0) return logs;
    const voided = await this.voidMarks.find(image);
    for (const log of voided) await this.retire(log).catch(() => {});
    return logs.filter(({ path }) => !voided.some((log) => log.path === path));
  }

  /** Whether a living sdbc has it. */
  async isInUse({ path }: LogName): Promise<boolean> {
    const file = await this.files.open(path).catch(() => undefined);
    const isInUse = file?.tryLock() === false;
    await file?.close();
    return isInUse;
  }

  /** A new, locked file. It is no log until it has a durable checkpoint, and `mark` has been called. */
  async create(
    image: Omit<LogName, 'path'>,
    createdMs: number,
  ): Promise<{ name: LogName; file: LocalFile; checkpoint: Checkpoint }> {
    const ringBytes = await this.roomForRing();
    const id = loadCrypto().randomBytes(16);
    const path = join(this.directory, `${nameFor(image)}-${ringBytes / PAGE_BYTES}-${id.toString('hex', 0, 8)}.log`);
    const file = await this.files.create(path);
    file.tryLock();
    const checkpoint = {
      id,
      number: -1,
      ringBytes,
      tail: 0,
      synced: 0,
      tailLink: 0,
      createdMs,
      fingerprint: Buffer.of(),
    };
    return { name: { ...image, path }, file, checkpoint };
  }

  async mark(log: LogName): Promise<void> {
    await this.files.syncName(log.path);
    await this.marks.leave(log);
  }

  /** Resolves only when no later attach will replay the log. */
  async retire(log: LogName): Promise<void> {
    const voiding = await this.voidMarks.leave(log).then(() => undefined, messageOf);
    const removing = await this.remove(log.path).then(() => undefined, messageOf);
    if (voiding && removing) throw new SdbcError('EIO', `${quote(log.path)} cannot be removed: ${removing}`);
    try {
      await this.marks.remove(log);
      if (!removing) await this.voidMarks.remove(log);
    } catch {
      // At worst, the next attach misses the log and asks.
    }
  }

  private get directory(): string {
    return join(this.cacheDir?.path ?? '', 'logs');
  }

  private async remove(path: string): Promise<void> {
    await this.files.remove(path);
    await this.files.syncName(path).catch((error: SdbcError) => {
      if (error.code !== 'ENOENT') throw error;
    });
  }

  /** The logs of a directory share half of its bound, and each takes half of what the others leave. */
  private async roomForRing(): Promise<number> {
    const cacheDir = this.cacheDir as CacheDirectory;
    const names = await this.files.list(this.directory);
    const takenBytes = names.reduce((sum, name) => sum + Number(LOG_NAME.exec(name)?.[1] ?? 0) * PAGE_BYTES, 0);
    const boundBytes = cacheDir.sizeBytes ?? (await boundOf(cacheDir));
    const ringBytes = Math.min(MAX_RING_BYTES, (boundBytes / 2 - takenBytes) / 2);
    if (ringBytes < MIN_RING_BYTES) throw new SdbcError('ENOSPC', 'other logs take the room; raise --cache-dir-size');
    return ringBytes - (ringBytes % PAGE_BYTES);
  }

  /** Those whose mark is in another state directory, or has been lost. */
  private async unmarked(image: ImageName | undefined, marked: readonly LogName[]): Promise<LogName[]> {
    if (!this.cacheDir) return [];
    const logs: LogName[] = [];
    // A directory that fails costs only speed. If a log of ours is in it, its mark says so.
    for (const name of await this.files.list(this.directory).catch(() => [])) {
      const path = join(this.directory, name);
      if (!LOG_NAME.test(name) || !isNamedFor(name, image) || marked.some((log) => log.path === path)) continue;
      const log = await this.nameOf(path, image);
      if (log && (!image || log.identity === image.identity || log.location === image.location)) logs.push(log);
    }
    return logs;
  }

  private async nameOf(path: string, image: ImageName | undefined): Promise<LogName | undefined> {
    const file = await this.files.open(path);
    if (!file) return undefined;
    try {
      const { identity, location } = Entry.from((await readCheckpoint(file)).fingerprint).read();
      return { identity, location, path };
    } catch (error) {
      if (!(error instanceof UnreadableStore)) throw error;
      const isUnused = (await file.read(RING_AT, Buffer.alloc(1))) === 0;
      if (isUnused && image && file.tryLock()) await this.files.remove(path);
      if (isUnused) return undefined;
      if (!image) throw new SdbcError('EIO', `${quote(path)} ${error.message}; run sdbc recover on its image`);
      return { identity: image.identity, location: image.location, path };
    } finally {
      await file.close();
    }
  }
}
