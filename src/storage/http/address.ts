// An http: or https: URL, parted into what may be shown and what may not.
import { loadCrypto } from '../../os/crypto.js';
import { quote, SdbcError } from '../../os/errors.js';

/** The parameters that grant access for a while, and so do not say which object is meant. */
const SIGNING = new RegExp(
  `^(?:${[
    'x-(?:amz|goog|oss)-(?:algorithm|credential|date|expires|signedheaders|signature(?:-version)?|security-token)',
    'awsaccesskeyid|googleaccessid|ossaccesskeyid|key-pair-id|keyname|temp_url_(?:sig|expires)',
    '(?:access|auth|private|security|_)?[-_]?token_*|jwt|authorization|hmac|signature|sig|expires?|expiry|exp|jsessionid',
  ].join('|')})$`,
);
/** Names that are too common to be passed over, unless a parameter beside them shows what they are. */
const SIGNING_BESIDE: Readonly<Record<string, RegExp>> = {
  // Azure's shared access signatures.
  sig: /^(?:s[teprvsi]|spr|sip|srt|sdd|ses|sk(?:oid|tid|[tesv])|s(?:a|u|du)oid|scid)$/,
  'key-pair-id': /^(?:policy|hash-algorithm)$/,
  // nginx's secure links.
  expires: /^md5$/,
};
/** In a location, it stands for the parameters that choose the object. */
const QUERY_MARK = /^#query-[\da-f]{24}$/;
const PATH_PARAMETERS = /;[\w-]+=[^/]*/g;

export interface WebAddress {
  /** Holds no secret, and is the same for every spelling and every signature. It parses to itself. */
  readonly location: string;
  readonly name: string;
  /** Absent if the text was a location that stands for a query, which cannot be had back from it. */
  readonly url?: URL;
}

export function isWebAddress(text: string): boolean {
  return /^https?:\/\//i.test(text);
}

export function parseWebAddress(text: string): WebAddress {
  const url = checkedUrl(text.trim());
  const path = plainPath(url.pathname);
  const name = lastPartOf(path) || url.hostname;
  if (url.search === '' && QUERY_MARK.test(url.hash)) return { location: url.origin + path + url.hash, name };
  const choosing = choosingParameters(url);
  return { location: url.origin + path + (choosing.length > 0 ? `#query-${digestOf(choosing)}` : ''), name, url };
}

/** Without parameters, and with only the escapes that matter (RFC 9110, 4.2.3). */
export function plainPath(path: string): string {
  return path.replace(PATH_PARAMETERS, '').replace(/%[\da-f]{2}/gi, (escape) => {
    const character = String.fromCharCode(parseInt(escape.slice(1), 16));
    return /[\w.~-]/.test(character) ? character : escape.toUpperCase();
  });
}

export function lastPartOf(path: string): string {
  return percentDecoded(path).toString().split('/').findLast(Boolean) ?? '';
}

/** A `%` that begins no escape stands for itself. */
export function percentDecoded(ascii: string): Buffer {
  const bytes = ascii.replace(/%([\da-f]{2})/gi, (_, hex: string) => String.fromCharCode(parseInt(hex, 16)));
  return Buffer.from(bytes, 'latin1');
}

export function digestOf(words: readonly string[]): string {
  return loadCrypto().createHash('sha256').update(JSON.stringify(words)).digest('hex').slice(0, 24);
}

function checkedUrl(text: string): URL {
  const refusal = (why: string): SdbcError => new SdbcError('EINVAL', `${quote(text)} ${why}`);
  // The parser would drop a line break, and take the first part of the path for a missing host.
  if (!URL.canParse(text) || /\p{Cc}|^\w+:\/\/[/\\]/u.test(text)) {
    throw refusal('is not a URL; write https://HOST/PATH, with %2F, %3F and %23 for /, ? and # in a password');
  }
  const url = new URL(text);
  if (url.port !== '' && url.username === '' && url.pathname.includes('@')) {
    throw refusal('can be read in two ways; write %2F for a / in a password, or %40 for an @ in a path');
  }
  return url;
}

function choosingParameters({ pathname, search }: URL): string[] {
  const inPath = (pathname.match(PATH_PARAMETERS) ?? []).flatMap((part) => part.split(';'));
  const parameters = [...inPath, ...search.slice(1).split('&')].filter(Boolean);
  const names = parameters.map((parameter) => parameter.split('=')[0].toLowerCase());
  const beside = Object.entries(SIGNING_BESIDE).flatMap(([sign, pattern]) => (names.includes(sign) ? [pattern] : []));
  return parameters.filter((_, at) => ![SIGNING, ...beside].some((pattern) => pattern.test(names[at])));
}
