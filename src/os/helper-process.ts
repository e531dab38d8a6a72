// Starts the small Node.js programs that work beside a server.
import { type ChildProcess, fork, type ForkOptions } from 'node:child_process';

/** `options.env` is added to this process's environment. */
export function startHelper(program: URL, options: ForkOptions): ChildProcess {
  return fork(program, [], { cwd: '/', execArgv: [], ...options, env: { ...process.env, ...options.env } });
}
