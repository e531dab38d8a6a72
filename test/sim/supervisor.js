// A mount of one disk, put together as a server does it, and the supervisor that replaces a killed server.
import { MountDisks } from '../../dist/daemon/mount-disks.js';
import { HANDLE_TABLE_BYTES, HandleTable } from '../../dist/fs/handle-table.js';
import { MountTree } from '../../dist/fs/mount-tree.js';
import { Volumes } from '../../dist/fs/volumes.js';
import { PageCache } from '../../dist/fuse/page-cache.js';
import { TruncatingOpens } from '../../dist/fuse/truncating-opens.js';

export class Supervisor {
  #settings;
  #handleMemory = new ArrayBuffer(HANDLE_TABLE_BYTES);
  /** The one that is serving, if any. */
  server;

  constructor(machine, disk, kernel, module, partitions = false) {
    Object.assign(this, { machine, disk, kernel, module, partitions });
  }

  async start() {
    const { machine, disk, kernel, partitions } = this;
    const settings = this.#settings && JSON.parse(this.#settings);
    const process = machine.start({ resume: settings !== undefined }).boot({ module: settings?.module ?? this.module });
    const handles = new HandleTable(this.#handleMemory);
    const volumes = new Volumes(process.sd, {
      faults: false,
      handles,
      partitions,
      storageFor: () => disk.storageFor(process),
    });
    const start = { config: { images: [{ name: disk.name, path: disk.name }] }, settings };
    const record = async (latest) => void (process.alive && (this.#settings = JSON.stringify(latest)));
    const disks = new MountDisks(start, process, volumes, { releaseAllBut() {} }, process.reporter, record);
    const fs = new MountTree(volumes, handles, {}, () => disks.record());
    await disks.begin();

    const pageCache = new PageCache(fs, kernel.pageKernelFor(process), process.clock, settings !== undefined);
    const truncatingOpens = new TruncatingOpens(handles.recentOpens);
    this.server = { process, disks, volume: volumes.named(disk.name), fs, pageCache, truncatingOpens };
    kernel.connection.serveWith(this.server);
  }

  /** Whatever the dead server's code still does goes to memory that nobody reads. */
  kill() {
    this.server = this.disk.locker = undefined;
    this.#handleMemory = this.#handleMemory.slice(0);
    this.machine.kill();
  }
}
