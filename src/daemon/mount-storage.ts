import { stat } from 'node:fs/promises';
import { dirname } from 'node:path';
import type { ImageArgument } from '../fs/image-argument.js';
import type { EarlierVolume } from '../fs/volumes.js';
import type { FaultRules } from '../hba/fault-rules.js';
import { localPathOf } from '../storage/kinds.js';
import { quote, SdbcError } from '../os/errors.js';
import { linkTarget } from '../os/mount-table.js';
import { lastNameIn } from '../os/paths.js';
import { imageStorage } from '../storage/image-storage.js';
import { overlayFileFor } from '../storage/overlay/overlay.js';
import type { LockShare, Storage, StorageInfo } from '../storage/storage.js';
import { choicesInForce, type MountConfig } from './config.js';
import { baseLockOf } from './lock-keys.js';
import type { SupervisorLink } from './supervisor-link.js';
import { wayIntoMount } from './way-into-mount.js';

/** A lock that the supervisor has kept over a restart. */
interface KeptLock {
  /** Leads to the supervisor's descriptor. */
  readonly alias: string;
  /** Where the image was last seen, once it has been looked for. */
  path?: string;
}

/** The images of a mount, whose locks the supervisor shares. */
export class MountStorage {
  private readonly kept: Map<string, KeptLock>;

  constructor(
    private readonly config: MountConfig,
    private readonly link: SupervisorLink,
    heldLocks: readonly [path: string, alias: string][],
    private readonly notice: (line: string) => void,
  ) {
    this.kept = new Map(heldLocks.map(([path, alias]) => [path, { alias }]));
  }

  storageFor(
    { path: location, choices = {}, snapshotFile }: ImageArgument & Pick<EarlierVolume, 'snapshotFile'>,
    faults: FaultRules | undefined,
    earlier?: StorageInfo,
  ): Storage {
    const { config, notice } = this;
    const { sectorBytes, dmaMaxBytes, cacheDir, stateDir } = config;
    const chosen = { ...choicesInForce(config, choices), stateDir, snapshotFile };
    const overlay = overlayFileFor(chosen, location);
    const path = overlay ?? location;
    const baseKey = baseLockOf(path);
    /** The key of each lock that an attach takes, with the local path that it starts from. */
    const files = new Map([[path, localPathOf(path)]]);
    if (overlay !== undefined) files.set(baseKey, localPathOf(location));
    const locate = (key: string, first: string): string => this.kept.get(key)?.path ?? first;
    const image: Storage = imageStorage(location, {
      ...chosen,
      ...{ sectorBytes, dmaMaxBytes, cacheDir, faults, notice, snapshotFile: overlay },
      ...{ earlierIdentity: earlier?.identity, earlierBaseIdentity: earlier?.base?.identity },
      locate: () => locate(path, path),
      lockShare: this.lockShareFor(path, () => image.readOnly),
      baseShare: { locate: () => locate(baseKey, location), lockShare: this.lockShareFor(baseKey, () => true) },
      snapshotShare: this.lockShareFor(dirname(path), () => true),
      checkDependency: (file) => this.expectOutside(location, file),
    });
    let isChecked = false;
    let isConnected = false;
    const prepare = async (): Promise<void> => {
      for (const [key, file] of files) {
        if (!isConnected) await this.followKept(key, key === path ? path : location);
        if (!isChecked && file !== undefined) await this.expectOutside(location, locate(key, file));
      }
      isChecked = true;
    };
    return {
      path,
      overlay: image.overlay,
      dispose: async () => image.dispose?.(),
      isExclusive: choices.exclusive,
      get readOnly() {
        return image.readOnly;
      },
      describe: () => prepare().then(() => image.describe()),
      connect: async (options) => {
        await prepare();
        const device = await image.connect(options).catch(async (error) => {
          // The base's is taken first, and may be all that was.
          if (overlay !== undefined && !this.kept.has(baseKey)) await this.release(baseKey);
          throw error;
        });
        isConnected = true;
        return device;
      },
      renew: (url) => image.renew?.(url),
      close: async () => image.close?.(),
      hasKeptLock: () => this.kept.has(path),
      disconnected: async () => {
        isConnected = false;
        // The path may lead elsewhere by the next attach.
        isChecked = false;
        await Promise.all([...files.keys()].map((key) => this.release(key)));
      },
    };
  }

  /** Lets go of the locks that were kept for disks which this server has not attached. */
  async releaseAllBut(attached: readonly string[]): Promise<void> {
    const wanted = new Set(attached);
    await Promise.all([...this.kept.keys()].filter((path) => !wanted.has(path)).map((path) => this.release(path)));
  }

  /** `file` is the image at `path`, or one that it depends on. */
  private async expectOutside(path: string, file: string): Promise<void> {
    const way = await wayIntoMount(file, this.config.mountpoint);
    if (way === undefined) return;
    if (way === localPathOf(path)) {
      throw new SdbcError('EINVAL', `${quote(path)} is inside this mount; give the image itself`);
    }
    const what = `${quote(path)} depends on ${quote(way)}, which is inside this mount`;
    throw new SdbcError('EINVAL', `${what}; serve the two from different mounts`);
  }

  /** Finds where the file of a kept lock is now. ESTALE if it is known to be nowhere. */
  private async followKept(key: string, path: string): Promise<void> {
    const kept = this.kept.get(key);
    const target = kept && kept.alias !== key && linkTarget(kept.alias);
    if (!kept || !target) return;
    const name = lastNameIn(target);
    if (name !== target && (await stat(kept.alias).catch(() => undefined))?.nlink === 0) {
      throw new SdbcError('ESTALE', `${quote(path)} has been deleted or replaced`);
    }
    // The name of a file on a detached mount starts at that mount's root, and so leads elsewhere.
    if (name !== (kept.path ?? path) && (await areOneFile(kept.alias, name))) kept.path = name;
  }

  private lockShareFor(path: string, isReadOnly: () => boolean): LockShare {
    return {
      isKeptOn: async (file) => {
        const kept = this.kept.get(path);
        if (!kept) return false;
        if (await areOneFile(kept.alias, file)) return true;
        // Its filesystem has been mounted anew, and the old mount's lock keeps nobody out.
        await stat(file);
        await this.release(path);
        return false;
      },
      hold: (at) => this.link.ask({ type: 'hold', path, at, readOnly: isReadOnly() }),
      release: () => this.release(path),
    };
  }

  private release(path: string): Promise<void> {
    this.kept.delete(path);
    return this.link.ask({ type: 'release', path });
  }
}

async function areOneFile(one: string, other: string): Promise<boolean> {
  const [a, b] = await Promise.all([one, other].map((path) => stat(path, { bigint: true }).catch(() => undefined)));
  return a !== undefined && a.dev === b?.dev && a.ino === b.ino;
}
