export interface Endpoint {
  readonly host: string;
  readonly port: number;
}

export interface SdPairOptions {
  readonly listen: Endpoint;
  readonly peer: Endpoint;
  /** At least 16 bytes, and the same on both nodes. Text means the same whatever its line ends or byte-order mark. */
  readonly key: string | Uint8Array;
  /** Resolves only once the peer can no longer write. */
  readonly fence?: () => Promise<void>;
  /** A directory that both nodes see, for disks that are not files. The default is the state directory. */
  readonly generationDir?: string;
}
