// Every attach looks through every store's table of disks, and the first look at one takes a thousand page faults.
// So attaches that run together share the mappings. What they read through them is always current.
import { fstatSync } from 'node:fs';
import type { DiskIdentity } from '../cache/store/entry.js';
import { Store } from '../cache/store/store.js';

export class StoreTable {
  private readonly parsed = new Map<number, { seal: number; disk: DiskIdentity }>();

  constructor(readonly store: Store) {}

  /** Throws UnreadableStore. */
  diskAt(cd: number): DiskIdentity {
    const seal = this.store.entryChecksum(cd);
    let known = this.parsed.get(cd);
    if (known?.seal !== seal) this.parsed.set(cd, (known = { seal, disk: this.store.entry(cd).read() }));
    return known.disk;
  }
}

export class StoreTables {
  private readonly tables = new Map<string, StoreTable>();
  private users = 0;

  /** Mappings last until no such work is left, since one keeps the memory of a store that has been removed. */
  async during<T>(work: () => Promise<T>): Promise<T> {
    this.users++;
    try {
      return await work();
    } finally {
      if (--this.users === 0) this.close();
    }
  }

  /** Throws UnreadableStore. A living owner may still add pages, so its store is mapped anew once it is dead. */
  tableOf(path: string, fd: number, isAlive: boolean): StoreTable {
    const { ino, size } = fstatSync(fd);
    const key = `${isAlive} ${ino} ${size} ${path}`;
    const table = this.tables.get(key) ?? new StoreTable(new Store(fd));
    this.tables.set(key, table);
    return table;
  }

  close(): void {
    for (const { store } of this.tables.values()) store.unmap();
    this.tables.clear();
  }
}
