import { closeSync, fsyncSync, ftruncateSync, openSync, unlinkSync } from 'node:fs';
import { codeOf, type ErrnoCode, messageOf, quote, SdbcError } from '../os/errors.js';
import type { Invocation } from './command.js';
import { parseSize, PIB } from './size.js';
import type { createOptions } from './table.js';

const IMAGE_SIZES = { minBytes: 1, maxBytes: PIB };

const EXPLANATIONS: Partial<Record<ErrnoCode, string>> = {
  EEXIST: 'it exists already; choose another name, or remove it first',
  EISDIR: 'it names a directory; give the name of a file',
  ENOENT: 'its directory does not exist; create that first',
  ENOTDIR: 'part of its path is not a directory; check the path',
  EACCES: 'permission denied; choose a directory that you can write to',
  EROFS: 'its filesystem is read-only; choose another directory',
  ENOSPC: 'its filesystem is full; free some space',
  EFBIG: 'a file cannot be that large there; choose a smaller size or another filesystem',
};

function createSparseFile(path: string, sizeBytes: number): void {
  const fd = openSync(path, 'wx');
  try {
    ftruncateSync(fd, sizeBytes);
    fsyncSync(fd);
  } catch (error) {
    unlinkSync(path);
    throw error;
  } finally {
    closeSync(fd);
  }
}

export function run({ operands: [path, size] }: Invocation<typeof createOptions>): void {
  const sizeBytes = parseSize(size, 'the size', IMAGE_SIZES);
  try {
    createSparseFile(path, sizeBytes);
  } catch (error) {
    const code = codeOf(error);
    throw new SdbcError(code, `cannot create ${quote(path)}: ${EXPLANATIONS[code] ?? messageOf(error)}`);
  }
}
