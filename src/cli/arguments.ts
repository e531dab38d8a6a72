import { homedir } from 'node:os';
import { resolve } from 'node:path';
import { parseImageArgument, type ImageArgument } from '../fs/image-argument.js';
import { defaultStateDir } from '../os/state-dir.js';
import { asUsage } from './command.js';

/** A shell leaves the tilde alone in `--option=~/x`, and most do in `NAME=~/x`. */
function expandTilde(path: string): string {
  return path.replace(/^~(?=\/|$)/, () => homedir());
}

export function imageOperand(text: string): ImageArgument {
  return asUsage(() => parseImageArgument(text.replace(/(?<=^[^/=]*=).*/s, expandTilde), process.cwd()));
}

export function optionalPath(given: string | undefined): string | undefined {
  return given === undefined ? undefined : resolve(expandTilde(given));
}

export function stateDirectory(given: string | undefined, platform = process.platform): string {
  return optionalPath(given) ?? defaultStateDir(platform);
}
