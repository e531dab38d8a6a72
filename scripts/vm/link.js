// The guests' only network: a hub on a Unix socket for each of them. qemu sends each frame after its length.
import { createServer } from 'node:net';

export class Link {
  #sockets = new Map();
  #servers = [];
  #cuts = new Set();

  /** Resolves to the guest's last address byte, once qemu may connect to `path`. */
  async plug(name, path) {
    const server = createServer((socket) => this.#serve(name, socket));
    const number = this.#servers.push(server);
    await new Promise((resolve) => server.listen(path, resolve));
    return number;
  }

  /** Frames between these two guests vanish, in both directions. */
  cut(one, other) {
    this.#cuts.add(pairOf(one.name, other.name));
  }

  mend() {
    this.#cuts.clear();
  }

  close() {
    for (const socket of this.#sockets.values()) socket.destroy();
    for (const server of this.#servers) server.close();
  }

  #serve(name, socket) {
    this.#sockets.set(name, socket);
    let unread = Buffer.alloc(0);
    // A guest that loses its power resets the connection.
    socket.on('error', () => {});
    socket.on('data', (data) => {
      unread = Buffer.concat([unread, data]);
      for (let end; unread.length >= 4 && unread.length >= (end = 4 + unread.readUInt32BE(0));) {
        this.#deliver(name, unread.subarray(0, end));
        unread = unread.subarray(end);
      }
    });
  }

  #deliver(from, frame) {
    const [isForAll, number] = [frame[4] & 1, frame[9]];
    for (const [to, socket] of this.#sockets) {
      const isAddressed = isForAll ? to !== from : this.#servers[number - 1] === socket.server;
      if (isAddressed && socket.writable && !this.#cuts.has(pairOf(from, to))) socket.write(frame);
    }
  }
}

const pairOf = (...names) => names.sort().join();
