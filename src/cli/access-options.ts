import type { FileAccess } from '../fs/disk-file.js';
import { idOf } from '../os/accounts.js';
import { quote } from '../os/errors.js';
import { UsageError } from './command.js';

/** One more is -1, which stands for nobody at all. */
const MAX_ID = 2 ** 32 - 2;

export function fileAccess({ uid, gid, mode }: Record<keyof FileAccess, string | undefined>): FileAccess | undefined {
  if ((uid ?? gid ?? mode) === undefined) return undefined;
  return {
    uid: uid === undefined ? undefined : parseId(uid, '--uid', 'user'),
    gid: gid === undefined ? undefined : parseId(gid, '--gid', 'group'),
    mode: mode === undefined ? undefined : parseMode(mode),
  };
}

function parseId(text: string, option: string, kind: 'user' | 'group'): number {
  const word = text.trim();
  const id = /^\d+$/.test(word) ? Number(word) : idOf(kind, word);
  if (id !== undefined && id <= MAX_ID) return id;
  throw new UsageError(`${option} ${quote(text)} is no ${kind} here; give a ${kind}'s name, or 0 to ${MAX_ID}`);
}

function parseMode(text: string): number {
  const digits = /^(?:0o|0*)([0-7]{3})$/.exec(text.trim())?.[1];
  if (digits !== undefined) return parseInt(digits, 8);
  throw new UsageError(`--mode ${quote(text)} is not a mode; give three octal digits, like 640 or 0640`);
}
