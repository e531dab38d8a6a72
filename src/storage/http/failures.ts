// What a refusal or a broken exchange means. No message repeats a server's words or a redirect's path: both may hold secrets.
import { codeOf, type ErrnoCode, messageOf, SdbcError, toSdbcError } from '../../os/errors.js';
import type { Refusal } from './endpoint.js';
import { parseDate } from './version.js';

const LONGEST_RETRY_AFTER_MS = 300_000;
const CERTIFICATE_PROBLEM = /CERT|^UNABLE_TO_|^INVALID_(?:CA|PURPOSE)$|^HOSTNAME_MISMATCH$|^UND_ERR_PRX_TLS$/;

/** A failure that time may cure. */
export class Away extends SdbcError {
  constructor(
    code: ErrnoCode,
    message: string,
    readonly retryAfterMs = 0,
  ) {
    super(code, message);
  }
}

export function changed(): SdbcError {
  return new SdbcError('ESTALE', 'it has changed on its server; close it and open it again for the new version');
}

export function misbehaviour(what: string): SdbcError {
  return new SdbcError('EPROTO', `its server ${what}; download the image, or serve it from another`);
}

export function busy({ status, headers }: Refusal): Away {
  const after = headers['retry-after'] ?? '';
  const delayMs = /^\d+$/.test(after)
    ? Number(after) * 1000
    : (parseDate(after) ?? 0) - (parseDate(headers.date) ?? Date.now());
  const retryAfterMs = Math.max(0, Math.min(delayMs, LONGEST_RETRY_AFTER_MS));
  return new Away('EIO', `its server answers ${status}; try again later`, retryAfterMs);
}

export function failureFor(refusal: Refusal): SdbcError {
  const { status } = refusal;
  const answers = `its server answers ${status}`;
  if (isPassing(status)) return busy(refusal);
  if (status === 407) return refusedByProxy(status);
  if (status === 401 || status === 403) {
    return new SdbcError('EACCES', `${answers} and denies access; check the credentials, or renew the URL`);
  }
  if (status === 404 || status === 410)
    return new SdbcError('ENOENT', `${answers} and has no such file; check the URL`);
  return new SdbcError('EIO', `${answers}; check the URL`);
}

/** Of an error from undici or the network. */
export function failureOfExchange(error: unknown, origin: string): SdbcError {
  if (error instanceof SdbcError) return error;
  // A fault of ours would not pass with time.
  if (error instanceof TypeError && !('code' in error)) return toSdbcError(error);
  const code = String((error as { code?: unknown }).code);
  const proxyStatus = Number(/^Proxy .*\((\d{3})\)/.exec(messageOf(error))?.[1]);
  if (isPassing(proxyStatus)) return new Away('EIO', `the proxy answers ${proxyStatus} for ${origin}; try again later`);
  if (proxyStatus) return refusedByProxy(proxyStatus);
  if (CERTIFICATE_PROBLEM.test(code)) {
    const cure = 'check the host name and the clock, or name its authority in NODE_EXTRA_CA_CERTS';
    return new SdbcError('EACCES', `the certificate of ${origin} is not trusted (${code}); ${cure}`);
  }
  if (code === 'UND_ERR_INVALID_ARG') return new SdbcError('EINVAL', `the request is invalid (${messageOf(error)})`);
  if (code === 'UND_ERR_HEADERS_OVERFLOW') return misbehaviour('sends too many headers');
  if (/TIMEOUT$/.test(code)) return silent(origin);
  const cause = code === 'UND_ERR_SOCKET' ? 'the connection was closed' : code === 'undefined' ? 'bad reply' : code;
  return new Away(codeOf(error), `${origin} cannot be reached (${cause}); check the URL, the network and any proxy`);
}

export function silent(server: string): Away {
  return new Away('ETIMEDOUT', `${server} gives no answer; check the network and any proxy`);
}

/** 501 and 505 say what a server will never do. */
function isPassing(status: number): boolean {
  return [408, 425, 429].includes(status) || (status >= 500 && status !== 501 && status !== 505);
}

function refusedByProxy(status: number): SdbcError {
  return new SdbcError('EACCES', `the proxy answers ${status}; check HTTPS_PROXY, HTTP_PROXY and NO_PROXY`);
}
