import { chmodSync, mkdirSync, mkdtempSync, realpathSync, truncateSync, writeFileSync } from 'node:fs';
import { rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { onTestFinished } from 'vitest';
import { Mount, mountsUnder } from './mount.js';
import { killAndWait, outputOf, start } from './run.js';

export const CHECKOUT = resolve(import.meta.dirname, '../..');
export const SCRATCH = realpathSync(tmpdir());

export function asUser(uid, gid = uid) {
  return ['setpriv', `--reuid=${uid}`, `--regid=${gid}`, '--clear-groups'];
}

export function requireRoot() {
  if (process.geteuid() !== 0) throw new Error('this test needs root; run scripts/test, which uses sudo');
}

/** A scratch directory with its own state directory. Commands run in it, and `dispose` undoes all that they did. */
export class Sandbox {
  dir = mkdtempSync(join(SCRATCH, 'sdbc-test-'));
  env = { ...process.env, LC_ALL: 'C', XDG_STATE_HOME: this.path('state') };
  /** Words put before every command. */
  prefix = [];
  #cleanUps = [];

  /** @param transport one of `transports`; the default transport without it */
  constructor({ node = process.execPath, mountOptions = [] } = {}) {
    chmodSync(this.dir, 0o755);
    this.command = [node, join(CHECKOUT, 'bin/sdbc.js')];
    this.mountOptions = mountOptions;
  }

  path(...names) {
    return resolve(this.dir, ...names);
  }

  /** Clean-ups run last first. */
  defer(cleanUp) {
    this.#cleanUps.unshift(cleanUp);
  }

  /** Starts a command that runs beside the test. */
  start(words, options) {
    const started = start([...this.prefix, ...words], { cwd: this.dir, env: this.env, ...options });
    started.done.catch(() => {});
    this.defer(() => killAndWait(started.child));
    return started;
  }

  run(words, options) {
    const { child, done } = this.start(words, options);
    child.stdin.end();
    return done;
  }

  /** The stdout of a shell script that must succeed. Pass users' text in `args`, as $1 and so on. */
  async sh(script, ...args) {
    return outputOf(await this.run(['sh', '-ec', script, 'sh', ...args]));
  }

  sdbc(...args) {
    return this.run([...this.command, ...args]);
  }

  /** Makes a file with the given bytes, or a sparse one of the given size. */
  image(name, content) {
    const path = this.path(name);
    writeFileSync(path, typeof content === 'number' ? '' : content);
    if (typeof content === 'number') truncateSync(path, content);
    return path;
  }

  async loopDevice(path, ...options) {
    const device = (await this.sh('losetup --find --show "$@"', ...options, path)).trim();
    let detached;
    const detach = () => (detached ??= this.sh('losetup --detach "$1"', device));
    this.defer(detach);
    return { device, detach };
  }

  /** Mounts a small filesystem, for a test to fill. */
  async tmpfs(name, size) {
    mkdirSync(this.path(name));
    await this.sh('mount -t tmpfs -o "size=$2" tmpfs "$1"', name, size);
  }

  mountCommand(...args) {
    return [...this.command, 'mount', ...this.mountOptions, ...args];
  }

  /** Takes charge of a mount that the test has made by other means. */
  async adopt(mountpoint = 'mnt') {
    const mount = await Mount.at(this.path(mountpoint));
    this.defer(() => mount.dispose());
    return mount;
  }

  /** Runs `sdbc mount` with these arguments, of which the last is the mountpoint. */
  async mount(...args) {
    requireRoot();
    outputOf(await this.run(this.mountCommand(...args)));
    return this.adopt(args.at(-1));
  }

  async unmount(mountpoint = 'mnt') {
    outputOf(await this.sdbc('unmount', mountpoint));
  }

  isMounted(mountpoint = 'mnt') {
    return mountsUnder(this.dir).includes(this.path(mountpoint));
  }

  async dispose() {
    const failures = [];
    for (const cleanUp of this.#cleanUps.splice(0)) {
      try {
        await cleanUp();
      } catch (error) {
        failures.push(error);
      }
    }
    for (const mountpoint of mountsUnder(this.dir)) await start(['umount', '-cfl', mountpoint]).done;
    await rm(this.dir, { recursive: true, force: true, maxRetries: 3 });
    if (failures.length > 0) throw failures[0];
  }
}

/** A sandbox that lasts as long as the running test. */
export function sandbox(transport) {
  const box = new Sandbox(transport);
  onTestFinished(() => box.dispose());
  return box;
}
