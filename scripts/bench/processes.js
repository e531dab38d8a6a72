// Starts, watches and measures processes. Each gets a session of its own, so that Ctrl-C reaches only the benchmark,
// which then stops them in order.
import { spawn } from 'node:child_process';
import { readFileSync } from 'node:fs';

const TIMEOUT_MS = 120_000;
/** The unit of times in /proc, whatever the kernel's own tick. */
const TICKS_PER_SECOND = 100;

/** `ended` resolves to the output, or rejects with what the program complained of. */
export function start(program, args, { withErrors = false, ...options } = {}) {
  const child = spawn(program, args, { stdio: ['ignore', 'pipe', 'pipe'], detached: true, ...options });
  let [output, complaint] = ['', ''];
  child.stdout.on('data', (text) => (output += text));
  child.stderr.on('data', (text) => (complaint += text));
  child.ended = new Promise((resolve, reject) => {
    child.on('error', (error) => {
      if (error.code === 'ENOENT')
        reject(new Error(`${program} is missing; install it, or leave it out with --subjects`));
      else complaint += error.message;
    });
    child.on('close', (status, signal) => {
      if (status === 0) resolve(withErrors ? output + complaint : output);
      else
        reject(
          new Error(`${program} ended with ${status ?? signal}: ${(complaint || output).trim().split('\n').at(-1)}`),
        );
    });
  });
  // A server's failure is looked at only when somebody waits for it.
  child.ended.catch(() => {});
  return child;
}

export function run(program, args, options) {
  return start(program, args, { timeout: TIMEOUT_MS, killSignal: 'SIGKILL', ...options }).ended;
}

export async function terminate(child) {
  child.kill('SIGTERM');
  const impatience = setTimeout(() => child.kill('SIGKILL'), 10_000);
  await child.ended.catch(() => {});
  clearTimeout(impatience);
}

/** From the state on: the name before it may hold spaces. */
function statFields(pid) {
  const stat = readFileSync(`/proc/${pid}/stat`, 'utf8');
  return stat.slice(stat.lastIndexOf(')') + 2).split(' ');
}

export function parentOf(pid) {
  return Number(statFields(pid)[1]);
}

/** Those that their main threads have started, and so on, each once. */
export function withDescendants(pids) {
  const childrenOf = (pid) => readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8').match(/\d+/g) ?? [];
  return [...new Set(pids.flatMap((pid) => [pid, ...withDescendants(childrenOf(pid).map(Number))]))];
}

const sum = (values) => values.reduce((total, value) => total + Number(value), 0);

/** User and system time of all their threads. */
export function cpuSeconds(pids) {
  return sum(pids.flatMap((pid) => statFields(pid).slice(11, 13))) / TICKS_PER_SECOND;
}

/** `field` is VmRSS for the present figure, and VmHWM for the peak. */
export function residentMib(pids, field) {
  const pattern = new RegExp(`^${field}:\\s*(\\d+)`, 'm');
  return sum(pids.map((pid) => pattern.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1])) / 1024;
}
