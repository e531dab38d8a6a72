import { spawn } from 'node:child_process';
import { quote, SdbcError } from '../os/errors.js';

const FENCE_TIMEOUT_MS = 60_000;

/** Runs the user's command, with no shell. Its errors go to the log. Resolves only if it exits with status 0. */
export function runFence(
  [program, ...args]: readonly string[],
  peer: string,
  cwd: string,
  environment: NodeJS.ProcessEnv,
): Promise<void> {
  return new Promise((resolve, reject) => {
    const failed = (how: string): void => reject(new SdbcError('EIO', `the fence command ${quote(program)} ${how}`));
    const env = { ...environment, SDBC_PEER: peer };
    const child = spawn(program, args, { cwd, env, stdio: ['ignore', 'ignore', 'inherit'] });
    const timer = setTimeout(() => child.kill('SIGKILL'), FENCE_TIMEOUT_MS);
    child.on('error', (error) => failed(`could not be run (${error.message})`));
    child.on('close', (status, signal) => {
      clearTimeout(timer);
      if (status === 0) resolve();
      else failed(signal ? `was ended by ${signal}` : `failed with status ${status}`);
    });
  });
}
