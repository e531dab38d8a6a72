// Starts sdbc's own processes. This imports nothing of ours, so that a command can call it before it has loaded the rest.
import { fork, type ChildProcess, type ForkOptions } from 'node:child_process';

/** Node spends half of its start-up on these certificates, and the link of a pair uses none. */
const UNUSED_VARIABLE = 'NODE_EXTRA_CA_CERTS';

let spare: ChildProcess | undefined;

export function forkOwn(name: 'supervisor' | 'server', options: ForkOptions): ChildProcess {
  const env = { ...process.env, ...options.env, [UNUSED_VARIABLE]: undefined };
  return fork(new URL(`./${name}-main.js`, import.meta.url), [], { cwd: '/', ...options, env });
}

function forkSupervisor(): ChildProcess {
  const supervisor = forkOwn('supervisor', {
    detached: true,
    execArgv: ['--max-semi-space-size=1'],
    stdio: ['ignore', 'ignore', 'ignore', 'ipc'],
  });
  return supervisor.on('error', () => {});
}

/** Lets a supervisor load while the command line is read. It does nothing until it is sent a configuration. */
export function prepareSupervisor(): void {
  spare = forkSupervisor();
}

export function discardPreparedSupervisor(): void {
  spare?.kill('SIGKILL');
  spare = undefined;
}

export function takeSupervisor(): ChildProcess {
  const supervisor = spare?.connected ? spare : forkSupervisor();
  spare = undefined;
  return supervisor;
}
