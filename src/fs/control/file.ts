import type { Volumes } from '../volumes.js';

export type PeerState = 'none' | 'up' | 'down' | 'recovering';

/** What the daemon knows of the mount. */
export interface MountFacts {
  readonly mountpoint: string;
  readonly supervisorPid: number;
  /** Only where a program serves the mount through the library. Both pids are then its own, and get no signal. */
  readonly inProgram?: true;
  readonly transport: string;
  readonly peer: PeerState;
  readonly cacheBytes: number;
  readonly cacheDir: string | null;
  readonly writeLog: boolean;
  readonly safeStore: string | null;
  readonly stateDir: string;
  readonly logFile: string | null;
}

/** A control file for one kind of subject. What it lacks, it refuses. */
export interface ControlFile<Subject> {
  readonly name: string;
  /** Without the final newline. */
  read?(subject: Subject): string;
  /** Takes effect before it returns, or fails and changes nothing. `text` is trimmed. */
  write?(subject: Subject, text: string): void | Promise<void>;
  /** Its input is not looked at, so it need not be text. */
  readonly takesAnything?: boolean;
  /** A disk's file that needs nothing of the image, and so does not wait at the disk's gate. */
  readonly atAnyTime?: boolean;
}

export interface Mount {
  readonly volumes: Volumes;
  readonly facts: MountFacts;
  /** Why the last write to a control file failed. */
  lastError: string;
}
