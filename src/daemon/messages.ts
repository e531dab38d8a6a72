// What the command, the supervisor and the server say to one another, over Node's IPC channel.
import { SdbcError, toSdbcError, type ErrnoCode } from '../os/errors.js';
import type { Settings } from './carried-over.js';
import type { MountConfig } from './config.js';

/** An upgrade can put a newer server under a running supervisor. Raise this when they could misunderstand each other. */
export const PROTOCOL_VERSION = 1;

// The descriptors that a server inherits.
export const FUSE_FD = 4;
export const STORE_FD = 5;
export const HANDLES_FD = 6;
export const RESULT_FD = 7;

export interface ServerStart {
  readonly type: 'start';
  readonly version: number;
  readonly config: MountConfig;
  readonly storePath: string | null;
  readonly logFile: string | null;
  /** `fresh` is a new mount, `gone` none: the server only drains. A number is the protocol version of one to resume. */
  readonly mount: 'fresh' | 'gone' | number;
  /** The kernel transport's mount, as `MAJOR:MINOR`. It may have left the mountpoint, and live on as a copy. */
  readonly device?: string;
  /** The descriptors that it has not inherited, but must take from a socket: see early-server.ts. */
  readonly handedOver?: number[];
  /** After a restart. */
  readonly settings?: Settings;
  /** The images whose locks the supervisor has kept, each with a path that reaches it even after a rename. */
  readonly heldLocks: [path: string, alias: string][];
}

export type ToServer = ServerStart | { readonly type: 'stop' } | { readonly type: 'done'; readonly id: number };

export type LockRequest =
  /** `at` is where the image is now. */
  | { readonly type: 'hold'; readonly path: string; readonly at?: string; readonly readOnly: boolean }
  | { readonly type: 'release'; readonly path: string };

export interface Failure {
  readonly code: ErrnoCode;
  readonly message: string;
}

/** These reach the command too. */
export type News =
  | { readonly type: 'notice'; readonly line: string }
  | { readonly type: 'progress'; readonly doneBytes: number; readonly totalBytes: number }
  /** `resumeMinor` is there if a restarted server could carry on with this mount. */
  | { readonly type: 'ready'; readonly resumeMinor?: number }
  | { readonly type: 'ended'; readonly failure?: Failure };

export type FromServer =
  | News
  | { readonly type: 'settings'; readonly settings: Settings }
  /** The server is about to die of this. A supervisor that does not know the message ignores it. */
  | { readonly type: 'crashed'; readonly cause: string }
  /** The server has begun to stop, or has found the mount busy and goes on. */
  | { readonly type: 'stopping'; readonly stopping: boolean }
  | (LockRequest & { readonly id: number });

export function failureOf(error: unknown): Failure {
  const { code, message } = toSdbcError(error);
  return { code, message };
}

export function errorOf({ code, message }: Failure): SdbcError {
  return new SdbcError(code, message);
}

/** Sends to the parent. Resolves once the message is in the channel, or the parent has gone. */
export function sendToParent(message: FromServer): Promise<void> {
  return new Promise((resolve) => {
    if (process.connected && process.send) process.send(message, undefined, undefined, () => resolve());
    else resolve();
  });
}
