// Touches a mount from a helper process. A thread of ours that hung there would keep this process from ever ending.
import { spawn } from 'node:child_process';
import { type ErrnoCode, errnoNumber } from './errors.js';

const TIMEOUT_MS = 2000;
const START_TIMEOUT_MS = 30_000;
const AT_ONCE_MS = 100;
const DEAD_CODES: ErrnoCode[] = process.platform === 'darwin' ? ['ENXIO', 'ENOTCONN'] : ['ENOTCONN', 'ECONNABORTED'];

/** Whether the mount's server has gone. One that does not answer in time is hung, not dead. */
export async function isDeadMount(mountpoint: string, timeoutMs = TIMEOUT_MS): Promise<boolean> {
  if (await answersAtOnce(mountpoint)) return false;
  // Unlike stat, statfs is never answered from a cache.
  const errno = await statfs(mountpoint, timeoutMs);
  return DEAD_CODES.some((code) => errnoNumber(code) === errno);
}

/** Spares a mount that is well the start of a Node.js. Its failure says nothing, as the program tells no errno. */
function answersAtOnce(path: string): Promise<boolean> {
  if (process.platform !== 'linux') return Promise.resolve(false);
  return new Promise((resolve) => {
    // Not by the PATH, which may lead into the mount.
    const helper = spawn('/usr/bin/stat', ['-f', '--', path], { stdio: 'ignore', cwd: '/' });
    const finish = (isWell: boolean): void => {
      clearTimeout(timer);
      helper.kill('SIGKILL');
      resolve(isWell);
    };
    const timer = setTimeout(finish, AT_ONCE_MS, false);
    helper.on('error', () => finish(false)).on('exit', (status) => finish(status === 0));
    helper.unref();
  });
}

/** Resolves to the call's errno, 0 if it worked, or null on a timeout. */
function statfs(path: string, timeoutMs: number): Promise<number | null> {
  // The blank says that it has started: on a busy machine that may take longer than an answer is waited for.
  const script = `const fs = require('fs');
    fs.writeSync(1, ' ');
    try { fs.statfsSync(process.argv[1]) } catch (error) { process.exitCode = -error.errno }`;
  return new Promise((resolve, reject) => {
    const helper = spawn(process.execPath, ['-e', script, '--', path], {
      stdio: ['ignore', 'pipe', 'ignore'],
      cwd: '/',
    });
    const giveUp = (): void => {
      helper.kill('SIGKILL');
      helper.stdout.destroy();
      resolve(null);
    };
    let timer = setTimeout(giveUp, START_TIMEOUT_MS);
    helper.stdout?.once('data', () => {
      clearTimeout(timer);
      timer = setTimeout(giveUp, timeoutMs);
    });
    helper.unref();
    helper.on('error', (error) => {
      clearTimeout(timer);
      reject(error);
    });
    helper.on('close', (status) => {
      clearTimeout(timer);
      resolve(status);
    });
  });
}
