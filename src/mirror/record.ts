// The generation record: one small file for each disk, which both nodes see. Version 1 is one line of JSON, padded
// with spaces to 511 bytes, so that rewriting it in place is one sector's write. `crc` is the CRC-32 of the JSON of
// the other keys, in the order below.
//
// Dirty data is tagged with the generation in which it was written, and is replayed only while the record still
// names that generation. An owner starts a new one before it acknowledges a write that some other copy lacks.
import { constants } from 'node:fs';
import { mkdir, open, type FileHandle } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { crc32 } from 'node:zlib';
import { loadCrypto } from '../os/crypto.js';
import { codeOf, describeErrno, quote, SdbcError } from '../os/errors.js';
import { syncFully } from '../os/image-file.js';
import { tryLockFarFile } from '../os/lock.js';
import type { StorageInfo } from '../storage/storage.js';

const RECORD_VERSION = 1;
const RECORD_BYTES = 512;
const SUFFIX = '.sdbc-generation';
const LOCK_PATIENCE_MS = 2000;
const LOCK_RETRY_MS = 5;

export interface GenerationRecord {
  /** Stands for the disk between the nodes. This and the next two are random, and never 0. */
  readonly id: number;
  readonly generation: number;
  /** Different for each attach, so that a fence counts only against the owner that it was aimed at. */
  readonly holdId: number;
  /** The node that has the disk attached, or had when it died. */
  readonly holder: string | null;
  /** The node that may have acknowledged writes of this generation that are not on the disk. */
  readonly dirtyAt: string | null;
}

export interface RecordFile {
  readonly path: string;
  /** False once its storage has proved to have no locks. */
  readonly hasLocks: boolean;
  read(): Promise<GenerationRecord | undefined>;
  /** Changes it atomically and durably, making the file if need be. If `change` throws, nothing changes. */
  update(change: (record: GenerationRecord | undefined) => GenerationRecord): Promise<GenerationRecord>;
}

export interface RecordPlaces {
  /** Chosen by the user, for disks that are not files. */
  readonly generationDir?: string;
  readonly stateDir: string;
}

/** Beside an image file. Other storage has no such place, and its record goes by a hash of its name. */
export function recordFileFor({ location, hasLocks }: StorageInfo, places: RecordPlaces): RecordFile {
  if (hasLocks) return new DiskRecordFile(location + SUFFIX);
  const name = loadCrypto().createHash('sha256').update(location).digest('hex').slice(0, 32);
  return new DiskRecordFile(join(places.generationDir ?? places.stateDir, name + SUFFIX));
}

/** Two machines with a record each would both take the disk for free, so there the place must be chosen. */
export function sharedRecordFileFor(info: StorageInfo, places: RecordPlaces, onOneMachine: boolean): RecordFile {
  if (info.hasLocks || onOneMachine || places.generationDir !== undefined) return recordFileFor(info, places);
  const cure = 'give --generation-dir a directory that both nodes see';
  throw new SdbcError('EINVAL', `${quote(info.location)} is not a file, so it has no place for its record; ${cure}`);
}

/** In the file, `holdId` is called `tenure`. */
type StoredRecord = Omit<GenerationRecord, 'holdId'> & { version: number; tenure: number; crc: number };

function stored({ id, generation, holdId, holder, dirtyAt }: GenerationRecord): StoredRecord {
  const fields = { version: RECORD_VERSION, id, generation, tenure: holdId, holder, dirtyAt };
  return { ...fields, crc: crc32(JSON.stringify(fields)) };
}

export function encodeRecord(record: GenerationRecord): Buffer {
  return Buffer.from(`${JSON.stringify(stored(record)).padEnd(RECORD_BYTES - 1)}\n`);
}

/** An empty file is no record: its maker has not written it yet. */
export function decodeRecord(bytes: Buffer, path: string): GenerationRecord | undefined {
  if (bytes.length === 0) return undefined;
  let parsed: StoredRecord | undefined;
  try {
    parsed = JSON.parse(bytes.toString()) as typeof parsed;
  } catch {
    // Reported below.
  }
  if (typeof parsed?.version === 'number' && parsed.version > RECORD_VERSION) {
    throw new SdbcError('EPROTO', `${quote(path)} has format version ${parsed.version}, which needs a newer sdbc`);
  }
  if (!parsed || parsed.crc !== stored({ ...parsed, holdId: parsed.tenure }).crc) {
    throw new SdbcError('EIO', `the generation record ${quote(path)} is damaged; stop both nodes, and delete it`);
  }
  const { id, generation, tenure: holdId, holder, dirtyAt } = parsed;
  return { id, generation, holdId, holder, dirtyAt };
}

/** Opened afresh each time, which is what makes a network filesystem show the other node's changes. */
class DiskRecordFile implements RecordFile {
  hasLocks = true;

  constructor(readonly path: string) {}

  async read(): Promise<GenerationRecord | undefined> {
    const handle = await open(this.path, 'r').catch((error) => {
      if (!['ENOENT', 'ENOTDIR', 'ENAMETOOLONG'].includes(codeOf(error))) throw this.explain('read', error);
    });
    if (!handle) return undefined;
    // A read beside the other node's write may be torn, and the second will not be.
    return this.readFrom(handle)
      .catch(() => sleep(LOCK_RETRY_MS).then(() => this.readFrom(handle)))
      .finally(() => handle.close());
  }

  async update(change: (record: GenerationRecord | undefined) => GenerationRecord): Promise<GenerationRecord> {
    let handle: FileHandle | undefined;
    try {
      await mkdir(dirname(this.path), { recursive: true, mode: 0o700 });
      handle = await open(this.path, constants.O_RDWR | constants.O_CREAT);
      await this.lock(handle);
      const before = await this.readFrom(handle);
      const after = change(before);
      if (after === before) return after;
      await handle.write(encodeRecord(after), 0, RECORD_BYTES, 0);
      await syncFully(handle.fd);
      if (!before) await syncDirectory(dirname(this.path));
      return after;
    } catch (error) {
      throw error instanceof SdbcError ? error : this.explain('write', error);
    } finally {
      await handle?.close();
    }
  }

  private async readFrom(handle: FileHandle): Promise<GenerationRecord | undefined> {
    const { buffer, bytesRead } = await handle.read(Buffer.alloc(RECORD_BYTES), 0, RECORD_BYTES, 0);
    return decodeRecord(buffer.subarray(0, bytesRead), this.path);
  }

  private async lock({ fd }: FileHandle): Promise<void> {
    for (let waitedMs = 0; waitedMs < LOCK_PATIENCE_MS; waitedMs += LOCK_RETRY_MS) {
      const outcome = await tryLockFarFile(fd);
      if (outcome === 'no locks') this.hasLocks = false;
      if (outcome !== 'busy') return;
      await sleep(LOCK_RETRY_MS);
    }
    throw new SdbcError('EAGAIN', `the generation record ${quote(this.path)} stays locked; check the other node`);
  }

  private explain(verb: string, cause: unknown): SdbcError {
    const code = codeOf(cause);
    const problem = `cannot ${verb} the generation record ${quote(this.path)} (${describeErrno(code)})`;
    return new SdbcError(code, `${problem}; both nodes must be able to write there`, { cause });
  }
}

async function syncDirectory(path: string): Promise<void> {
  const directory = await open(path, 'r');
  await directory.sync().finally(() => directory.close());
}
