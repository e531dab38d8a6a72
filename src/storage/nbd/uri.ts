// NBD URIs: nbd://HOST[:PORT][/EXPORT] and nbd+unix:///[EXPORT]?socket=PATH, and both with TLS as nbds.
import { isIPv6 } from 'node:net';
import { isAbsolute, resolve } from 'node:path';
import { quote, SdbcError } from '../../os/errors.js';

const DEFAULT_PORT = 10809;
const MAX_EXPORT_NAME_BYTES = 4096;
const TLS_PARAMETERS = ['tls-certificates', 'tls-hostname', 'tls-verify-peer', 'tls-psk-file', 'tls-type'];
export const MAX_SOCKET_PATH_BYTES = process.platform === 'linux' ? 107 : 103;

export interface NbdAddress {
  readonly endpoint: { readonly host: string; readonly port: number } | { readonly path: string };
  readonly exportName: string;
  readonly tls?: TlsChoices;
}

/** Its paths are absolute. */
export interface TlsChoices {
  /** A directory. */
  readonly certificates?: string;
  readonly hostname?: string;
  readonly verifiesPeer: boolean;
  readonly pskFile?: string;
  /** Whose key in that file. */
  readonly user?: string;
}

export function isNbdUri(text: string): boolean {
  return /^nbds?(?:\+\w+:|:\/)/i.test(text);
}

