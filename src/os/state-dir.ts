import { accessSync, constants, existsSync, lstatSync, mkdirSync } from 'node:fs';
import { homedir } from 'node:os';
import { dirname, isAbsolute, join } from 'node:path';

/** The platform's convention. A user without a writable home, as a service often is, gets a place in /var/tmp. */
export function defaultStateDir(platform = process.platform): string {
  // The XDG convention has an empty or relative value ignored.
  const stateHome = process.env.XDG_STATE_HOME ?? '';
  if (platform !== 'darwin' && isAbsolute(stateHome)) return join(stateHome, 'sdbc');
  const inHome = join(home(), platform === 'darwin' ? 'Library/Application Support' : '.local/state', 'sdbc');
  return canCreate(inHome) ? inHome : (ownTemporaryDirectory() ?? inHome);
}

function home(): string {
  try {
    return homedir() || '/';
  } catch {
    return '/';
  }
}

function canCreate(path: string): boolean {
  if (!existsSync(path)) return path !== dirname(path) && canCreate(dirname(path));
  try {
    accessSync(path, constants.W_OK | constants.X_OK);
    return true;
  } catch {
    return false;
  }
}

/** Anyone can make that name, so it counts only if it is this user's own. */
function ownTemporaryDirectory(): string | undefined {
  const uid = process.geteuid?.();
  const path = `/var/tmp/sdbc-${uid}`;
  try {
    if (!existsSync(path)) mkdirSync(path, 0o700);
    const stats = lstatSync(path);
    return stats.isDirectory() && stats.uid === uid ? path : undefined;
  } catch {
    return undefined;
  }
}
