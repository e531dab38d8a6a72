/** An authenticated, ordered stream to the other node. */
export interface Connection {
  /** The other end, for messages. */
  readonly remote: string;
  /** The bytes are not changed afterwards. */
  send(bytes: Buffer): void;
  /** Call it in the tick in which the connection is handed over. `onClose` comes at most once. */
  listen(onData: (bytes: Buffer) => void, onClose: () => void): void;
  close(): void;
}

/** The way to the other node, as TLS and its simulated twin give it. */
export interface Network {
  /** `onRefused` hears, in words, of whoever failed to authenticate. */
  listen(onConnection: (connection: Connection) => void, onRefused: (why: string) => void): Promise<void>;
  /** Calls one of the two. An unreachable peer has no reason worth a log line. */
  dial(onConnection: (connection: Connection) => void, onFailed: (why?: string) => void): void;
  close(): void;
}
