// The files that sdbc keeps on a local disk and that must be right after a power cut. A simulated disk can stand here.
import { constants, fstatSync } from 'node:fs';
import { mkdir, open, readdir, rm, type FileHandle } from 'node:fs/promises';
import { dirname } from 'node:path';
import { codeOf, SdbcError } from './errors.js';
import { PRIVATE_FILE } from './files.js';
import { fileError, syncFully } from './image-file.js';
import { tryLockFile } from './lock.js';

export interface LocalFile {
  /** Resolves to the number of bytes read, which falls short only at the end of the file. */
  read(offsetBytes: number, into: Uint8Array): Promise<number>;
  write(offsetBytes: number, data: Uint8Array): Promise<void>;
  /** After a failure, any write since the last sync that succeeded may be lost. */
  sync(): Promise<void>;
  /** False once it has been deleted. */
  isLinked(): boolean;
  /** False if another has the lock. It lasts until the file is closed. */
  tryLock(): boolean;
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

  sync(): Promise<void> {
    return syncFully(this.handle.fd).catch(rethrow);
  }

  isLinked(): boolean {
    return fstatSync(this.handle.fd).nlink > 0;
  }

  tryLock(): boolean {
    return tryLockFile(this.handle.fd);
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
  list: async (directory) => (await readdir(directory).catch(unlessMissing)) ?? [],
};
