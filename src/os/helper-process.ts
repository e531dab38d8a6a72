// Starts the small Node.js programs that work beside a server. They run from memory, so that a process keeps the helpers
// of its own version when the package is upgraded or removed under it.
import { type ChildProcess, fork, type ForkOptions } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { SdbcError } from './errors.js';

/** The text of each helper's bundle, by its path from here. scripts/bundle.js makes it. */
const BUNDLES = new URL('../helpers.json', import.meta.url);
const bundles = existsSync(BUNDLES) ? readFileSync(BUNDLES) : undefined;

function textOf(program: URL): string | undefined {
  const texts = JSON.parse(bundles?.toString() ?? '{}') as Record<string, string>;
  return Object.entries(texts).find(([path]) => new URL(path, BUNDLES).href === program.href)?.[1];
}

/** On Linux, a Node.js that has been removed can still be run through a process of it. */
function nodeProgram(): string {
  return process.platform === 'linux' && !existsSync(process.execPath) ? '/proc/self/exe' : process.execPath;
}

/** Out of descriptors, Node.js returns a child without its channel, and reports the error only later. */
function withChannel(helper: ChildProcess): ChildProcess {
  if ('send' in helper) return helper;
  (helper as ChildProcess).on('error', () => {});
  throw new SdbcError('EMFILE', 'a helper process cannot start: too many open files');
}

/** `options.env` is added to this process's environment. The helper's standard input is not the caller's to use. */
export function startHelper(program: URL, options: ForkOptions & { stdio: unknown[] }): ChildProcess {
  const { execArgv = [], stdio } = options;
  const common = { cwd: '/', execPath: nodeProgram(), ...options, execArgv, env: { ...process.env, ...options.env } };
  const text = textOf(program);
  if (text === undefined) return withChannel(fork(program, [], common));
  // The path is there for ps to show.
  const helper = fork('-', [fileURLToPath(program)], {
    ...common,
    execArgv: [...execArgv, '--input-type=module'],
    stdio: ['pipe', ...stdio.slice(1)] as ForkOptions['stdio'],
  });
  helper.stdin?.on('error', () => {}).end(text);
  return withChannel(helper);
}
