// Starts sdbc's own processes. This imports little, so that a command can call it before it has loaded the rest.
import { fork, type ChildProcess, type ForkOptions } from 'node:child_process';
import { existsSync } from 'node:fs';
import { ORIGINALS_VARIABLE, usersEnvironment } from '../os/environment.js';

/** Node spends half of its start-up on these certificates, and the one client that needs them reads them itself. */
const UNUSED_VARIABLE = 'NODE_EXTRA_CA_CERTS';
/** Node's four compiler threads would take the cores of a small machine from a new server and its callers. */
const NODE_OPTIONS = { supervisor: [], server: ['--v8-pool-size=1'] };

let spare: ChildProcess | undefined;

/** The CommonJS twin starts sooner. An earlier release, which may have been put back under a mount, has none. */
export function programOf(name: 'supervisor' | 'server'): URL {
  const twin = new URL(`./${name}-main.cjs`, import.meta.url);
  return existsSync(twin) ? twin : new URL(`./${name}-main.js`, import.meta.url);
}

export function forkOwn(name: 'supervisor' | 'server', options: ForkOptions): ChildProcess {
  const users = usersEnvironment();
  const changes = { ...options.env, [UNUSED_VARIABLE]: undefined };
  const originals = Object.keys(changes).map((variable) => [variable, users[variable]]);
  const env = { ...users, ...changes, [ORIGINALS_VARIABLE]: JSON.stringify(originals) };
  return fork(programOf(name), [], { cwd: '/', execArgv: NODE_OPTIONS[name], ...options, env });
}

function forkSupervisor(): ChildProcess {
  const supervisor = forkOwn('supervisor', {
    detached: true,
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
