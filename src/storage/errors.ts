// Why an image cannot be opened, in the user's terms.
import { constants } from 'node:fs';
import { access } from 'node:fs/promises';
import { codeOf, messageOf, quote, SdbcError } from '../os/errors.js';
import { fileError } from '../os/image-file.js';

/** Puts a failed system call in the user's terms. */
export async function explain(path: string, cause: unknown): Promise<SdbcError> {
  if (cause instanceof SdbcError && cause.message.includes(quote(path))) return cause;
  const { code, message } = fileError(cause);
  // NFS says ESTALE of what may pass; from us it means that the image is another.
  const ourCode = code === 'ESTALE' ? 'EIO' : code;
  const because = (text: string): SdbcError => new SdbcError(ourCode, `image ${quote(path)} ${text}`, { cause });
  if (code === 'ENOENT' || code === 'ENOTDIR') return because('does not exist: check the path, or use sdbc create');
  if (code === 'EBUSY') return because('is in use: unmount it, or stop the program that has it open');
  if (code === 'EACCES' || code === 'EPERM' || code === 'EROFS' || code === 'ETXTBSY') {
    const isReadable = await access(path, constants.R_OK).then(
      () => true,
      () => false,
    );
    return isReadable
      ? because(`cannot be written (${message}): use --read-only, or make it writable`)
      : because(`cannot be read (${message}): change its permissions, or run as a user who may read it`);
  }
  return because(`cannot be opened (${message}): check the path and its storage`);
}

/** For a `catch`: says which image a failure of its server is about. */
export function blame(path: string): (cause: unknown) => never {
  return (cause) => {
    throw new SdbcError(codeOf(cause), `image ${quote(path)} cannot be opened: ${messageOf(cause)}`, { cause });
  };
}
