// A node on a clock that the test steers, over disks in memory that lose what was never synced.
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished, vi } from 'vitest';
import { createNode } from '../../src/recovery/node.js';
import { attachMedium } from '../../src/hba/attach-medium.js';
import { createSd, FBA_BYTES, PINNABLE, RDBUF, WRBUF } from '../../src/index.js';
import { errno, ManualClock, MemoryMedium } from '../scsi/twins.js';
import { KIB, MIB, noise } from '../support/bytes.js';

export const MODULES = ['cache', 'direct'];
export const SMALLEST_CACHE = 256 * KIB;
/** Longer than a command's timeout and all of the driver's recovery. */
export const PAST_TIMEOUT_MS = 40_000;

export const fbas = (lengthFbas, seed) => noise(lengthFbas * FBA_BYTES, seed);
export const contentOf = (handle) => Buffer.concat(handle.vec);
export const part = (bytes, fba, lengthFbas) => bytes.subarray(fba * FBA_BYTES, (fba + lengthFbas) * FBA_BYTES);

export function fill(handle, bytes) {
  let offset = 0;
  for (const segment of handle.vec) segment.set(bytes.subarray(offset, (offset += segment.length)));
}

/** A call may throw at once or reject later. */
export function expectCode(call, code) {
  return expect((async () => call())()).rejects.toMatchObject({ name: 'SdbcError', code });
}

/** Like a file under Linux: a failed sync drops every write since the last good one. */
class ForgetfulMedium extends MemoryMedium {
  constructor(bytes) {
    super(bytes.length);
    this.bytes.set(bytes);
    this.durable = Buffer.from(bytes);
  }

  async write(offsetBytes, data, fua) {
    await super.write(offsetBytes, data, fua);
    if (fua) this.durable.set(Buffer.concat(data), offsetBytes);
  }

  async sync() {
    const covered = Buffer.from(this.bytes);
    try {
      await super.sync();
      this.durable = covered;
    } catch (error) {
      this.bytes.set(this.durable);
      throw error;
    }
  }

  /** `picks` is a call's name, or a test of the call. */
  fail(picks, code = 'EIO') {
    this.before = (call) => {
      if (typeof picks === 'string' ? call.name === picks : picks(call)) throw errno(code);
    };
  }

  hang(name) {
    this.holds = (call) => name === undefined || call.name === name;
  }

  mend() {
    this.before = () => {};
    this.holds = () => false;
    for (const call of this.held.splice(0)) call.go();
  }

  count(name) {
    return this.calls.filter((call) => call.name === name).length;
  }
}

export function scratchDir() {
  const dir = mkdtempSync(join(tmpdir(), 'sdbc-sd-'));
  onTestFinished(() => rmSync(dir, { recursive: true, force: true }));
  return dir;
}

/** The library as a program gets it, with its stores in `dir`. */
export function publicSd(dir, options) {
  vi.stubEnv('SDBC_STORE_DIR', dir);
  const sd = createSd({ cacheBytes: MIB, stateDir: dir, ...options });
  vi.unstubAllEnvs();
  onTestFinished(() => sd.shutdown());
  return sd;
}

/** Whole calls on one disk, as a program would write them. */
export function accessTo(sd, cd) {
  return {
    async put(fba, bytes, flags = PINNABLE) {
      const handle = await sd.allocBuf(cd, fba, bytes.length / FBA_BYTES, WRBUF | flags);
      try {
        fill(handle, bytes);
        return await sd.write(handle, fba, handle.lengthFbas);
      } finally {
        sd.freeBuf(handle);
      }
    },

    async get(fba, lengthFbas, flags = 0) {
      const handle = await sd.allocBuf(cd, fba, lengthFbas, RDBUF | flags);
      const bytes = contentOf(handle);
      sd.freeBuf(handle);
      return bytes;
    },
  };
}

/**
 * A node with one attached disk of noise, whose fields are also the rig's. `addDisk` gives more, and a disk's
 * `restart` opens it in a new node.
 */
export async function rig({ module = 'cache', cacheBytes = MIB, sizeBytes = MIB } = {}) {
  const clock = Object.assign(new ManualClock(), { wallMs: () => clock.nowMs() });
  const places = { memoryDir: undefined, stateDir: scratchDir() };
  const start = () =>
    createNode({ memory: cacheBytes, module, clock, places, reporter: { notice() {}, warn() {} } }).sd;
  const sd = start();
  let diskCount = 0;

  async function addDisk() {
    const original = noise(sizeBytes, 200 + diskCount);
    const medium = new ForgetfulMedium(original);
    const custom = { name: `disk${diskCount++}`, connect: () => attachMedium(medium, { readOnly: false, clock }) };
    const openIn = async (node) => {
      const cd = await node.open(custom);
      return { sd: node, cd, ...accessTo(node, cd) };
    };
    const opened = await openIn(sd);
    await sd.attach(opened.cd);
    medium.calls = [];
    return { ...opened, medium, original, restart: () => openIn(start()) };
  }

  return { clock, addDisk, ...(await addDisk()) };
}
