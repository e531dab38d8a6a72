// TLS with the shared key as its pre-shared key. Only one cipher suite is allowed, and it has no certificates, so
// neither side can complete a handshake without the key. Its key exchange keeps old traffic secret if the key leaks.
import { createHash } from 'node:crypto';
import { hostname } from 'node:os';
import { connect, createServer, type Server, type TLSSocket } from 'node:tls';
import { codeOf, describeErrno, quote, SdbcError } from '../os/errors.js';
import { canonicalKey } from './key.js';
import type { Connection, Network } from './network.js';
import type { Endpoint } from './options.js';

export type { Endpoint };

/** Names the key in its canonical form. A listener offers it as its hint. */
const IDENTITY = 'sdbc-2';
/** Names the key as it was given, for a node of the first release, which neither gives a hint nor heeds one. */
const FIRST_IDENTITY = 'sdbc';
const SUITE = { ciphers: 'ECDHE-PSK-CHACHA20-POLY1305', minVersion: 'TLSv1.2', maxVersion: 'TLSv1.2' } as const;
const HANDSHAKE_TIMEOUT_MS = 2000;
const MAX_CONNECTIONS = 256;
/** A node's name must fit twice into a generation record. */
const MAX_NAME_PART = 50;
const WRONG_KEY = /BAD_RECORD_MAC|DECRYPT/;

export function formatEndpoint({ host, port }: Endpoint): string {
  return host.includes(':') ? `[${host}]:${port}` : `${host}:${port}`;
}

/** The peer's address is a part of it, as two containers can share a host name and a listening address. */
export function nodeName(listen: Endpoint, peer: Endpoint): string {
  const parts = [hostname(), formatEndpoint(listen), formatEndpoint(peer)];
  const [host, own, other] = parts.map((part) => part.replace(/[^\w.:[\]-]/g, '_').slice(-MAX_NAME_PART));
  return `${host} at ${own} facing ${other}`;
}

export class TlsNetwork implements Network {
  private readonly psks: ReadonlyMap<string, Buffer>;
  private server: Server | undefined;

  constructor(
    private readonly own: Endpoint,
    private readonly peer: Endpoint,
    key: Uint8Array,
  ) {
    const hash = (bytes: Uint8Array): Buffer => createHash('sha256').update(bytes).digest();
    this.psks = new Map([
      [IDENTITY, hash(canonicalKey(key))],
      [FIRST_IDENTITY, hash(key)],
    ]);
  }

  listen(onConnection: (connection: Connection) => void, onRefused: (why: string) => void): Promise<void> {
    const pskCallback = (_: TLSSocket, identity: string): Buffer | null => this.psks.get(identity) ?? null;
    const server = (this.server = createServer({
      ...SUITE,
      pskCallback,
      pskIdentityHint: IDENTITY,
      handshakeTimeout: HANDSHAKE_TIMEOUT_MS,
      noDelay: true,
    }));
    server.maxConnections = MAX_CONNECTIONS;
    server.on('secureConnection', (socket) => onConnection(wrap(socket, socket.remoteAddress ?? 'an unknown address')));
    server.on('tlsClientError', (error, socket) => {
      const from = socket.remoteAddress ? ` from ${socket.remoteAddress}` : '';
      socket.destroy();
      onRefused(`refused a connection${from}: ${explain(error) ?? 'it did not complete a TLS handshake'}`);
    });
    return new Promise((resolve, reject) => {
      server.on('error', (error) => {
        const problem = `cannot listen on ${quote(formatEndpoint(this.own))} (${describeErrno(codeOf(error))})`;
        reject(new SdbcError(codeOf(error), `${problem}; give --listen an address of this machine and a free port`));
      });
      server.listen(this.own, resolve);
    });
  }

  dial(onConnection: (connection: Connection) => void, onFailed: (why?: string) => void): void {
    const remote = formatEndpoint(this.peer);
    const socket = connect({
      ...SUITE,
      ...this.peer,
      pskCallback: (hint) => {
        const identity = hint === IDENTITY ? IDENTITY : FIRST_IDENTITY;
        return { psk: this.psks.get(identity) as Buffer, identity };
      },
      checkServerIdentity: () => undefined,
    });
    let why: string | undefined;
    const failed = (): void => {
      clearTimeout(timer);
      onFailed(why && `cannot pair with ${remote}: ${why}`);
    };
    const timer = setTimeout(() => socket.destroy(), HANDSHAKE_TIMEOUT_MS);
    socket.on('error', (error: Error) => (why = explain(error))).once('close', failed);
    socket.once('secureConnect', () => {
      clearTimeout(timer);
      socket.off('close', failed).setNoDelay(true);
      onConnection(wrap(socket, remote));
    });
  }

  close(): void {
    this.server?.close();
  }
}

function explain(error: Error): string | undefined {
  const { code = '' } = error as { code?: string };
  if (WRONG_KEY.test(code)) return 'it has a different key; give both nodes the same --peer-key-file';
  if (code === 'ENOTFOUND') return 'its name does not resolve; check --peer';
  return code.startsWith('ERR_SSL') ? `it does not speak this protocol (${code})` : undefined;
}

function wrap(socket: TLSSocket, remote: string): Connection {
  // Every error ends in 'close'.
  socket.on('error', () => {});
  return {
    remote,
    send: (bytes) => void socket.write(bytes),
    listen: (onData, onClose) => void socket.on('data', onData).once('close', onClose),
    close: () => socket.destroy(),
  };
}

export function isLoopback({ host }: Endpoint): boolean {
  return /^(localhost|::1|127\.[\d.]+)$/.test(host);
}
