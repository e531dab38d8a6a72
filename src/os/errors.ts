import { constants } from 'node:os';
import { getSystemErrorMap } from 'node:util';
import type { ErrnoCode } from './portable-types.js';
import { withoutSecrets } from './secrets.js';

export type { ErrnoCode };

/** An errno with a one-line message that names the cause and, where there is one, the cure. */
export class SdbcError extends Error {
  override readonly name = 'SdbcError';

  constructor(
    readonly code: ErrnoCode,
    message: string,
    options?: ErrorOptions,
  ) {
    super(message, options);
  }
}

/** The errno that an error carries; EIO for one that carries none. */
export function codeOf(error: unknown): ErrnoCode {
  const code = (error as { code?: unknown } | null | undefined)?.code;
  return typeof code === 'string' && Object.hasOwn(constants.errno, code) ? (code as ErrnoCode) : 'EIO';
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

export function toSdbcError(error: unknown): SdbcError {
  return error instanceof SdbcError ? error : new SdbcError(codeOf(error), messageOf(error), { cause: error });
}

/** This platform's number for an errno: Linux and macOS disagree on many. */
export function errnoNumber(code: ErrnoCode): number {
  return constants.errno[code];
}

export function errnoCode(errno: number): ErrnoCode {
  return (Object.keys(constants.errno) as ErrnoCode[]).find((code) => constants.errno[code] === errno) ?? 'EIO';
}

/** In words, such as "permission denied". */
export function describeErrno(code: ErrnoCode): string {
  return getSystemErrorMap().get(-errnoNumber(code))?.[1] ?? code;
}

/** Users' text as it appears in a message: quoted, on one line whatever it holds, and without a URL's secrets. */
export function quote(text: string): string {
  return JSON.stringify(withoutSecrets(text));
}

/** Users' text as a part of a command that a message suggests. */
export function shellWord(text: string): string {
  return /^[\w@%+:,./-]+$/.test(text) ? text : `'${text.replaceAll("'", `'\\''`)}'`;
}
