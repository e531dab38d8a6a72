// What a command does to its own process before it starts any other.
import { basename, isAbsolute, resolve } from 'node:path';
import { FILE_VARIABLES } from '../os/environment.js';
import { withoutSecrets } from '../os/secrets.js';

/** Every user can read a command line. The title is written over it. */
export function hideSecretArguments(): void {
  const words = process.argv.slice(2);
  const shown = words.map(withoutSecrets);
  if (shown.some((word, at) => word !== words[at])) process.title = [basename(process.argv[1]), ...shown].join(' ');
}

/** A mount's processes leave the working directory. */
export function anchorFileVariables(): void {
  for (const name of FILE_VARIABLES) {
    const path = process.env[name];
    try {
      if (path && !isAbsolute(path) && !path.startsWith('~')) process.env[name] = resolve(path);
    } catch {
      // The working directory has gone, and the command is about to say so.
    }
  }
}
