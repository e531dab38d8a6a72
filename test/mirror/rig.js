// What the tests of a pair share: two nodes over the images of one sandbox.
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { createServer } from 'node:net';
import { expect } from 'vitest';
import { expectErrno, MIB, noise, readAt } from '../support/bytes.js';
import { comesTrue, outputOf, waitFor } from '../support/run.js';
import { sandbox } from '../support/sandbox.js';
import { OLD } from '../crash/rig.js';

export const KEY = 'the key that both nodes have';
export const HOST = '127.0.0.1';

export async function freePorts(count) {
  const servers = Array.from({ length: count }, () => createServer());
  await Promise.all(servers.map((server) => new Promise((resolve) => server.listen(0, HOST, resolve))));
  const ports = servers.map((server) => server.address().port);
  await Promise.all(servers.map((server) => new Promise((resolve) => server.close(resolve))));
  return ports;
}

class Node {
  /** Words put before its commands. */
  prefix = [];

  constructor(box, name, home, port, peerPort) {
    Object.assign(this, { box, name, home, port, listen: `${HOST}:${port}`, peer: `${HOST}:${peerPort}` });
  }

  sdbc(...args) {
    return this.box.run([...this.prefix, ...this.box.command, ...args], { env: { ...this.box.env, ...this.home } });
  }

  /** `options` are those that differ from the usual, without their dashes. */
  tryStart(options = {}, images = ['disk.img']) {
    const usual = { listen: this.listen, peer: this.peer, 'peer-key-file': 'key', 'cache-size': '8M' };
    const words = Object.entries({ ...usual, 'log-file': `${this.name}.log`, ...options });
    return this.sdbc('mount', '--faults', ...words.map(([key, value]) => `--${key}=${value}`), ...images, this.name);
  }

  async start(options, images) {
    outputOf(await this.tryStart(options, images));
    this.mount = await this.box.adopt(this.name);
  }

  async stop() {
    outputOf(await this.sdbc('unmount', this.name));
  }

  /** Leaves its safe store. */
  async kill() {
    await this.mount.kill();
    await this.box.sh('umount -cl "$1"', this.name);
  }

  /** As when its machine is lost. */
  async die() {
    await this.kill();
    rmSync(this.mount.safeStore, { force: true });
  }

  /** Stops its server until the function that this returns is called. */
  freeze() {
    const { mount } = this;
    const thaw = () => mount.runningPids.includes(mount.pid) && process.kill(mount.pid, 'SIGCONT');
    process.kill(mount.pid, 'SIGSTOP');
    this.box.defer(thaw);
    return thaw;
  }

  disk(name) {
    return this.mount.disk(name);
  }

  get log() {
    return readFileSync(this.box.path(`${this.name}.log`), 'utf8');
  }

  async logs(pattern) {
    await comesTrue(() => pattern.test(this.log));
    expect(this.log).toMatch(pattern);
  }

  async shows(file, value) {
    let shown;
    await comesTrue(async () => (shown = await this.mount.get(file)) === value);
    expect(shown, `${file} of ${this.name}, whose log is:\n${this.log}`).toBe(value);
  }

  owns(name = 'disk.img') {
    return this.shows(`dev/${name}/state`, 'attached');
  }

  async standsBy(name = 'disk.img') {
    await this.shows(`dev/${name}/state`, 'peer');
    await expectErrno(readAt(this.disk(name), 0, 512), 'ENXIO');
  }
}

/** Two nodes that are not started, and `disk.img`. Unless `shared`, neither sees the other's stores. */
export async function twoNodes({ shared = false } = {}) {
  const box = sandbox();
  box.image('disk.img', OLD);
  box.image('key', `${KEY}\n`);
  const homeOf = (name) => {
    const storeDir = mkdtempSync('/dev/shm/sdbc-test-');
    box.defer(() => rmSync(storeDir, { recursive: true }));
    return { SDBC_STORE_DIR: storeDir, XDG_STATE_HOME: box.path(`state-${name}`) };
  };
  const [portA, portB] = await freePorts(2);
  const a = new Node(box, 'a', homeOf('a'), portA, portB);
  return { box, a, b: new Node(box, 'b', shared ? a.home : homeOf('b'), portB, portA) };
}

/** A running pair, in which `a` owns `disk.img`. */
export async function runningPair(options) {
  const nodes = await twoNodes();
  await startBoth(nodes, options);
  return nodes;
}

export async function startBoth({ a, b }, options, images) {
  await a.start(options, images);
  await b.start(options, images);
  await mirroring(a, b);
}

export function recordOf(box, name = 'disk.img') {
  return JSON.parse(readFileSync(box.path(`${name}.sdbc-generation`), 'utf8'));
}

export async function mirroring(...nodes) {
  for (const node of nodes) await node.shows('peer', 'up');
}

/** Follows a node's events. The function that it gives waits for one, and returns the names of all so far. */
export async function watchEvents({ box, mount }) {
  const reader = box.start(['sh', '-c', 'exec 3<"$1"; echo >&2; exec cat <&3', 'sh', mount.control('events')]);
  await waitFor('the reader of events', () => reader.output.stderr);
  return async (last) => {
    await waitFor(last, () => reader.output.stdout.includes(`"${last}"`));
    return [...reader.output.stdout.matchAll(/"event":"(.*?)"/g)].map(([, name]) => name);
  };
}

export const NEWER = noise(MIB, 3);
