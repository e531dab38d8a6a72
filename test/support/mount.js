import { readFileSync } from 'node:fs';
import { readFile, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { comesTrue, isRunning, waitFor } from './run.js';

/** The mountpoints below a directory, innermost first, in the mount namespace of a process. */
export function mountsUnder(directory, pid = 'self') {
  // Elsewhere, only tests that mount nothing are run.
  if (process.platform !== 'linux') return [];
  return readFileSync(`/proc/${pid}/mounts`, 'utf8')
    .split('\n')
    .filter(Boolean)
    .map((line) => line.split(' ')[1].replace(/\\([0-7]{3})/g, (_, octal) => String.fromCharCode(parseInt(octal, 8))))
    .filter((mountpoint) => mountpoint.startsWith(`${directory}/`))
    .reverse();
}

/** A mount that a test has made. Use it asynchronously only, so that the test's timeout can end a hang. */
export class Mount {
  static async at(path) {
    const { readStatus } = await import('../../dist/daemon/client.js');
    const { pid, supervisorPid, safeStore } = await readStatus(path);
    return Object.assign(new Mount(), { path, pid, supervisorPid, safeStore });
  }

  disk(name = 'disk.img') {
    return join(this.path, name);
  }

  control(name) {
    return join(this.path, '.sdctl', name);
  }

  async get(name) {
    return (await readFile(this.control(name), 'utf8')).trimEnd();
  }

  set(name, text) {
    return writeFile(this.control(name), text);
  }

  async stats(diskName) {
    return JSON.parse(await this.get(diskName === undefined ? 'stats' : `dev/${diskName}/stats`));
  }

  get runningPids() {
    return [this.supervisorPid, this.pid].filter(isRunning);
  }

  exited() {
    return waitFor('the server and its supervisor to exit', () => this.runningPids.length === 0);
  }

  /** The supervisor goes first, or it would start another server. */
  kill() {
    for (const pid of this.runningPids) process.kill(pid, 'SIGKILL');
    return this.exited();
  }

  async dispose() {
    if (isRunning(this.supervisorPid)) process.kill(this.supervisorPid, 'SIGTERM');
    if (!(await comesTrue(() => this.runningPids.length === 0, 10_000))) await this.kill();
    if (this.safeStore) await rm(this.safeStore, { force: true, recursive: true });
  }
}
