import { resolve } from 'node:path';
import type { ImageArgument } from '../daemon/config.js';
import { parseImageArgument } from '../fs/image-argument.js';
import { messageOf } from '../os/errors.js';
import { defaultStateDir } from '../os/state-dir.js';
import { UsageError } from './command.js';

export function imageOperand(text: string): ImageArgument {
  try {
    return parseImageArgument(text, process.cwd());
  } catch (error) {
    throw new UsageError(messageOf(error), { cause: error });
  }
}

export function optionalPath(given: string | undefined): string | undefined {
  return given === undefined ? undefined : resolve(given);
}

export function stateDirectory(given: string | undefined, platform = process.platform): string {
  return optionalPath(given) ?? defaultStateDir(platform);
}
