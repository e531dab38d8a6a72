// Which version of an object a reply is of, and how a request is tied to one (RFC 9110, 8.8 and 13.1).
import type { ObjectVersion } from '../object/remote-object.js';
import type { Headers } from './endpoint.js';

const STRONG_ETAG = /^"[!#-~\x80-\xff]+"$/;
/** Times count in whole seconds, so a change in the second of the last one would not show. */
export const SETTLING_MS = 1000;

/** As JSON, behind the version of this format, it is a version's tag. */
export interface Validators {
  readonly sizeBytes: number;
  /** A strong one, unless there is a time beside it. */
  readonly etag?: string;
  readonly modifiedMs?: number;
  /** Stands for the path that a redirect led to. Validators tell apart only the versions of one resource. */
  readonly target?: string;
}

const TAG_FORMAT = 'http1:';

export function versionOf({ sizeBytes, etag, modifiedMs, target }: Validators): ObjectVersion {
  return { sizeBytes, tag: TAG_FORMAT + JSON.stringify({ sizeBytes, etag, modifiedMs, target }) };
}

export function validatorsIn({ tag }: ObjectVersion): Validators | undefined {
  return tag.startsWith(TAG_FORMAT) ? (JSON.parse(tag.slice(TAG_FORMAT.length)) as Validators) : undefined;
}

/** `unsettled` if its only validator is a time that is too recent to rely on. */
export function validatorsOf(headers: Headers): Pick<Validators, 'etag' | 'modifiedMs'> | 'none' | 'unsettled' {
  if (STRONG_ETAG.test(headers.etag ?? '')) return { etag: headers.etag };
  const modifiedMs = parseDate(headers['last-modified']);
  if (modifiedMs === undefined) return 'none';
  if ((parseDate(headers.date) ?? Date.now()) - modifiedMs < SETTLING_MS) return 'unsettled';
  return { etag: opaquePartOf(headers.etag), modifiedMs };
}

/** If-Match compares strongly, so a weak ETag would never pass it. */
export function conditionFor({ etag = '', modifiedMs }: Validators): Headers {
  return modifiedMs === undefined
    ? { 'if-match': etag }
    : { 'if-unmodified-since': new Date(modifiedMs).toUTCString() };
}

/** A server may ignore a condition, and an older file passes If-Unmodified-Since. So each reply must show its version. */
export function compareVersion({ etag, modifiedMs }: Validators, headers: Headers): 'same' | 'other' | 'unknown' {
  const [etagNow, modifiedNowMs] = [opaquePartOf(headers.etag), parseDate(headers['last-modified'])];
  if (etag !== undefined && etagNow !== undefined && etagNow !== etag) return 'other';
  if (modifiedMs === undefined) return headers.etag === etag ? 'same' : 'unknown';
  return modifiedNowMs === undefined ? 'unknown' : modifiedNowMs === modifiedMs ? 'same' : 'other';
}

/** Each of HTTP's three forms is in GMT, though the oldest does not say so. */
export function parseDate(text: string | undefined): number | undefined {
  if (text === undefined || !/\d\d:\d\d:\d\d/.test(text)) return undefined;
  const ms = Date.parse(/(?:GMT|UTC|[+-]\d{4})$/.test(text) ? text : `${text} GMT`);
  return Number.isNaN(ms) ? undefined : ms;
}

function opaquePartOf(etag: string | undefined): string | undefined {
  return etag?.replace(/^W\//, '');
}
