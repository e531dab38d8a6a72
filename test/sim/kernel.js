// Linux's side of one FUSE file: its page cache, its locks, and the order in which it takes each step of a call.
// It follows fs/fuse/file.c and dir.c. A thread may be held up between any two steps.
import { constants } from 'node:fs';
import { diskNode } from '../../dist/fs/nodes.js';
import { Connection } from './connection.js';
import { SECTOR_BYTES } from './disk.js';

export const PAGE_SECTORS = 8;
const PAGE_BYTES = PAGE_SECTORS * SECTOR_BYTES;

const pageOf = (sector) => Math.floor(sector / PAGE_SECTORS);

class Lock {
  #last = Promise.resolve();

  /** Resolves to the function that unlocks. */
  take() {
    const before = this.#last;
    let unlock;
    this.#last = new Promise((resolve) => (unlock = resolve));
    return before.then(() => unlock);
  }

  async holding(action) {
    const unlock = await this.take();
    return action().finally(unlock);
  }
}

export class Kernel {
  #pages = new Map();
  #inodeLock = new Lock();
  #sizeBytes = 0;
  /** An answer about attributes counts only if this has not changed since the question. */
  #attributesVersion = 0;
  /** Write-backs wait for this during a change of size. */
  #resizing;

  /** A second file shares the connection of the first. */
  constructor(world, node = diskNode(1), connection = new Connection(world)) {
    Object.assign(this, { world, node, connection });
    connection.files.set(node, this);
  }

  pageKernelFor(process) {
    return {
      pageBytes: PAGE_BYTES,
      directHandles: 'some',
      dropsAfterDirectWrites: false,
      dropsRanges: true,
      prepareToDrop: async () => {},
      drop: async (node, start, end) => {
        await process.sleep(this.world.chance.pick(0.05, 1, 40));
        await this.connection.files.get(node).#invalidate(start / SECTOR_BYTES, end / SECTOR_BYTES);
      },
    };
  }

