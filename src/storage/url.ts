import { fileURLToPath } from 'node:url';
import { messageOf, quote, SdbcError } from '../os/errors.js';
import type { UrlLike } from '../os/portable-types.js';
import { isRemote, kindOf } from './kinds.js';
import type { Address } from './storage.js';

export function isUrl(value: unknown): value is UrlLike {
  const { href, protocol } = (value ?? {}) as Partial<UrlLike>;
  return typeof href === 'string' && typeof protocol === 'string';
}

/** Of an image as a program names it. */
export function addressOf(image: string | UrlLike): Address {
  const text = isUrl(image) ? textOf(image) : image;
  if (typeof text !== 'string' || text === '') {
    throw new SdbcError(
      'EINVAL',
      'an image is a path, an address or a URL, and a disk of your own is { name, connect }',
    );
  }
  return kindOf(text).parse(text, process.cwd());
}

function textOf({ href, protocol }: UrlLike): string {
  // A key is taken letter for letter, so an escape that the URL has added would name another object.
  if (protocol === 's3:' && href.includes('%')) {
    throw new SdbcError(
      'EINVAL',
      `${quote(href)} has escapes, which a key does not take; give the address as a string`,
    );
  }
  if (protocol !== 'file:') {
    if (isRemote(href)) return href;
    throw new SdbcError(
      'EINVAL',
      `sdbc opens no ${quote(protocol)} URL; give a file:, nbd:, http:, https: or s3: URL, or a path`,
    );
  }
  // Dropping it would open another file than was meant.
  if (/[?#]/.test(href)) {
    throw new SdbcError('EINVAL', `${quote(href)} has a query or a fragment; make the URL with pathToFileURL`);
  }
  try {
    return fileURLToPath(href);
  } catch (error) {
    throw new SdbcError('EINVAL', `${quote(href)} is no path of this machine: ${messageOf(error)}`);
  }
}
