// An image on a web server or in an object store: read-only, raw or in one of qemu's formats. Its identity names its version,
// so whatever would refuse another image, such as a restart or an overlay, refuses another version too.
import type { Medium } from '../../hba/medium.js';
import { loadCrypto } from '../../os/crypto.js';
import { quote, SdbcError } from '../../os/errors.js';
import { blame } from '../errors.js';
import { detectFormat, formatNamedBy } from '../qemu/detect-format.js';
import { formatOfIdentity, identityIn, type ImageFormat } from '../qemu/formats.js';
import { headerFacts } from '../qemu/header-facts.js';
import { readPassphrases } from '../qemu/key-file.js';
import { takeSample } from '../qemu/sample.js';
import type { ConnectOptions, Source, StorageInfo, StorageOptions } from '../storage.js';
import { namedFiles } from './named-files.js';
import { ObjectMedium } from './object-medium.js';
import type { RemoteObject } from './remote-object.js';
import { throughQemu } from './through-qemu.js';

const LOOK_PATIENCE_MS = 60_000;

/** From the first look until the disk is detached. */
interface Sighting {
  readonly bytes: ObjectMedium;
  readonly identity: string;
  readonly format: ImageFormat;
  readonly isEncrypted?: boolean;
  readonly namesFiles?: boolean;
}

export function objectSource(object: RemoteObject, location: string, options: StorageOptions): Source {
  return new ObjectSource(object, location, options);
}

class ObjectSource implements Source {
  readonly readOnly = true;
  private sighting: Promise<Sighting> | undefined;
  private isOpen = false;
  /** Of the disk within an image that is not raw. Only opening tells. */
  private innerSizeBytes = 0;

  constructor(
    private readonly object: RemoteObject,
    private readonly location: string,
    private readonly options: StorageOptions,
  ) {}

  async describe(): Promise<StorageInfo> {
    const { bytes, identity, format, isEncrypted } = await this.sight();
    return {
      identity,
      location: this.location,
      sizeBytes: format === 'raw' ? bytes.sizeBytes : this.innerSizeBytes,
      uid: process.geteuid?.() ?? 0,
      gid: process.getegid?.() ?? 0,
      mode: 0o600,
      hasLocks: false,
      isEncrypted,
      isImmutable: true,
      isCachedBeneath: true,
    };
  }

  async open({ guard, stats }: ConnectOptions): Promise<Medium> {
    const { bytes, format, isEncrypted, namesFiles } = await this.sight();
    bytes.onLost = (error) => guard?.lost(error);
    if (stats) bytes.countIn(stats);
    this.isOpen = true;
    const release = (): Promise<void> => {
      this.isOpen = false;
      return this.close();
    };
    if (format === 'raw') return { ...rawDisk(bytes), close: release };
    try {
      const source = this.location;
      const passphrases = isEncrypted ? await this.passphrases() : undefined;
      const image = { source, format, readOnly: true, passphrases, backing: namesFiles ? undefined : 'none' } as const;
      const disk = await throughQemu(bytes, image).catch(blame(source));
      this.innerSizeBytes = disk.sizeBytes;
      return { ...disk, close: () => disk.close().finally(release) };
    } catch (error) {
      await release();
      throw error;
    }
  }

  async close(): Promise<void> {
    const { sighting } = this;
    if (this.isOpen || !sighting) return;
    this.sighting = undefined;
    await (await sighting.catch(() => undefined))?.bytes.close();
  }

  private async passphrases(): Promise<string[]> {
    const { keyFile, checkDependency } = this.options;
    if (keyFile === undefined)
      throw new SdbcError('EACCES', `image ${quote(this.location)} is encrypted: give --key-file`);
    await checkDependency?.(keyFile);
    return readPassphrases(keyFile);
  }

  private sight(): Promise<Sighting> {
    return (this.sighting ??= this.look().catch((error) => {
      this.sighting = undefined;
      throw error;
    }));
  }

  private async look(): Promise<Sighting> {
    const { object, location, options } = this;
    let bytes: ObjectMedium | undefined;
    // Reads wait for a server that is away, but a mount must not.
    const impatience = setTimeout(() => bytes?.cancel(), LOOK_PATIENCE_MS);
    try {
      bytes = await ObjectMedium.open(object, location, options);
      return await this.recognise(bytes);
    } catch (error) {
      await (bytes ?? object).close();
      throw error;
    } finally {
      clearTimeout(impatience);
    }
  }

  private async recognise(bytes: ObjectMedium): Promise<Sighting> {
    const { location, options } = this;
    const { sizeBytes, tag, names } = bytes.known;
    const version = loadCrypto().createHash('sha256').update(`${sizeBytes} ${tag}`).digest('hex').slice(0, 32);
    const versioned = `${this.object.identity}#${version}`;
    const earlier = formatOfIdentity(options.earlierIdentity ?? '');
    const chosen = options.earlierIdentity === identityIn(earlier, versioned) ? earlier : options.format;
    if (chosen === 'raw') return { bytes, identity: versioned, format: chosen };

    const pinning = bytes.pinHead();
    // The tail would take a second connection, and says nothing of a qcow2.
    const needsTail = (chosen ?? formatNamedBy(location)) !== 'qcow2';
    const read = async (offsetBytes: number, into: Buffer): Promise<void> => {
      if (offsetBytes === 0) (await pinning).copy(into);
      else if (needsTail) await bytes.read(offsetBytes, [into]);
    };
    const [head, sample] = await Promise.all([pinning, takeSample([location, ...names], sizeBytes, read)]).catch(
      blame(location),
    );
    const format = chosen ?? detectFormat(sample, options.keyFile !== undefined);
    const files = namedFiles(format, head);
    for (const file of files) await this.expectAllowed(file);
    const { isEncrypted } = headerFacts(format, sample);
    return { bytes, identity: identityIn(format, versioned), format, isEncrypted, namesFiles: files.length > 0 };
  }

  private async expectAllowed(file: string): Promise<void> {
    const { allowBacking, checkDependency } = this.options;
    const what = `image ${quote(this.location)} would have ${file ? quote(file.split('?')[0]) : 'other files'} opened for it`;
    if (!file.startsWith('/')) {
      throw new SdbcError('ENOTSUP', `${what}, and only an absolute path on this machine can be allowed: download it`);
    }
    if (!allowBacking) throw new SdbcError('EPERM', `${what}: give --allow-backing if you trust it with that file`);
    await checkDependency?.(file);
  }
}

function rawDisk(bytes: ObjectMedium): Omit<Medium, 'close'> {
  return {
    sizeBytes: bytes.sizeBytes,
    readOnly: true,
    limits: bytes.limits,
    read: (offsetBytes, data) => bytes.read(offsetBytes, data),
    tryRead: (offsetBytes, data) => bytes.tryRead(offsetBytes, data),
    write: () => bytes.write(),
    sync: () => bytes.sync(),
    cancel: () => bytes.cancel(),
  };
}
