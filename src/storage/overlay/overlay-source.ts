// An image that is only read, beneath a qcow2 file that takes the writes. The disk is that file: it is locked, watched and
// recovered like any qcow2. Only its backing bytes come from the base's own source, and never by qemu's drivers.
import { lstat, stat } from 'node:fs/promises';
import type { Medium } from '../../hba/medium.js';
import { codeOf, quote, SdbcError } from '../../os/errors.js';
import { explain } from '../errors.js';
import { FileSource } from '../file/file-source.js';
import { formatOfIdentity } from '../qemu/formats.js';
import type { ConnectOptions, Source, StorageInfo, StorageOptions } from '../storage.js';
import { expectBelonging, recordBase } from './binding.js';
import { createOverlay } from './create.js';
import { readHeader, type OverlayHeader } from './header.js';
import { encryptedBase, OpenBase } from './open-base.js';
import type { SnapshotPlace } from './snapshot.js';

export class OverlaySource implements Source {
  private readonly file: FileSource;
  /** As last seen. The overlay is described at every change, and that must never wait for the base. */
  private baseInfo: StorageInfo | undefined;
  private prepared: Promise<void> | undefined;

  constructor(
    private readonly base: Source,
    private readonly path: string,
    private readonly options: StorageOptions,
    private readonly snapshot: SnapshotPlace | undefined,
  ) {
    this.file = new FileSource(path, { ...options, format: 'qcow2', keyFile: undefined });
  }

  get readOnly(): boolean {
    return this.file.readOnly;
  }

  async describe(): Promise<StorageInfo> {
    await this.prepare();
    const { baseInfo: base } = this;
    const isThrowaway = this.snapshot && true;
    return { ...(await this.file.describe()), base, isThrowaway, isCachedBeneath: base?.isCachedBeneath };
  }

  async open(options: ConnectOptions): Promise<Medium> {
    const { location: overlay } = await this.describe();
    const base = await OpenBase.open(this.base, options);
    try {
      const { location } = (this.baseInfo = base.info);
      const header = await this.header(overlay);
      const pairing = { overlay, header, location, version: base.version, isDurable: !this.snapshot };
      await expectBelonging(pairing, this.options.vouchesForBase === true);
      if (!this.readOnly) await recordBase(pairing);
      const how = { backing: { socket: base.socket }, isThrowaway: !pairing.isDurable };
      return base.beneath(await this.file.open({ guard: options.guard }, how));
    } catch (error) {
      await base.close().catch(() => {});
      throw error;
    }
  }

  async close(): Promise<void> {
    await this.base.close?.();
  }

  private prepare(): Promise<void> {
    return (this.prepared ??= this.findOrCreate().catch((error) => {
      this.prepared = undefined;
      throw error;
    }));
  }

  private async findOrCreate(): Promise<void> {
    const { readOnly, earlierIdentity, locate } = this.options;
    const base = (this.baseInfo = await this.base.describe());
    if (base.isEncrypted || formatOfIdentity(base.identity) === 'luks') throw encryptedBase(base.location);
    await this.snapshot?.prepare();
    const path = locate?.() ?? this.path;
    const isMissing = await lstat(path).then(
      () => false,
      (error) => codeOf(error) === 'ENOENT',
    );
    // A disk that has had an overlay never starts afresh, which would hide its writes.
    if (isMissing && earlierIdentity === undefined && !readOnly) {
      await createOverlay(path, { ...base, sizeBytes: base.sizeBytes || (await this.measureBase()) }, !this.snapshot);
    }
    await this.header(path);
  }

  /** Of some images only opening tells the size, or why they have none. */
  private async measureBase(): Promise<number> {
    const medium = await this.base.open({});
    await medium.close();
    return medium.sizeBytes;
  }

  private async header(path: string): Promise<OverlayHeader> {
    const fail = async (error: unknown): Promise<never> => {
      if (codeOf(error) !== 'ENOENT') throw await explain(path, error);
      const cure = this.options.readOnly ? 'check the path: a read-only mount makes none' : 'put it back';
      throw new SdbcError('ENOENT', `overlay ${quote(path)} does not exist; ${cure}`);
    };
    const header = (await stat(path).catch(fail)).isFile() ? await readHeader(path).catch(fail) : undefined;
    if (header && !header.isEncrypted) return header;
    const what = header
      ? 'is encrypted, which an overlay cannot be'
      : 'is no overlay, which is a qcow2 with a backing file';
    throw new SdbcError('EINVAL', `${quote(path)} ${what}; give --overlay a file that does not exist yet`);
  }
}
