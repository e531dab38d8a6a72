import { homedir } from 'node:os';
import { isAbsolute, join } from 'node:path';

export function defaultStateDir(platform = process.platform): string {
  if (platform === 'darwin') return join(homedir(), 'Library', 'Application Support', 'sdbc');
  // The XDG convention has an empty or relative value ignored.
  const stateHome = process.env.XDG_STATE_HOME ?? '';
  return join(isAbsolute(stateHome) ? stateHome : join(homedir(), '.local', 'state'), 'sdbc');
}
