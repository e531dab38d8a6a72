// An image file or block device: opened directly if it is raw, and through qemu-nbd otherwise.
import { open, stat } from 'node:fs/promises';
import type { Medium } from '../../hba/medium.js';
import { quote, SdbcError } from '../../os/errors.js';
import { explain } from '../errors.js';
import { mayBeSameImage } from '../identity.js';
import { expectUsableAlone } from '../overlay/alone.js';
import { checkDependencies } from '../qemu/dependencies.js';
import { detectFormat, isLuks } from '../qemu/detect-format.js';
import {
  formatOfIdentity,
  identityIn,
  isMarkedReadOnly,
  markedReadOnly,
  unmarked,
  type ImageFormat,
} from '../qemu/formats.js';
import { headerFacts, type HeaderFacts } from '../qemu/header-facts.js';
import { directoryFor } from '../qemu/image-options.js';
import { readPassphrases } from '../qemu/key-file.js';
import { awaitOrphan } from '../qemu/qemu-nbd.js';
import { takeSample, type Sample } from '../qemu/sample.js';
import { inspect, type QemuInfo } from '../qemu/tools.js';
import type { ConnectOptions, Source, StorageInfo, StorageOptions } from '../storage.js';
import { describeFile } from './describe.js';
import { linkThatMatters } from './link-name.js';
import { openImage, type AsOverlay } from './open.js';

/** What is found out once about a file, and holds for as long as that file is at the path. */
interface Recognised extends Pick<HeaderFacts, 'isEncrypted'> {
  readonly identity: string;
  readonly format: ImageFormat;
  /** The name by which qemu must open it, if its own will not do. */
  readonly link?: string;
}

export class FileSource implements Source {
  private known: Recognised | undefined;
  /** The size of the disk within a file that is not raw. */
  private innerSizeBytes: number | undefined;
  /** What qemu has said of the file since it was last connected. */
  private inspected: QemuInfo | undefined;

  constructor(
    private readonly path: string,
    private readonly options: StorageOptions,
  ) {}

  /** Known once it has been described. */
  get readOnly(): boolean {
    return this.options.readOnly || isMarkedReadOnly(this.known?.identity ?? this.options.earlierIdentity ?? '');
  }

  async describe(): Promise<StorageInfo> {
    const { file, format, identity, link, isEncrypted } = await this.identify();
    if (format === 'raw') return file;
    await awaitOrphan(file.location);
    // Recovery opens the image by its location, and must come to the same backing file.
    const location = link ?? file.location;
    this.innerSizeBytes ??= (await this.inspect(location, format))?.['virtual-size'] ?? 0;
    // In whole milliseconds, which is how exactly the keeper of qemu-nbd can put it back.
    const time = file.modifiedMs === undefined ? undefined : (await stat(file.location, { bigint: true })).mtimeMs;
    const modifiedMs = time === undefined ? undefined : Number(time);
    const hasNoHoles = format === 'luks';
    return { ...file, identity, location, sizeBytes: this.innerSizeBytes, modifiedMs, isEncrypted, hasNoHoles };
  }

  async open({ despiteLock, guard }: ConnectOptions, asOverlay?: AsOverlay): Promise<Medium> {
    const { file, format, link, isEncrypted } = await this.identify();
    const { readOnly, options } = this;
    const passphrases = isEncrypted ? await this.passphrases() : undefined;
    if (format !== 'raw') await this.prepareForQemu(link ?? file.location, format, asOverlay);
    // A fence is not enough for qemu's formats: two writers would ruin their tables.
    const lockHeld = (await options.lockShare?.isKeptOn(file.location)) || (despiteLock && format === 'raw');
    const mayBeSameFile = async (path: string): Promise<boolean> =>
      mayBeSameImage(file, await describeFile(path, readOnly));
    const how = { readOnly, format, link, passphrases, lockHeld, guard, mayBeSameFile };
    const medium = await openImage(this.currentPath, { ...options, ...how, ...asOverlay });
    if (format !== 'raw') this.innerSizeBytes = medium.sizeBytes;
    return medium;
  }

