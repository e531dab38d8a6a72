import { discardPreparedSupervisor, prepareSupervisor } from '../daemon/spawn.js';
import { codeOf, messageOf } from '../os/errors.js';
import { UsageError } from './command.js';
import { describeFailure } from './failures.js';
import { isAtLeast, manifest } from './manifest.js';
import { printError, printLine } from './output.js';
import { anchorFileVariables, hideSecretArguments } from './process-setup.js';
import { programs } from './programs.js';

interface ExitStatus {
  readonly failed: number;
  readonly usage: number;
}

/** Output that cannot be written never interrupts the work: a drain goes on when its reader has left. */
function guardOutput({ failed }: ExitStatus): void {
  process.stderr.on('error', () => {});
  process.stdout.on('error', (error) => {
    if (codeOf(error) === 'EPIPE' || process.exitCode) return;
    printError(`cannot write to standard output: ${messageOf(error)}`);
    process.exitCode = failed;
  });
}

/** Either would otherwise fail somewhere further on, without saying what to do. */
function checkSurroundings(): void {
  if (!isAtLeast(process.version, manifest.engines.node)) {
    throw new Error(`Node.js ${process.version} is too old; install version ${manifest.engines.node}`);
  }
  try {
    process.cwd();
  } catch {
    throw new Error('the current directory no longer exists; change to another');
  }
}

async function dispatch(args: readonly string[]): Promise<void> {
  const { parseCommandLine } = await import('./parse.js');
  const request = await parseCommandLine(args);
  if (request.kind === 'help') printLine(request.text);
  else if (request.kind === 'version') printLine(manifest.version);
  else await (await programs[request.name]()).run(request.invocation as never);
}

export function main(args: readonly string[]): Promise<void> {
  hideSecretArguments();
  anchorFileVariables();
  if (args[0] === 'mount' && !args.includes('--foreground') && !args.includes('-f')) prepareSupervisor();
  return runProgram(() => dispatch(args), { failed: 1, usage: 2 }).finally(discardPreparedSupervisor);
}

export async function runProgram(program: () => Promise<void>, exitStatus: ExitStatus): Promise<void> {
  guardOutput(exitStatus);
  // A program that waits for what can never come has not succeeded.
  const failUnfinished = (): void => void (process.exitCode = exitStatus.failed);
  process.once('beforeExit', failUnfinished);
  try {
    checkSurroundings();
    await program();
  } catch (error) {
    printError(describeFailure(error));
    process.exitCode = error instanceof UsageError ? exitStatus.usage : exitStatus.failed;
  } finally {
    process.off('beforeExit', failUnfinished);
  }
}
