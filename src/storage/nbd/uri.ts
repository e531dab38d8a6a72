// NBD URIs: nbd://HOST[:PORT][/EXPORT] and nbd+unix:///[EXPORT]?socket=PATH.
import { isIPv6 } from 'node:net';
import { isAbsolute, resolve } from 'node:path';
import { quote, SdbcError } from '../../os/errors.js';

const DEFAULT_PORT = 10809;
const MAX_EXPORT_NAME_BYTES = 4096;
export const MAX_SOCKET_PATH_BYTES = process.platform === 'linux' ? 107 : 103;

export interface NbdAddress {
  readonly endpoint: { readonly host: string; readonly port: number } | { readonly path: string };
  readonly exportName: string;
}

export function isNbdUri(text: string): boolean {
  return /^nbds?(?:\+\w+:|:\/)/i.test(text);
}

/** Without `baseDir` a socket's path must be absolute. */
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
  if (/^nbds/i.test(text)) throw invalid('needs TLS, which sdbc lacks; use nbd:// through a tunnel such as ssh -L');
  if (!/^nbd(\+unix)?$/i.test(scheme)) {
    throw invalid('is not a URI that sdbc takes; write nbd://HOST[:PORT][/EXPORT] or nbd+unix:///[EXPORT]?socket=PATH');
  }
  if (authority.includes('@')) throw invalid('came with a user name, which only TLS uses; leave it out');
  const exportName = decode(path.slice(1));
  if (exportName.includes('\0') || Buffer.byteLength(exportName) > MAX_EXPORT_NAME_BYTES) {
    throw invalid(`has a bad export name; give at most ${MAX_EXPORT_NAME_BYTES} bytes, with no NUL`);
  }

  const isUnix = scheme.length > 'nbd'.length;
  let socket = '';
  for (const parameter of query.split('&').filter(Boolean)) {
    const [key] = parameter.split('=');
    if (isUnix && key === 'socket') socket = decode(parameter.slice(key.length + 1));
    else if (!key.startsWith('x-')) throw invalid(`has the unknown parameter ${quote(key)}; leave it out`);
  }
  if (!isUnix) return { endpoint: tcpEndpoint(decode(authority), invalid), exportName };
  if (authority !== '' || socket === '') throw invalid('needs a socket and no host; write nbd+unix:///?socket=PATH');
  return { endpoint: { path: socketPath(socket, baseDir, invalid) }, exportName };
}

type Refuse = (problem: string) => SdbcError;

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
  const isAbstract = given.startsWith('\0');
  if (!isAbstract && !isAbsolute(given) && baseDir === undefined) {
    throw invalid('has a relative socket; give the absolute path');
  }
  const path = isAbstract ? given : resolve(baseDir ?? '/', given);
  if (Buffer.byteLength(path) <= MAX_SOCKET_PATH_BYTES) return path;
  throw invalid(`has a socket whose full path is over ${MAX_SOCKET_PATH_BYTES} bytes; link to it from a shorter one`);
}

/** The same for every spelling of an address. */
export function formatNbdUri({ endpoint, exportName }: NbdAddress): string {
  const encode = (text: string): string => encodeURIComponent(text).replaceAll('%2F', '/');
  if ('path' in endpoint) return `nbd+unix:///${encode(exportName)}?socket=${encode(endpoint.path)}`;
  const host = isIPv6(endpoint.host) ? `[${endpoint.host.replace('%', '%25')}]` : endpoint.host;
  return `nbd://${host}:${endpoint.port}${exportName && '/'}${encode(exportName)}`;
}
