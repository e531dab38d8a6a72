import type { FaultRules } from '../hba/fault-rules.js';
import { formatOfIdentity } from '../hba/formats.js';
import { isRemote, localPathOf } from '../hba/source.js';
import { quote, SdbcError } from '../os/errors.js';
import { linkTarget } from '../os/mount-table.js';
import { resolvesInto } from '../os/paths.js';
import { imageStorage } from '../sd/storage-kinds.js';
import type { Storage } from '../sd/storage.js';
import type { MountConfig } from './config.js';
import type { SupervisorLink } from './supervisor-link.js';

/** The images of a mount, whose locks the supervisor shares. */
export class MountStorage {
  /** Where each image whose lock was kept over a restart is now. */
  private readonly held: Map<string, string>;

  constructor(
    private readonly config: MountConfig,
    private readonly link: SupervisorLink,
    heldLocks: readonly [path: string, alias: string][],
  ) {
    this.held = new Map(heldLocks.map(([path, alias]) => [path, linkTarget(alias) ?? path]));
  }

  storageFor(path: string, faults: FaultRules | undefined, earlierIdentity?: string): Storage {
    const { readOnly, sectorBytes, dmaMaxBytes, format, mountpoint } = this.config;
    const locate = (): string => this.held.get(path) ?? path;
    const image = imageStorage(path, { readOnly, sectorBytes, dmaMaxBytes, faults, format, earlierIdentity, locate });
    let unchecked = localPathOf(path);
    let isRawFile = false;
    return {
      path,
      readOnly,
      describe: async () => {
        // A server that reads its own mount waits for itself.
        if (unchecked !== undefined && (await resolvesInto(unchecked, mountpoint))) {
          throw new SdbcError('EINVAL', `${quote(path)} is inside this mount; give the image itself`);
        }
        unchecked = undefined;
        const info = await image.describe();
        isRawFile = !isRemote(path) && formatOfIdentity(info.identity) === 'raw';
        return info;
      },
      connect: async ({ despiteLock } = {}) => {
        const device = await image.connect({ despiteLock: despiteLock || this.held.has(path) });
        // In other formats the lock is qemu-nbd's, and one held beside it would keep the next qemu-nbd out.
        if (isRawFile) await this.link.ask({ type: 'hold', path, readOnly });
        return device;
      },
      hasKeptLock: () => this.held.has(path),
      disconnected: () => this.release(path),
    };
  }

  /** Lets go of the locks that were kept for disks which this server has not attached. */
  async releaseAllBut(attached: readonly string[]): Promise<void> {
    await Promise.all(
      [...this.held.keys()].filter((path) => !attached.includes(path)).map((path) => this.release(path)),
    );
  }

  private release(path: string): Promise<void> {
    this.held.delete(path);
    return this.link.ask({ type: 'release', path });
  }
}
