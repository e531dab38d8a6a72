import { closeSync, fsyncSync, ftruncateSync, openSync, realpathSync, rmSync } from 'node:fs';
import { codeOf, type ErrnoCode, messageOf, quote, SdbcError } from '../os/errors.js';
import { syncDirectoryOf } from '../os/files.js';
import { formatImage } from '../storage/qemu/create-image.js';
import { formatNamedBy } from '../storage/qemu/detect-format.js';
import type { ImageFormat } from '../storage/qemu/formats.js';
import { READ_ONLY_FORMATS } from '../storage/qemu/header-facts.js';
import { readPassphrases } from '../storage/qemu/key-file.js';
import { optionalPath } from './arguments.js';
import { type Invocation, UsageError } from './command.js';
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

function chooseFormat(path: string, chosen: ImageFormat | undefined, hasKey: boolean): ImageFormat {
  const named = formatNamedBy(path);
  const format = chosen ?? (named === 'raw' && hasKey ? 'luks' : named);
  if (format === undefined) {
    throw new UsageError(`${quote(path)} is named as an archive or a piece of an image; rename it, or give --format`);
  }
  if (READ_ONLY_FORMATS.includes(format)) {
    throw new UsageError(`qemu cannot make a ${format} image; choose another format, such as qcow2, or --format raw`);
  }
  if (format === 'luks' && !hasKey) throw new UsageError('a luks image needs a passphrase; give --key-file');
  if (hasKey && format !== 'luks' && format !== 'qcow2') {
    throw new UsageError(`a ${format} image cannot be encrypted; choose luks or qcow2, or leave --key-file out`);
  }
  return format;
}

/** A directory that cannot be read or synced is no reason to go without the image. */
function syncName(path: string): void {
  try {
    syncDirectoryOf(path);
  } catch (error) {
    if (codeOf(error) !== 'EACCES' && codeOf(error) !== 'EINVAL') throw error;
  }
}

/** The name is taken first, since qemu would overwrite a file that is there. */
async function createImage(path: string, format: ImageFormat, sizeBytes: number, passphrase?: string): Promise<void> {
  const fd = openSync(path, 'wx');
  try {
    if (format === 'raw') ftruncateSync(fd, sizeBytes);
    else await formatImage(realpathSync.native(path), format, sizeBytes, passphrase);
    fsyncSync(fd);
    syncName(path);
  } catch (error) {
    rmSync(path, { force: true });
    throw error;
  } finally {
    closeSync(fd);
  }
}

export async function run({ operands: [path, size], options }: Invocation<typeof createOptions>): Promise<void> {
  const sizeBytes = parseSize(size, 'the size', IMAGE_SIZES);
  const keyFile = optionalPath(options['key-file']);
  const format = chooseFormat(path, options.format, keyFile !== undefined);
  const [passphrase] = keyFile === undefined ? [] : await readPassphrases(keyFile);
  try {
    await createImage(path, format, sizeBytes, passphrase);
  } catch (error) {
    const code = codeOf(error);
    throw new SdbcError(code, `cannot create ${quote(path)}: ${EXPLANATIONS[code] ?? messageOf(error)}`);
  }
}
