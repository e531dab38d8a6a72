import { spawn } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect } from 'vitest';

/** Every time limit is multiplied by this, for an emulated machine. */
export const SLOWNESS = Number(process.env.SDBC_TEST_SLOWNESS ?? 1);
const COMMAND_TIMEOUT_MS = 60_000;

/** Starts a command. `done` gives its status and output, and rejects at the timeout even if it cannot be killed. */
export function start([command, ...args], { timeoutMs = COMMAND_TIMEOUT_MS, ...options } = {}) {
  const child = spawn(command, args, options);
  const output = { stdout: '', stderr: '' };
  for (const name of Object.keys(output)) child[name].setEncoding('utf8').on('data', (text) => (output[name] += text));

  let timer;
  const done = new Promise((resolve, reject) => {
    timer = setTimeout(() => {
      child.kill('SIGKILL');
      reject(new Error(`timed out: ${[command, ...args].join(' ')}\n${output.stderr}`));
    }, timeoutMs * SLOWNESS);
    child.on('error', reject).on('close', (status, signal) => resolve({ status: status ?? signal, ...output }));
  }).finally(() => clearTimeout(timer));
  return { child, output, done };
}

/** Whether a condition comes true within the time. */
export async function comesTrue(condition, timeoutMs = 20_000) {
  const deadline = Date.now() + timeoutMs * SLOWNESS;
  while (!(await condition())) {
    if (Date.now() > deadline) return false;
    await sleep(10 * SLOWNESS);
  }
  return true;
}

export async function waitFor(what, condition) {
  if (!(await comesTrue(condition))) throw new Error(`timed out waiting for ${what}`);
}

/** The wait is short, as a process that waits for a hung mount ends only with that mount. */
export async function killAndWait(child) {
  if (child.kill('SIGKILL')) await comesTrue(() => !isRunning(child.pid), 1000);
}

/** A zombie does not count: a container's init may never reap it. */
export function isRunning(pid) {
  try {
    return !/^State:\s+[ZX]/m.test(readFileSync(`/proc/${pid}/status`, 'utf8'));
  } catch {
    return false;
  }
}

/** The stdout of a command that must have succeeded. */
export function outputOf({ status, stdout, stderr }) {
  expect(status, `${stderr}${stdout}`).toBe(0);
  return stdout;
}

/** Checks for a refusal as sdbc gives them: the status, and one line on stderr that holds every cause. */
export function expectRefusal({ status, stderr }, expectedStatus, ...causes) {
  expect(stderr).toMatch(/^sdbc: [^\n]+\n$/);
  for (const cause of causes) expect(stderr).toMatch(cause);
  expect(status, stderr).toBe(expectedStatus);
}
