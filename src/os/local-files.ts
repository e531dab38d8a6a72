// The files that sdbc keeps on a local disk and that must be right after a power cut. A simulated disk can stand here.
import { constants, fstatSync } from 'node:fs';
import { lstat, mkdir, open, readdir, rm, type FileHandle } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { codeOf, SdbcError } from './errors.js';
import { PRIVATE_FILE } from './files.js';
import { fileError, punchHole, readIfCached, syncFully } from './image-file.js';
import { tryLockFile } from './lock.js';

export interface LocalFile {
  /** Resolves to the number of bytes read, which falls short only at the end of the file. */
  read(offsetBytes: number, into: Uint8Array): Promise<number>;
  /** Fills `into` if that needs no waiting. */
  readNow(offsetBytes: number, into: Uint8Array): boolean;
  write(offsetBytes: number, data: Uint8Array): Promise<void>;
  /** Frees the space of whole pages. False where the filesystem cannot. */
  punch(offsetBytes: number, lengthBytes: number): Promise<boolean>;
  /** After a failure, any write since the last sync that succeeded may be lost. */
  sync(): Promise<void>;
  /** False once it has been deleted. */
  isLinked(): boolean;
  /** False if another has the lock, unless both share it. It lasts until the file is closed. */
  tryLock(isShared?: boolean): boolean;
  close(): Promise<void>;
}

export interface LocalFiles {
  /** Undefined if there is no such file. */
  open(path: string): Promise<LocalFile | undefined>;
  /** A new, private file, and any directory that it lacks. Its name lasts only after `syncName`. */
  create(path: string): Promise<LocalFile>;
  remove(path: string): Promise<void>;
  /** Makes the creation or removal of `path` durable. */
  syncName(path: string): Promise<void>;
  /** The same for every name in a directory, and for the removal of the directory itself. */
  syncNames(directory: string): Promise<void>;
  /** The space that a file takes: 0 if there is none. */
  allocatedBytes(path: string): Promise<number>;
  /** Nothing if there is no such directory. */
  list(directory: string): Promise<string[]>;
}

const { O_RDWR, O_CREAT, O_EXCL, O_NOFOLLOW, O_NONBLOCK } = constants;

function rethrow(error: unknown): never {
  throw fileError(error);
}

function unlessMissing(error: unknown): undefined {
  return ['ENOENT', 'ENOTDIR'].includes(codeOf(error)) ? undefined : rethrow(error);
}

class SystemFile implements LocalFile {
  private canReadNow = true;

  constructor(private readonly handle: FileHandle) {}

  async read(offsetBytes: number, into: Uint8Array): Promise<number> {
    let doneBytes = 0;
    while (doneBytes < into.length) {
      const rest = into.length - doneBytes;
      const { bytesRead } = await this.handle.read(into, doneBytes, rest, offsetBytes + doneBytes).catch(rethrow);
      if (bytesRead === 0) break;
      doneBytes += bytesRead;
    }
    return doneBytes;
  }

  async write(offsetBytes: number, data: Uint8Array): Promise<void> {
    for (let doneBytes = 0; doneBytes < data.length;) {
      const rest = data.length - doneBytes;
      doneBytes += (await this.handle.write(data, doneBytes, rest, offsetBytes + doneBytes).catch(rethrow))
        .bytesWritten;
    }
  }

  readNow(offsetBytes: number, into: Uint8Array): boolean {
    const outcome = this.canReadNow ? readIfCached(this.handle.fd, offsetBytes, [into]) : 'unsupported';
    this.canReadNow = outcome !== 'unsupported';
    return outcome === 'hit';
  }

  punch(offsetBytes: number, lengthBytes: number): Promise<boolean> {
    return punchHole(this.handle.fd, offsetBytes, lengthBytes);
  }

  sync(): Promise<void> {
    return syncFully(this.handle.fd).catch(rethrow);
  }

  isLinked(): boolean {
    return fstatSync(this.handle.fd).nlink > 0;
  }

  tryLock(isShared = false): boolean {
    return tryLockFile(this.handle.fd, isShared);
  }

  close(): Promise<void> {
    return this.handle.close().catch(rethrow);
  }
}

async function syncName(path: string): Promise<void> {
  const directory = await open(dirname(path), 'r').catch(rethrow);
  await directory
    .sync()
    .finally(() => directory.close())
    .catch(rethrow);
}

async function syncNames(directory: string): Promise<void> {
  try {
    await syncName(join(directory, 'any'));
  } catch (error) {
    if (codeOf(error) !== 'ENOENT' || directory === dirname(directory)) throw error;
    await syncNames(dirname(directory));
  }
}

export const systemFiles: LocalFiles = {
  async open(path) {
    const handle = await open(path, O_RDWR | O_NOFOLLOW | O_NONBLOCK).catch(unlessMissing);
    if (!handle) return undefined;
    // What another user could have written must never reach an image.
    const stats = await handle.stat();
    if (stats.isFile() && stats.uid === process.geteuid?.()) return new SystemFile(handle);
    await handle.close();
    throw new SdbcError('EACCES', 'it is not a file of this user');
  },

  async create(path) {
    const directory = dirname(path);
    const firstMade = await mkdir(directory, { recursive: true, mode: 0o700 }).catch(rethrow);
    for (let made = directory; firstMade && made.length >= firstMade.length; made = dirname(made)) await syncName(made);
    return new SystemFile(await open(path, O_RDWR | O_CREAT | O_EXCL, PRIVATE_FILE).catch(rethrow));
  },

  remove: (path) => rm(path, { force: true }).catch(unlessMissing),
  syncName,
  syncNames,
  allocatedBytes: async (path) => ((await lstat(path).catch(unlessMissing))?.blocks ?? 0) * 512,
  list: async (directory) => (await readdir(directory).catch(unlessMissing)) ?? [],
};
