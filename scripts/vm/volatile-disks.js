// Disks with a volatile write cache, which share one power supply. Each is a file that qemu reaches through NBD.
// A write is safe once a flush that came after it has been answered. Of the others a power cut keeps a seeded part.
import { once } from 'node:events';
import { closeSync, fstatSync, openSync, readSync, writeSync } from 'node:fs';
import { createServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';

const SECTOR_BYTES = 512;
const TORN_SHARE = 0.25;

// NBD's oldstyle handshake, which has no options to haggle over.
const GREETING = Buffer.from('4e42444d414749430000420281861253', 'hex');
const GREETING_BYTES = 152;
const CAN_FLUSH = 0b101;
const REQUEST_BYTES = 28;
const REPLY = Buffer.from('6744669800000000', 'hex');
const [READ, WRITE, FLUSH] = [0, 1, 3];

export class VolatileDisks {
  #lab;
  #disks = [];
  #isStalled = false;
  #countdown;

  constructor(lab) {
    this.#lab = lab;
  }

  /** Serves the file at `path`. Resolves to an entry for `Guest.disks`. */
  async add(path, flushMs) {
    const disk = new Disk(path, flushMs, () => this.#mayChange(path));
    const server = createServer((socket) => disk.serve(socket)).listen(`${path}.nbd`);
    this.#lab.defer(() => server.close(() => disk.close()));
    await once(server, 'listening');
    this.#disks.push(disk);
    return { driver: 'nbd', 'server.type': 'unix', 'server.path': `${path}.nbd`, cache: 'writeback' };
  }

  /** The disks at `paths` take this many more writes and flushes. Resolves at their next, from which on no disk takes any. */
  stallAfter(changes, paths) {
    return new Promise((resolve) => (this.#countdown = { changes, paths, resolve }));
  }

  /** For when the guest is off. The disks then work again. Counts what became of the unflushed writes. */
  losePower() {
    const fates = { kept: 0, torn: 0, lost: 0 };
    const random = () => this.#lab.random();
    for (const disk of this.#disks) {
      const keptShare = random();
      disk.losePower(() => {
        const fate = random() >= keptShare ? 'lost' : random() < TORN_SHARE ? 'torn' : 'kept';
        fates[fate]++;
        return () => fate === 'kept' || (fate === 'torn' && random() < 0.5);
      });
    }
    this.#isStalled = false;
    this.#countdown = undefined;
    return fates;
  }

  #mayChange(path) {
    const countdown = this.#countdown;
    if (countdown?.paths.includes(path) && countdown.changes-- === 0) {
      this.#isStalled = true;
      countdown.resolve();
    }
    return !this.#isStalled;
  }
}

class Disk {
  #fd;
  #flushMs;
  #mayChange;
  #socket;
  /** Oldest first. The file has them all, so each keeps the bytes that it replaced. */
  #unflushed = [];

  constructor(path, flushMs, mayChange) {
    this.#fd = openSync(path, 'r+');
    this.#flushMs = flushMs;
    this.#mayChange = mayChange;
  }

  serve(socket) {
    this.#socket = socket;
    const greeting = Buffer.concat([GREETING], GREETING_BYTES);
    greeting.writeBigUInt64BE(BigInt(fstatSync(this.#fd).size), 16);
    greeting.writeUInt32BE(CAN_FLUSH, 24);
    socket.on('error', () => {}).write(greeting);
    let input = Buffer.of();
    socket.on('data', (bytes) => {
      input = Buffer.concat([input, bytes]);
      while (input.length >= REQUEST_BYTES) {
        const end = REQUEST_BYTES + (input.readUInt16BE(6) === WRITE ? input.readUInt32BE(24) : 0);
        if (input.length < end) return;
        this.#answer(input.subarray(0, end), socket);
        input = input.subarray(end);
      }
    });
  }

  /** `judgeWrite` is called for each unflushed write, and returns what says for each of its sectors whether it stays. */
  losePower(judgeWrite) {
    this.#socket?.destroy();
    const writes = this.#unflushed.splice(0);
    for (const { offset, replaced } of writes.toReversed()) this.#write(offset, replaced);
    for (const { offset, data } of writes) {
      const keepsSector = judgeWrite();
      for (let at = 0; at < data.length; at += SECTOR_BYTES) {
        if (keepsSector()) this.#write(offset + at, data.subarray(at, at + SECTOR_BYTES));
      }
    }
  }

  close() {
    closeSync(this.#fd);
  }

  async #answer(request, socket) {
    const [type, offset, length] = [
      request.readUInt16BE(6),
      Number(request.readBigUInt64BE(16)),
      request.readUInt32BE(24),
    ];
    const reply = (...data) => socket.write(Buffer.concat([REPLY, request.subarray(8, 16), ...data]));
    if (type === READ) return reply(this.#read(offset, length));
    if (type !== WRITE && type !== FLUSH) return socket.end();
    if (!this.#mayChange()) return;
    if (type === WRITE) {
      const data = request.subarray(REQUEST_BYTES);
      this.#unflushed.push({ offset, data, replaced: this.#read(offset, length) });
      this.#write(offset, data);
    } else {
      const covered = new Set(this.#unflushed);
      await sleep(this.#flushMs);
      this.#unflushed = this.#unflushed.filter((write) => !covered.has(write));
    }
    reply();
  }

  #read(offset, length) {
    const bytes = Buffer.alloc(length);
    readSync(this.#fd, bytes, 0, length, offset);
    return bytes;
  }

  #write(offset, bytes) {
    writeSync(this.#fd, bytes, 0, bytes.length, offset);
  }
}