  private get currentPath(): string {
    return this.options.locate?.() ?? this.path;
  }

  private async passphrases(): Promise<string[]> {
    const { keyFile, checkDependency } = this.options;
    if (keyFile !== undefined) {
      await checkDependency?.(keyFile);
      return readPassphrases(keyFile);
    }
    const cure = 'give --key-file with its passphrase, or --format raw to take its bytes as they are';
    throw new SdbcError('EACCES', `image ${quote(this.path)} is encrypted: ${cure}`);
  }

  private async prepareForQemu(name: string, format: ImageFormat, asOverlay?: AsOverlay): Promise<void> {
    // An orphan has the lock until it has closed the image.
    await awaitOrphan(name);
    if (asOverlay) return;
    if (format === 'qcow2') await expectUsableAlone(name);
    const { checkDependency } = this.options;
    if (!checkDependency) return;
    const info = this.inspected ?? (await this.inspect(name, format));
    this.inspected = undefined;
    if (info) await checkDependencies(info, directoryFor(name), checkDependency);
  }

  /** If qemu cannot read it now, connecting either repairs it or says why not. */
  private async inspect(name: string, format: ImageFormat): Promise<QemuInfo | undefined> {
    return (this.inspected = await inspect(name, format).catch(() => undefined));
  }

  private async identify(): Promise<Recognised & { file: StorageInfo }> {
    const path = this.currentPath;
    // That the file cannot be written is no fault if its format cannot be either.
    let unwritable: Error | undefined;
    const file = await describeFile(path, this.options.readOnly).catch((error: Error) => {
      unwritable = error;
      return describeFile(path, true);
    });
    let { known } = this;
    if (!known || unmarked(known.identity) !== identityIn(known.format, file.identity)) {
      known = this.known = await this.recognise(path, file);
      this.innerSizeBytes = this.inspected = undefined;
    }
    if (unwritable && !this.readOnly) throw unwritable;
    return { ...known, file };
  }

  private async recognise(path: string, file: StorageInfo): Promise<Recognised> {
    const { earlierIdentity = '', keyFile, notice, readOnly } = this.options;
    const earlier = formatOfIdentity(earlierIdentity);
    const isAsEarlier = unmarked(earlierIdentity) === identityIn(earlier, file.identity);
    const chosen = isAsEarlier ? earlier : this.options.format;
    if (chosen === 'raw') return { format: chosen, identity: file.identity };

    const sample = await sampleOf(path, file);
    const format = chosen ?? detectFormat(sample, keyFile !== undefined);
    const identity = identityIn(format, file.identity);
    if (format === 'raw') {
      if (isLuks(sample)) notice?.(`${quote(path)} is shown still encrypted; --key-file opens the disk within it`);
      return { format, identity };
    }
    const { isEncrypted, whyReadOnly } = headerFacts(format, sample);
    const link = await linkThatMatters(this.path, file.location, format);
    // A disk that has taken writes never turns read-only, which would hide them.
    if (isAsEarlier) return { format, identity: earlierIdentity, isEncrypted, link };
    if (whyReadOnly && !readOnly) notice?.(`${quote(path)} is read-only: ${whyReadOnly}`);
    return { format, identity: whyReadOnly ? markedReadOnly(identity) : identity, isEncrypted, link };
  }
}

async function sampleOf(path: string, { location, sizeBytes }: StorageInfo): Promise<Sample> {
  try {
    const file = await open(location, 'r');
    const read = (offsetBytes: number, into: Buffer): Promise<unknown> => file.read(into, 0, into.length, offsetBytes);
    return await takeSample([path, location], sizeBytes, read).finally(() => file.close());
  } catch (error) {
    throw await explain(path, error);
  }
}
