import type { FaultRules } from '../hba/fault-rules.js';
import { quote, SdbcError } from '../os/errors.js';
import { resolvesInto } from '../os/paths.js';
import { imageStorage, type Storage } from '../sd/storage.js';
import type { MountConfig } from './config.js';
import type { SupervisorLink } from './supervisor-link.js';

/** The images of a mount, whose locks the supervisor shares. */
export class MountStorage {
  private readonly held: Set<string>;

  constructor(
    private readonly config: MountConfig,
    private readonly link: SupervisorLink,
    heldLocks: readonly string[],
  ) {
    this.held = new Set(heldLocks);
  }

  storageFor(path: string, faults: FaultRules | undefined): Storage {
    const { readOnly, sectorBytes, dmaMaxBytes, mountpoint } = this.config;
    const image = (): Storage =>
      imageStorage(path, { readOnly, sectorBytes, dmaMaxBytes, faults, lockHeld: this.held.has(path) });
    let checked = false;
    return {
      path,
      readOnly,
      describe: async () => {
        // A server that reads its own mount waits for itself.
        if (!checked && (await resolvesInto(path, mountpoint))) {
          throw new SdbcError('EINVAL', `${quote(path)} is inside this mount; give the image itself`);
        }
        checked = true;
        return image().describe();
      },
      connect: async () => {
        const device = await image().connect();
        await this.link.ask({ type: 'hold', path, readOnly });
        return device;
      },
      disconnected: () => this.release(path),
    };
  }

  /** Lets go of the locks that were kept for disks which this server has not attached. */
  async releaseAllBut(attached: readonly string[]): Promise<void> {
    await Promise.all([...this.held].filter((path) => !attached.includes(path)).map((path) => this.release(path)));
  }

  private release(path: string): Promise<void> {
    this.held.delete(path);
    return this.link.ask({ type: 'release', path });
  }
}
