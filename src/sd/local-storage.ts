// An image file or block device: opened directly if it is raw, and through qemu-nbd otherwise.
import { stat } from 'node:fs/promises';
import { detectFormat } from '../hba/detect-format.js';
import { formatOfIdentity, identityIn, type ImageFormat } from '../hba/formats.js';
import { attachMedium, blame, explain, openImage } from '../hba/image.js';
import { NbdMedium } from '../hba/nbd/nbd-medium.js';
import { awaitOrphan, QemuNbd } from '../hba/qemu/qemu-nbd.js';
import { measure } from '../hba/qemu/tools.js';
import { SdbcError } from '../os/errors.js';
import type { BlockDevice } from '../scsi/block-device.js';
import { describeFile } from './identity.js';
import type { ConnectOptions, Storage, StorageInfo, StorageOptions } from './storage.js';

export class LocalStorage implements Storage {
  readonly readOnly: boolean;
  /** As last described. It holds the format. */
  private identity: string | undefined;
  /** The size of the disk within a file that is not raw. */
  private innerSizeBytes: number | undefined;

  constructor(
    readonly path: string,
    private readonly options: StorageOptions,
  ) {
    this.readOnly = options.readOnly;
    this.identity = options.earlierIdentity;
  }

  async describe(): Promise<StorageInfo> {
    const { file, format } = await this.identify();
    if (format === 'raw') return file;
    await awaitOrphan(file.location);
    // If qemu cannot read it now, connecting either repairs it or says why not.
    this.innerSizeBytes ??= await measure({ source: file.location, format, readOnly: true }).catch(() => 0);
    // In whole milliseconds, which is how exactly the keeper of qemu-nbd can put it back.
    const time = file.modifiedMs === undefined ? undefined : (await stat(file.location, { bigint: true })).mtimeMs;
    const modifiedMs = time === undefined ? undefined : Number(time);
    return { ...file, identity: identityIn(format, file.identity), sizeBytes: this.innerSizeBytes, modifiedMs };
  }

  async connect({ despiteLock }: ConnectOptions = {}): Promise<BlockDevice> {
    const { file, format } = await this.identify();
    const { readOnly, options } = this;
    if (format === 'raw') return openImage(this.currentPath, { ...options, lockHeld: despiteLock });

    // Never despite a lock: two writers would ruin the format's tables.
    const source = file.location;
    const timedFile = readOnly || file.modifiedMs === undefined ? undefined : source;
    const qemu = new QemuNbd({ image: { source, format, readOnly }, timedFile }, async () => {
      if ((await describeFile(source, readOnly)).identity === file.identity) return;
      throw new SdbcError('ESTALE', 'the image has been replaced by another; put it back');
    });
    const medium = await NbdMedium.open(qemu).catch(blame(this.path));
    this.innerSizeBytes = medium.sizeBytes;
    return attachMedium(medium, options);
  }

  private get currentPath(): string {
    return this.options.locate?.() ?? this.path;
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
      this.innerSizeBytes = undefined;
    }
    return { file, format };
  }
}
