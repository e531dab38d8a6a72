import type { CacheSize } from '../cache/size.js';
import type { FileAccess } from '../fs/disk-file.js';
import type { ImageArgument } from '../fs/image-argument.js';
import type { ImageFormat } from '../storage/qemu/formats.js';
import type { ImageChoices } from '../storage/storage.js';
import type { Endpoint } from '../mirror/tls.js';
import type { CacheDirectory } from '../recovery/options.js';

export type TransportName = 'kernel' | 'fuse-native';
export type LogLevel = 'trace' | 'debug' | 'info' | 'warn' | 'error' | 'fatal' | 'silent';

export interface PairConfig {
  readonly listen: Endpoint;
  readonly peer: Endpoint;
  /** In base64. It is read once, so that a restarted server does not depend on the file. */
  readonly key: string;
  /** A program and its arguments, and where to run it. */
  readonly fence?: { readonly words: readonly string[]; readonly cwd: string };
}

/** Everything that a mount needs to know. It crosses process boundaries as JSON, and its paths are absolute. */
export interface MountConfig extends CacheSize {
  readonly images: readonly ImageArgument[];
  readonly mountpoint: string;
  readonly cacheDir?: CacheDirectory;
  /** Node hints at start, as `sd` flags. */
  readonly hints: number;
  /** Of the images named here, and of those opened later. Without one, each file's is found when it is opened. */
  readonly format?: ImageFormat;
  readonly keyFile?: string;
  readonly readOnly: boolean;
  readonly offline?: boolean;
  readonly snapshot?: boolean;
  readonly partitions?: boolean;
  readonly access?: FileAccess;
  readonly allowOther: boolean;
  readonly sectorBytes?: number;
  readonly dmaMaxBytes?: number;
  readonly transport: TransportName;
  /** Whether the kernel transport may spin briefly for the next request before it sleeps. */
  readonly poll: boolean;
  readonly module: 'cache' | 'direct';
  readonly safeStore: boolean;
  readonly faults: boolean;
  readonly stateDir: string;
  /** `SDBC_STORE_DIR`, as the command's working directory resolves it. */
  readonly storeDir?: string;
  readonly pair?: PairConfig;
  /** For the generation records of disks that are not files. */
  readonly generationDir?: string;
  /** Whether a stop that finds the mount busy is tried again until it succeeds. */
  readonly keepsStopping?: boolean;
  readonly logLevel: LogLevel;
  /** Without one, logs go to stderr in the foreground and to the state directory otherwise. */
  readonly logFile?: string;
}

/** An image's own choices, over those that the mount has made for every disk. */
export function choicesInForce(config: MountConfig, own: ImageChoices = {}): ImageChoices & { readOnly: boolean } {
  return {
    ...own,
    format: own.format ?? config.format,
    keyFile: own.keyFile ?? config.keyFile,
    readOnly: config.readOnly || own.readOnly === true,
    offline: config.offline || own.offline,
    snapshot: config.snapshot || own.snapshot,
  };
}
