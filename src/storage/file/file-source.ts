// An image file or block device: opened directly if it is raw, and through qemu-nbd otherwise.
import { stat } from 'node:fs/promises';
import type { Medium } from '../../hba/medium.js';
import { explain } from '../errors.js';
import { mayBeSameImage } from '../identity.js';
import { checkDependencies } from '../qemu/dependencies.js';
import { detectFormat } from '../qemu/detect-format.js';
import { formatOfIdentity, identityIn, type ImageFormat } from '../qemu/formats.js';
import { awaitOrphan } from '../qemu/qemu-nbd.js';
import { inspect, type QemuInfo } from '../qemu/tools.js';
import type { ConnectOptions, Source, StorageInfo, StorageOptions } from '../storage.js';
import { describeFile } from './describe.js';
import { openImage } from './open.js';

export class FileSource implements Source {
  readonly readOnly: boolean;
  /** As last described. It holds the format. */
  private identity: string | undefined;
  /** The size of the disk within a file that is not raw. */
  private innerSizeBytes: number | undefined;
  /** What qemu has said of the file since it was last connected. */
  private inspected: QemuInfo | undefined;

  constructor(
    private readonly path: string,
    private readonly options: StorageOptions,
  ) {
    this.readOnly = options.readOnly;
    this.identity = options.earlierIdentity;
  }

  async describe(): Promise<StorageInfo> {
    const { file, format } = await this.identify();
    if (format === 'raw') return file;
    await awaitOrphan(file.location);
    this.innerSizeBytes ??= (await this.inspect(file, format))?.['virtual-size'] ?? 0;
    // In whole milliseconds, which is how exactly the keeper of qemu-nbd can put it back.
    const time = file.modifiedMs === undefined ? undefined : (await stat(file.location, { bigint: true })).mtimeMs;
    const modifiedMs = time === undefined ? undefined : Number(time);
    return { ...file, identity: identityIn(format, file.identity), sizeBytes: this.innerSizeBytes, modifiedMs };
  }

  async open({ despiteLock, guard }: ConnectOptions): Promise<Medium> {
    const { file, format } = await this.identify();
    const { readOnly, options } = this;
    if (format !== 'raw') await this.prepareForQemu(file, format);
    // A fence is not enough for qemu's formats: two writers would ruin their tables.
    const lockHeld = (await options.lockShare?.isKeptOn(file.location)) || (despiteLock && format === 'raw');
    const mayBeSameFile = async (path: string): Promise<boolean> =>
      mayBeSameImage(file, await describeFile(path, readOnly));
    const medium = await openImage(this.currentPath, { ...options, format, lockHeld, guard, mayBeSameFile });
    if (format !== 'raw') this.innerSizeBytes = medium.sizeBytes;
    return medium;
  }

  private get currentPath(): string {
    return this.options.locate?.() ?? this.path;
  }

  private async prepareForQemu(file: StorageInfo, format: ImageFormat): Promise<void> {
    // An orphan has the lock until it has closed the image.
    await awaitOrphan(file.location);
    const { checkDependency } = this.options;
    if (!checkDependency) return;
    const info = this.inspected ?? (await this.inspect(file, format));
    this.inspected = undefined;
    if (info) await checkDependencies(info, checkDependency);
  }

  /** If qemu cannot read it now, connecting either repairs it or says why not. */
  private async inspect(file: StorageInfo, format: ImageFormat): Promise<QemuInfo | undefined> {
    return (this.inspected = await inspect(file.location, format).catch(() => undefined));
  }

  private async identify(): Promise<{ file: StorageInfo; format: ImageFormat }> {
    const path = this.currentPath;
    const file = await describeFile(path, this.readOnly);
    let format = formatOfIdentity(this.identity ?? '');
    if (this.identity !== identityIn(format, file.identity)) {
      format =
        this.options.format ??
        (await detectFormat(path, file.location).catch(async (error) => {
          throw await explain(path, error);
        }));
      this.identity = identityIn(format, file.identity);
      this.innerSizeBytes = this.inspected = undefined;
    }
    return { file, format };
  }
}
