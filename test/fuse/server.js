// The memory filesystem with a few control files, recording the calls that it gets. Usage: node server.js OPTIONS_JSON
import { constants, openSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { nativeBinding } from '../../dist/fuse/native/index.js';
import { SdbcError } from '../../dist/os/errors.js';
import { addressOf } from '../../dist/os/memory.js';
import { DISK_NODE, MemoryFilesystem } from '../../scripts/bench/memory-filesystem.js';
import { serve } from '../../scripts/bench/memory-server.js';

const { image, sizeBytes, slow, writeDelayMs, extraFiles = 0, ...options } = JSON.parse(process.argv[2]);
const COUNTER_NODE = 3;
const EVENTS_NODE = 4;

class TestFilesystem extends MemoryFilesystem {
  calls = [];
  reads = 0;
  blockedReads = 0;
  /** While set, reads and writes of the disk wait for it. */
  gate;
  gated = 0;
  /** If set, only these wait: `read`, `write` or `sync`. */
  gatedCall;
  attributeCalls = 0;
  failure;

  constructor() {
    super(sizeBytes, openSync(image, 'r+'));
    const names = ['counter', 'events', ...Array.from({ length: extraFiles }, (_, index) => `é, "$${index}`)];
    this.entries.push(...names.map((name, at) => ({ name, node: COUNTER_NODE + at, mode: constants.S_IFREG | 0o444 })));
  }

  async pass(call) {
    if (this.failure) throw new SdbcError(this.failure, 'as the test asked');
    if (slow) await new Promise(setImmediate);
    if (!this.gate || (this.gatedCall && this.gatedCall !== call)) return;
    this.gated++;
    await this.gate;
  }

  get waits() {
    return slow || writeDelayMs || this.gate || this.failure;
  }

  open(node, flags) {
    if (this.failure === 'ENXIO') throw new SdbcError('ENXIO', 'detached');
    const file = super.open(node);
    if (flags & constants.O_TRUNC) this.calls.push({ call: 'truncate', handle: file.handle, sizeBytes: 0 });
    return file;
  }

  getAttributes(node) {
    this.attributeCalls++;
    return super.getAttributes(node);
  }

  blocks(node) {
    return node === EVENTS_NODE;
  }

  readNow(node, ...args) {
    return node === DISK_NODE && !this.waits && super.readNow(node, ...args);
  }

  async read(node, _handle, offset, lengthBytes, reply, interrupt) {
    if (node === DISK_NODE) {
      await this.pass('read');
      super.readNow(node, offset, lengthBytes, reply);
    } else if (node === EVENTS_NODE) {
      this.blockedReads++;
      await new Promise((resolve) => interrupt.addEventListener('abort', resolve));
      this.blockedReads--;
      throw interrupt.reason;
    } else {
      const text = Buffer.from(offset === 0 ? `${++this.reads}` : '');
      reply.begin().push(addressOf(text), text.length);
      reply.send();
    }
  }

  writeNow(node, handle, offset, address, lengthBytes) {
    if (this.waits || !super.writeNow(node, handle, offset, address, lengthBytes)) return false;
    this.calls.push({ call: 'write', handle, offset, durable: false });
    return true;
  }

  async write(node, handle, offset, data, durable) {
    this.calls.push({ call: 'write', handle, offset, durable });
    if (writeDelayMs) await sleep(writeDelayMs);
    await this.pass('write');
    return super.write(node, handle, offset, data);
  }

  async sync() {
    this.calls.push({ call: 'sync' });
    await this.pass('sync');
  }

  async truncate(_node, handle, sizeBytes) {
    this.calls.push({ call: 'truncate', handle, sizeBytes });
  }

  async allocate(_node, _handle, mode, offset, lengthBytes) {
    this.calls.push({ call: 'allocate', mode, offset, lengthBytes });
  }
}

const fs = new TestFilesystem();
let openGate;
const commands = {
  takeCalls: () => fs.calls.splice(0),
  get: (field) => fs[field],
  failWith: (code) => void (fs.failure = code),
  dropDisk: () => fs.kernelCache.dropNode(DISK_NODE),
  startDrop: () => void fs.kernelCache.dropNode(DISK_NODE),
  removeEvents: () => void fs.entries.pop(),
  hold(call) {
    fs.gatedCall = call;
    fs.gate = new Promise((resolve) => (openGate = resolve));
  },
  /** What is already held stays held. */
  stopHolding: () => void (fs.gate = undefined),
  letGo: () => void openGate(),
};
process.on('message', async ([command, argument]) => process.send({ result: await commands[command](argument) }));

try {
  const transport = await serve(fs, options);
  await transport.ready;
  process.send({ minor: transport.protocolMinor, canResume: transport.canResume, binding: nativeBinding() });
  await transport.closed;
  process.exit();
} catch (error) {
  console.error(error.message);
  process.exit(1);
}
