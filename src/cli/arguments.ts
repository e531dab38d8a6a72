import { homedir } from 'node:os';
import { isAbsolute, join, resolve } from 'node:path';
import type { ImageArgument } from '../daemon/config.js';
import { parseImageArgument } from '../fs/image-argument.js';
import { messageOf } from '../os/errors.js';
import { UsageError } from './command.js';

export function imageOperand(text: string): ImageArgument {
  try {
    return parseImageArgument(text, process.cwd());
  } catch (error) {
    throw new UsageError(messageOf(error), { cause: error });
  }
}

export function stateDirectory(given: string | undefined, platform = process.platform): string {
  if (given !== undefined) return resolve(given);
  if (platform === 'darwin') return join(homedir(), 'Library', 'Application Support', 'sdbc');
  // The XDG convention has an empty or relative value ignored.
  const stateHome = process.env.XDG_STATE_HOME ?? '';
  return join(isAbsolute(stateHome) ? stateHome : join(homedir(), '.local', 'state'), 'sdbc');
}
