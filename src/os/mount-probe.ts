// Touches a mount from a helper process. A thread of ours that hung there would keep this process from ever ending.
import { spawn } from 'node:child_process';
import { type ErrnoCode, errnoNumber } from './errors.js';

const TIMEOUT_MS = 2000;
const DEAD_CODES: ErrnoCode[] = process.platform === 'darwin' ? ['ENXIO', 'ENOTCONN'] : ['ENOTCONN', 'ECONNABORTED'];

/** Whether the mount's server has gone. One that does not answer in time is hung, not dead. */
export async function isDeadMount(mountpoint: string, timeoutMs = TIMEOUT_MS): Promise<boolean> {
  // Unlike stat, statfs is never answered from a cache.
  const errno = await statfs(mountpoint, timeoutMs);
  return DEAD_CODES.some((code) => errnoNumber(code) === errno);
}

/** Resolves to the call's errno, 0 if it worked, or null on a timeout. */
function statfs(path: string, timeoutMs: number): Promise<number | null> {
  const script = `try { require('fs').statfsSync(process.argv[1]) } catch (error) { process.exitCode = -error.errno }`;
  return new Promise((resolve, reject) => {
    const helper = spawn(process.execPath, ['-e', script, '--', path], { stdio: 'ignore', cwd: '/' });
    const timer = setTimeout(() => {
      helper.kill('SIGKILL');
      resolve(null);
    }, timeoutMs);
    helper.unref();
    helper.on('error', reject);
    helper.on('close', (status) => {
      clearTimeout(timer);
      resolve(status);
    });
  });
}
