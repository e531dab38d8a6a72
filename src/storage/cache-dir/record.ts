// Says which version of an image a cache directory holds.
import { join } from 'node:path';
import { sleep, type Clock } from '../../os/clock.js';
import { loadCrypto } from '../../os/crypto.js';
import { SdbcError } from '../../os/errors.js';
import type { LocalFile, LocalFiles } from '../../os/local-files.js';
import { chunksIn, encodeRecord, IntentMap, keyOf, readRecord, type RecordContent, recordName } from './format.js';

/** For a record that another mount is just making. */
const MAKING_MS = 50;

export interface Place {
  readonly files: LocalFiles;
  readonly clock: Clock;
  /** Of the cache directory. */
  readonly path: string;
  readonly sizeBytes?: number;
}

const pathOf = ({ path }: Place, name: string): string => join(chunksIn(path), recordName(keyOf(name)));

export class VersionRecord {
  readonly key: string;

  private constructor(
    readonly place: Place,
    private readonly file: LocalFile,
    /** As it was found or made. */
    readonly content: RecordContent,
    /** Whether the image may change through us. Then nobody else has this record. */
    readonly isWriter: boolean,
  ) {
    this.key = keyOf(content.name);
  }

  /** Needs nothing of the image. A writer finds none that others have open; a reader gets EBUSY beside a writer. */
  static async find(place: Place, name: string, isWriter: boolean): Promise<VersionRecord | undefined> {
    const file = await place.files.open(pathOf(place, name));
    if (!file) return undefined;
    try {
      if (file.tryLock(!isWriter)) {
        const content = (await readRecord(file)) ?? (await sleep(place.clock, MAKING_MS).then(() => readRecord(file)));
        if (content?.name === name) return new VersionRecord(place, file, content, isWriter);
      } else if (!isWriter) {
        throw new SdbcError('EBUSY', 'another mount is writing the image');
      }
    } catch (error) {
      await file.close();
      throw error;
    }
    await file.close();
    return undefined;
  }

  /** Takes the place of any other, whose users then stop. */
  static async make(place: Place, name: string, isWriter: boolean, version: Uint8Array): Promise<VersionRecord> {
    const path = pathOf(place, name);
    await place.files.remove(path);
    const file = await place.files.create(path);
    const content = { name, id: loadCrypto().randomBytes(8).toString('hex'), intent: new IntentMap(), version };
    const record = new VersionRecord(place, file, content, isWriter);
    try {
      if (!file.tryLock(!isWriter)) throw new SdbcError('EBUSY', 'another mount is using the image');
      await record.store(version, content.intent);
      await place.files.syncName(path);
    } catch (error) {
      await file.close();
      throw error;
    }
    return record;
  }

  /** Differs for each version. */
  get uniquePath(): string {
    return join(chunksIn(this.place.path), `${this.key}-${this.content.id}`);
  }

  /** False once it has been deleted, or another version has taken its place. */
  get isInForce(): boolean {
    return this.file.isLinked();
  }

  /** Durably. After a failure the stored one may be the old, the new or unreadable. */
  async store(version: Uint8Array, intent: IntentMap): Promise<void> {
    await this.file.write(0, encodeRecord({ ...this.content, version, intent }));
    await this.file.sync();
  }

  /** Durably. */
  async remove(): Promise<void> {
    const { files, path } = this.place;
    if (this.isInForce) await files.remove(pathOf(this.place, this.content.name));
    await files.syncNames(chunksIn(path));
  }

  close(): Promise<void> {
    return this.file.close();
  }
}
