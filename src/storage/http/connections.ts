// The connections to an object's servers, directly or through the user's proxy, and one GET over them.
import { readFile } from 'node:fs/promises';
import type { SecureContext } from 'node:tls';
import type { Dispatcher } from 'undici';
import { usersEnvironment } from '../../os/environment.js';
import { quote, SdbcError } from '../../os/errors.js';
import { fileError } from '../../os/image-file.js';
import type { Headers, Request } from './endpoint.js';

/** To each origin, made at need. With 64 KiB on each they fill 1 Gbit/s at 10 ms. */
const MAX_CONNECTIONS = 32;
const IDLE_MS = 30_000;

/** Takes a part of the body, which it must not keep. False ends the reply there. */
export type BodyTaker = (chunk: Buffer) => boolean;
/** Without a taker, the body is not read. */
export type ReplyTaker = (status: number, headers: Headers) => BodyTaker | undefined;

export interface ConnectionOptions {
  /** Holds more authorities to trust, beside those of NODE_EXTRA_CA_CERTS. */
  readonly caFile?: string;
  /** How long a server may be silent in the middle of an exchange. */
  readonly stallMs?: number;
}

export class Connections {
  private readonly agents = new Map<string, Promise<Dispatcher>>();

  constructor(private readonly options: ConnectionOptions) {}

  /** Rejects with what a taker throws, or with undici's error. Once it has settled, no taker is called. */
  async get(request: Request, takeReply: ReplyTaker, signal: AbortSignal): Promise<void> {
    const agent = await this.agentFor(request.origin.startsWith('https:') ? 'https' : 'http');
    const { stallMs = 15_000 } = this.options;
    signal.throwIfAborted();
    await new Promise<void>((resolve, reject) => {
      const exchange = new Exchange(takeReply, signal, resolve, reject);
      agent.dispatch({ ...request, method: 'GET', headersTimeout: stallMs, bodyTimeout: stallMs }, exchange);
    });
  }

  async close(): Promise<void> {
    const agents = [...this.agents.values()];
    this.agents.clear();
    await Promise.allSettled(agents.map(async (agent) => (await agent).destroy()));
  }

  private agentFor(scheme: 'http' | 'https'): Promise<Dispatcher> {
    let agent = this.agents.get(scheme);
    if (!agent) {
      this.agents.set(scheme, (agent = makeAgent(scheme, this.options.caFile)));
      agent.catch(() => this.agents.delete(scheme));
    }
    return agent;
  }
}

class Exchange implements Dispatcher.DispatchHandler {
  private controller: Dispatcher.DispatchController | undefined;
  private takeBody: BodyTaker | undefined;
  private isOver = false;
  private readonly onAbort = (): void => this.cut(this.signal.reason);

  constructor(
    private readonly takeReply: ReplyTaker,
    private readonly signal: AbortSignal,
    private readonly resolve: () => void,
    private readonly reject: (error: unknown) => void,
  ) {
    signal.addEventListener('abort', this.onAbort);
  }

  onRequestStart(controller: Dispatcher.DispatchController): void {
    this.controller = controller;
    // It was given up while it waited for a connection.
    if (this.isOver) this.cut();
  }

  onResponseStart(_: unknown, status: number, fields: Record<string, string | string[] | undefined>): void {
    if (status < 200) return;
    const entries = Object.entries(fields).map(([name, value]) => [name, [...new Set([value].flat())].join(', ')]);
    this.goOnIf(() => (this.takeBody = this.takeReply(status, Object.fromEntries(entries) as Headers)) !== undefined);
  }

  onResponseData(_: unknown, chunk: Buffer): void {
    this.goOnIf(() => this.takeBody?.(chunk) === true);
  }

  onResponseEnd(): void {
    this.settle();
  }

  onResponseError(_: unknown, error: Error): void {
    this.settle(error);
  }

  private goOnIf(take: () => boolean): void {
    try {
      if (this.isOver || !take()) this.cut();
    } catch (error) {
      this.cut(error);
    }
  }

  private cut(error?: unknown): void {
    this.settle(error);
    this.controller?.abort(new Error('the reply is not wanted'));
  }

  private settle(error?: unknown): void {
    this.isOver = true;
    this.signal.removeEventListener('abort', this.onAbort);
    if (error === undefined) this.resolve();
    else this.reject(error);
  }
}

/** One for each scheme, or undici would send https through HTTP_PROXY too. */
async function makeAgent(scheme: 'http' | 'https', caFile: string | undefined): Promise<Dispatcher> {
  const env = usersEnvironment();
  const proxy = proxyIn(env, `${scheme}_proxy`);
  const usesTls = scheme === 'https' || proxy.startsWith('https:');
  const caFiles = [env.NODE_EXTRA_CA_CERTS, caFile].filter((path) => path) as string[];
  const [undici, secureContext] = await Promise.all([import('undici'), usesTls ? contextTrusting(caFiles) : undefined]);
  const tls = secureContext && { secureContext };
  return new undici.EnvHttpProxyAgent({
    ...{ httpProxy: proxy, httpsProxy: proxy, noProxy: env.no_proxy ?? env.NO_PROXY ?? '' },
    // Most proxies tunnel only to port 443.
    ...{ proxyTunnel: false, connect: tls, requestTls: tls, proxyTls: tls },
    ...{ connections: MAX_CONNECTIONS, keepAliveTimeout: IDLE_MS },
  });
}

/** Empty for none. */
function proxyIn(env: NodeJS.ProcessEnv, name: string): string {
  const given = (env[name] ?? env[name.toUpperCase()] ?? '').trim();
  const url = given === '' || given.includes('://') ? given : `http://${given}`;
  if (url === '' || (/^https?:/i.test(url) && URL.canParse(url))) return url;
  throw new SdbcError(
    'EINVAL',
    `${name.toUpperCase()} is not the address of an HTTP proxy; set it to http://HOST:PORT`,
  );
}

/** It is made once, as reading the authorities takes longer than a handshake. */
async function contextTrusting(caFiles: readonly string[]): Promise<SecureContext> {
  const { createSecureContext } = await import('node:tls');
  const secureContext = createSecureContext();
  for (const path of caFiles) {
    const certificates = await readFile(path).catch((error) => {
      throw new SdbcError('EINVAL', `the certificates in ${quote(path)} cannot be read (${fileError(error).message})`);
    });
    // The option `ca` would replace the usual authorities, which may be the system's.
    (secureContext.context as { addCACert(pem: Buffer): void }).addCACert(certificates);
  }
  return secureContext;
}
