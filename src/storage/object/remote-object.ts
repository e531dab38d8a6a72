import type { Segments } from '../../scsi/block-device.js';

export interface ObjectVersion {
  readonly sizeBytes: number;
  /** Equal only for the same content. It holds no secret, since it is stored. */
  readonly tag: string;
}

/** An image on a web server or in an object store. */
export interface RemoteObject {
  /** The same for every spelling of its address, and for a signed address that has been renewed. It holds no secret. */
  readonly identity: string;
  /** By which its format is told: the last part of its path, and of any that it was redirected to. */
  readonly names: readonly string[];
  /** Asks the server which version it has now. It gives up soon on one that is away. */
  look(): Promise<ObjectVersion>;
  /**
   * Fills `into` from this version and no other: ESTALE if the object has changed. The range lies within the object. It
   * waits for a server that is away until `signal` stops it, and settles only when it has finished with the memory.
   */
  read(version: ObjectVersion, offsetBytes: number, into: Segments, signal: AbortSignal): Promise<void>;
  /** Drops its connections. It still works afterwards. */
  close(): Promise<void>;
}