/** Without `baseDir` the paths in it must be absolute. */
export function parseNbdUri(text: string, baseDir?: string): NbdAddress {
  // Not the URL class: an export's name is free text, and that would take the dots out of `a/../b`.
  const [, scheme = '', authority = '', path = '', query = ''] =
    /^([^:]+):\/\/([^/?#]*)([^?#]*)(?:\?([^#]*))?$/s.exec(text) ?? [];
  const invalid = (problem: string): SdbcError =>
    new SdbcError('EINVAL', `${quote(text.replace(/\/\/[^/]*@/, '//'))} ${problem}`);
  const decode = (part: string): string => {
    try {
      return decodeURIComponent(part);
    } catch {
      throw invalid('has a bad percent escape; write % as %25');
    }
  };
  if (!/^nbds?(\+unix)?$/i.test(scheme)) {
    throw invalid('is not a URI that sdbc takes; write nbd://HOST[:PORT][/EXPORT] or nbd+unix:///[EXPORT]?socket=PATH');
  }
  const exportName = decode(path.slice(1));
  if (exportName.includes('\0') || Buffer.byteLength(exportName) > MAX_EXPORT_NAME_BYTES) {
    throw invalid(`has a bad export name; give at most ${MAX_EXPORT_NAME_BYTES} bytes, with no NUL`);
  }

  const isUnix = scheme.includes('+');
  const parameters = new Map<string, string>();
  for (const parameter of query.split('&').filter(Boolean)) {
    const [key] = parameter.split('=');
    if (key.startsWith('x-')) continue;
    const isKnown = key === 'socket' ? isUnix : TLS_PARAMETERS.includes(key);
    if (!isKnown) throw invalid(`has the unknown parameter ${quote(key)}; leave it out`);
    parameters.set(key, decode(parameter.slice(key.length + 1)));
  }
  const hostAt = authority.lastIndexOf('@') + 1;
  const user = hostAt > 0 ? authority.slice(0, hostAt - 1) : undefined;
  if (user !== undefined && (user.includes(':') || !parameters.has('tls-psk-file'))) {
    throw invalid('came with a user name or password; only tls-psk-file takes a name, and nothing a password');
  }
  const isSecure = /^nbds/i.test(scheme);
  if (!isSecure && TLS_PARAMETERS.some((key) => parameters.has(key))) {
    throw invalid('has a TLS parameter, but would not be encrypted; write nbds for nbd');
  }
  const tls = isSecure ? { tls: tlsChoices(parameters, user ? decode(user) : undefined, baseDir, invalid) } : {};

  const host = authority.slice(hostAt);
  if (!isUnix) return { endpoint: tcpEndpoint(decode(host), invalid), exportName, ...tls };
  const socket = parameters.get('socket');
  if (host !== '' || !socket) throw invalid('needs a socket and no host; write nbd+unix:///?socket=PATH');
  return { endpoint: { path: socketPath(socket, baseDir, invalid) }, exportName, ...tls };
}

type Refuse = (problem: string) => SdbcError;

function tlsChoices(
  parameters: ReadonlyMap<string, string>,
  user: string | undefined,
  baseDir: string | undefined,
  invalid: Refuse,
): TlsChoices {
  const valueOf = (key: string): string | undefined => {
    const value = parameters.get(key);
    if (value === '' || value?.includes('\0')) throw invalid(`has a bad ${key}; give a value, with no NUL`);
    return value;
  };
  const [certificates, pskFile] = ['tls-certificates', 'tls-psk-file'].map((key) => {
    const path = valueOf(key);
    return path && absolute(path, key, baseDir, invalid);
  });
  if (certificates && pskFile) throw invalid('has both tls-certificates and tls-psk-file; give one');
  const type = pskFile ? 'psk' : 'x509';
  if ((valueOf('tls-type') ?? type) !== type) throw invalid('has a bad tls-type; give x509, or psk with tls-psk-file');
  const verify = valueOf('tls-verify-peer') ?? '1';
  if (!/^(0|1|false|true|no|yes|off|on)$/i.test(verify)) throw invalid('has a bad tls-verify-peer; give 0 or 1');
  return {
    certificates,
    hostname: valueOf('tls-hostname'),
    verifiesPeer: /^(1|true|yes|on)$/i.test(verify),
    pskFile,
    user,
  };
}

function absolute(path: string, key: string, baseDir: string | undefined, invalid: Refuse): string {
  if (!isAbsolute(path) && baseDir === undefined) throw invalid(`has a relative ${key}; give the absolute path`);
  return resolve(baseDir ?? '/', path);
}

function tcpEndpoint(authority: string, invalid: Refuse): NbdAddress['endpoint'] {
  const match = /^(?:\[(.+)\]|([\w.-]*))(?::(\d*))?$/.exec(authority);
  const port = Number(match?.[3] || DEFAULT_PORT);
  if (!match || (match[1] !== undefined && !isIPv6(match[1])) || port < 1 || port > 65535) {
    throw invalid('has a bad host or port; write HOST, HOST:PORT or [IPV6]:PORT, with a port from 1 to 65535');
  }
  return { host: match[1] ?? (match[2].toLowerCase() || 'localhost'), port };
}

/** One that starts with a NUL is in Linux's abstract namespace. */
function socketPath(given: string, baseDir: string | undefined, invalid: Refuse): string {
  if (given.includes('\0', 1)) throw invalid('has a NUL in its socket; check the path');
  const path = given.startsWith('\0') ? given : absolute(given, 'socket', baseDir, invalid);
  if (Buffer.byteLength(path) <= MAX_SOCKET_PATH_BYTES) return path;
  throw invalid(`has a socket whose full path is over ${MAX_SOCKET_PATH_BYTES} bytes; link to it from a shorter one`);
}

/** The same for every spelling of an address. */
export function formatNbdUri({ endpoint, exportName, tls }: NbdAddress): string {
  const encode = (text: string): string => encodeURIComponent(text).replaceAll('%2F', '/');
  const query = Object.entries({
    socket: 'path' in endpoint ? endpoint.path : undefined,
    'tls-certificates': tls?.certificates,
    'tls-psk-file': tls?.pskFile,
    'tls-hostname': tls?.hostname,
    'tls-verify-peer': tls?.verifiesPeer === false ? '0' : undefined,
  })
    .flatMap(([key, value]) => (value === undefined ? [] : [`${key}=${encode(value)}`]))
    .join('&');
  const scheme = tls ? 'nbds' : 'nbd';
  const user = tls?.user ? `${encodeURIComponent(tls.user)}@` : '';
  if ('path' in endpoint) return `${scheme}+unix://${user}/${encode(exportName)}?${query}`;
  const host = isIPv6(endpoint.host) ? `[${endpoint.host.replace('%', '%25')}]` : endpoint.host;
  return `${scheme}://${user}${host}:${endpoint.port}${exportName && '/'}${encode(exportName)}${query && '?'}${query}`;
}