  /** Returns the open file. It stands for its thread too. */
  async open(thread, flags, { truncates = false } = {}) {
    await this.stat({ thread });
    const file = { thread, ...(await this.#ask('open', { thread, flags })) };
    await this.#heldUp();
    if (!file.keepPages) await this.#invalidate(0, Infinity);
    if (truncates)
      await this.resize({ thread }, 0).catch((error) => this.close(file).then(() => Promise.reject(error)));
    return { ...file, direct: file.direct || (flags & constants.O_DIRECT) !== 0 };
  }

  close({ handle }) {
    return this.#ask('release', { handle });
  }

  /** Returns the size in sectors. */
  async stat({ thread }) {
    const version = this.#attributesVersion;
    const sizeBytes = await this.#ask('getattr', { thread });
    if (version === this.#attributesVersion && !this.#resizing) await this.#takeSize(sizeBytes);
    return sizeBytes / SECTOR_BYTES;
  }

  resize({ thread, handle }, sectorCount) {
    return this.#inodeLock.holding(async () => {
      let done;
      const underWay = [...this.#pages.values()].map((page) => page.writing);
      this.#resizing = new Promise((resolve) => (done = resolve));
      await Promise.all(underWay);
      const sizeBytes = await this.#ask('setSize', { thread, handle, sizeBytes: sectorCount * SECTOR_BYTES }).finally(
        () => {
          this.#attributesVersion++;
          this.#resizing = void done();
        },
      );
      await this.#takeSize(sizeBytes);
    });
  }

  async read(file, sector, length) {
    if (file.direct) {
      await this.#writeBackAll(sector, sector + length);
      return this.#ask('read', { ...file, sector, length, isDirect: true });
    }
    const values = [];
    for (let at = sector; at < sector + length; at++) {
      await this.#withValidPage(file, pageOf(at), (page) => values.push(page.values[at % PAGE_SECTORS]));
    }
    return values;
  }

  /** Through a mapping. */
  store(file, sector, value) {
    return this.#withValidPage(file, pageOf(sector), async (page) => {
      await page.writing;
      page.values[sector % PAGE_SECTORS] = value;
      page.dirty = true;
    });
  }

  async write(file, sector, length, value, durable) {
    const { thread, handle } = file;
    const send = async (from, to) => {
      await this.#heldUp();
      const values = Array(to - from).fill(value);
      await this.#ask('write', { thread, handle, sector: from, values, durable, isDirect: file.direct });
    };
    if (!file.direct) return this.#inodeLock.holding(() => this.#writeBuffered(sector, sector + length, value, send));
    // As an asynchronous one, which holds no lock while it is under way.
    await this.#inodeLock.holding(() => this.#invalidate(sector, sector + length));
    await send(sector, sector + length);
  }

  punch({ handle }, sector, length) {
    const end = sector + length;
    return this.#inodeLock.holding(async () => {
      await this.#writeBackAll(sector, end);
      await this.#ask('punch', { handle, sector, length });
      await this.#eachPage(sector, end, (page) => {
        const first = page.index * PAGE_SECTORS;
        if (sector <= first && end >= first + PAGE_SECTORS) this.#pages.delete(page.index);
        else page.values.fill(0, Math.max(sector - first, 0), end - first);
      });
    });
  }

  async fsync({ ofDirectory }) {
    await this.#writeBackAll(0, Infinity);
    await this.#ask('fsync', { ofDirectory });
  }

  #ask(operation, fields) {
    return this.connection.request(operation, { node: this.node, ...fields });
  }

  async #heldUp() {
    const { chance } = this.world;
    if (chance.happens(0.5)) await this.world.sleep(chance.fraction() * chance.pick(0.1, 3, 10));
  }

  async #takeSize(sizeBytes) {
    if (sizeBytes === this.#sizeBytes) return;
    this.#sizeBytes = sizeBytes;
    // Dirty or not.
    await this.#eachPage(Math.ceil(sizeBytes / PAGE_BYTES) * PAGE_SECTORS, Infinity, ({ index }) =>
      this.#pages.delete(index),
    );
    await this.#invalidate(0, Infinity);
  }

  /** Pages that are or become valid are unlocked before the request is sent. Any other stays locked, and ends it. */
  async #writeBuffered(sector, end, value, send) {
    for (let from = sector, to = sector; from < end; from = to) {
      const pages = [];
      let unlockLast;
      while (to < end && !unlockLast) {
        const [page, unlock] = await this.#lockPage(pageOf(to));
        await page.writing;
        const count = Math.min(end - to, PAGE_SECTORS - (to % PAGE_SECTORS));
        page.values.fill(value, to % PAGE_SECTORS, (to % PAGE_SECTORS) + count);
        page.valid ||= count === PAGE_SECTORS;
        pages.push(page);
        to += count;
        if (page.valid) unlock();
        else unlockLast = unlock;
      }
      try {
        await send(from, to);
      } catch (error) {
        for (const page of pages) page.valid = false;
        throw error;
      } finally {
        unlockLast?.();
      }
    }
  }

  async #lockPage(index) {
    for (;;) {
      if (!this.#pages.has(index))
        this.#pages.set(index, { index, values: Array(PAGE_SECTORS).fill(0), lock: new Lock() });
      const page = this.#pages.get(index);
      const unlock = await page.lock.take();
      if (this.#pages.get(index) === page) return [page, unlock];
      unlock();
    }
  }

  async #withValidPage({ thread, handle }, index, use) {
    const [page, unlock] = await this.#lockPage(index);
    try {
      if (!page.valid) {
        page.values = await this.#ask('read', { thread, handle, sector: index * PAGE_SECTORS, length: PAGE_SECTORS });
        page.valid = true;
      }
      await use(page);
    } finally {
      unlock();
    }
  }

  /** In order, each while it is locked. */
  async #eachPage(sector, end, action) {
    const within = ({ index }) => index >= pageOf(sector) && index * PAGE_SECTORS < end;
    for (const page of [...this.#pages.values()].filter(within).sort((a, b) => a.index - b.index)) {
      await page.lock.holding(async () => this.#pages.get(page.index) === page && action(page));
    }
  }

  #invalidate(sector, end) {
    return this.#eachPage(sector, end, async (page) => {
      await this.#writeBack(page);
      this.#pages.delete(page.index);
    });
  }

  #writeBackAll(sector, end) {
    return this.#eachPage(sector, end, (page) => this.#writeBack(page));
  }

  async #writeBack(page) {
    if (!page.dirty) return;
    page.dirty = false;
    while (this.#resizing) await this.#resizing;
    const fields = { thread: 0, handle: 0, sector: page.index * PAGE_SECTORS, isPageWriteBack: true };
    await (page.writing = this.#ask('write', { ...fields, values: [...page.values] }));
  }
}
