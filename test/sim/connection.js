// The FUSE connection: requests wait for a server, and those that a dead one left unanswered go to the next.
// Each request calls the product as fuse/kernel/operations.ts does.
import { CONTROL_NODE, diskNode } from '../../dist/fs/nodes.js';
import { IoVector } from '../../dist/os/io-vector.js';
import { addressOf, copyMemory } from '../../dist/os/memory.js';
import { fillSector, SECTOR_BYTES, valueOf } from './disk.js';

const vector = new IoVector();

const transferOf = ({ sector, length, ...rest }) => ({
  offset: sector * SECTOR_BYTES,
  lengthBytes: length * SECTOR_BYTES,
  ...rest,
});

const OPERATIONS = {
  getattr({ fs, truncatingOpens }, { node, thread }) {
    truncatingOpens.lookedAt(node, thread);
    return fs.getAttributes(node).sizeBytes;
  },

  async open({ fs, pageCache, truncatingOpens }, { node, thread, flags }) {
    const file = await fs.open(node, flags);
    truncatingOpens.opened(node, file.handle, flags, thread);
    return { handle: file.handle, ...pageCache.opened(node, file, flags) };
  },

  release({ fs, pageCache, truncatingOpens }, { node, handle }) {
    pageCache.released(node, handle);
    truncatingOpens.released(handle);
    fs.release(node, handle);
  },

  async read({ fs, pageCache }, request) {
    const { node } = request;
    const read = transferOf(request);
    const bytes = new Uint8Array(read.lengthBytes);
    const send = () => {
      for (let index = 0, at = 0; index < vector.count; at += vector.lengthAt(index++)) {
        copyMemory(addressOf(bytes) + at, vector.addressAt(index), vector.lengthAt(index));
      }
    };
    const reply = { begin: () => (vector.clear(), vector), send };
    pageCache.reading(read);
    if (!fs.readNow(node, read.offset, read.lengthBytes, reply)) {
      await fs.read(node, read.handle, read.offset, read.lengthBytes, reply);
    }
    return Array.from({ length: request.length }, (_, index) => valueOf(bytes, index * SECTOR_BYTES));
  },

  async write({ pageCache }, { values, durable = false, ...request }) {
    const write = transferOf({ ...request, length: values.length });
    const bytes = new Uint8Array(write.lengthBytes);
    values.forEach((value, index) => fillSector(bytes, index * SECTOR_BYTES, value));
    if (durable || !pageCache.writeNow(write, addressOf(bytes))) await pageCache.write(write, bytes, durable);
  },

  async setSize({ fs, pageCache, truncatingOpens }, { node, thread, handle, sizeBytes }) {
    const truncator = handle ?? truncatingOpens.handleFor(node, sizeBytes, thread);
    const excessBytes = await pageCache.truncate(node, truncator, sizeBytes);
    return fs.getAttributes(node).sizeBytes + excessBytes;
  },

  punch: ({ pageCache }, { node, handle, sector, length }) =>
    pageCache.allocate(node, handle, 3, sector * SECTOR_BYTES, length * SECTOR_BYTES),
  seekData: async ({ fs }, { node, sector }) => (await fs.seek(node, sector * SECTOR_BYTES, 'data')) / SECTOR_BYTES,
  fsync: ({ pageCache }, { node, ofDirectory }) => pageCache.sync(ofDirectory ? 1 : node),
  control: ({ fs }, { name, text }) => fs.write(fs.lookup(CONTROL_NODE, name).node, 0, 0, Buffer.from(text), false),
};

export class Connection {
  #unanswered = new Set();
  #server;
  /** The kernel's side of each file, by node. */
  files = new Map();

  constructor(world) {
    this.world = world;
  }

  serveWith(server) {
    this.#server = server;
    for (const request of this.#unanswered) {
      this.world.note('resent request');
      this.#deliver(request);
    }
  }

  request(operation, fields) {
    return new Promise((resolve, reject) => {
      const request = { operation, fields: { node: diskNode(1), ...fields }, resolve, reject };
      this.#unanswered.add(request);
      this.#deliver(request);
    });
  }

  async #deliver(request) {
    const server = this.#server;
    if (!server?.process.alive) return;
    const answer = (settle) => (outcome) => server.process.alive && this.#unanswered.delete(request) && settle(outcome);
    const work = async () => OPERATIONS[request.operation](server, request.fields);
    await work().then(answer(request.resolve), answer(request.reject));
  }
}
