// Whether a reply holds exactly the bytes that were asked for (RFC 9110, 14 and 15.3.7).
import type { Headers } from './endpoint.js';
import { misbehaviour } from './failures.js';

export interface ByteRange {
  readonly first: number;
  readonly last: number;
}

export function headersAskingFor({ first, last }: ByteRange): Headers {
  return { range: `bytes=${first}-${last}`, 'accept-encoding': 'identity' };
}

/** Of the whole object, if the reply tells it. */
export function sizeIn(headers: Headers): number | undefined {
  const sizeBytes = Number(/\/(\d+)$/.exec(headers['content-range'] ?? '')?.[1]);
  return Number.isSafeInteger(sizeBytes) ? sizeBytes : undefined;
}

export function expectRange({ first, last }: ByteRange, status: number, headers: Headers): void {
  if (status !== 206) throw misbehaviour(`does not serve ranges (it answers ${status})`);
  const { 'content-encoding': coding = '', 'transfer-encoding': framing = '', 'content-length': length } = headers;
  if (!/^(?:identity)?$/i.test(coding) || !/^(?:chunked)?$/i.test(framing)) {
    throw misbehaviour('sends it with a content encoding');
  }
  const [, from, to] = /^bytes[ =](\d+)-(\d+)\/(?:\d+|\*)$/i.exec(headers['content-range'] ?? '') ?? [];
  if (Number(from) !== first || Number(to) !== last || (length !== undefined && Number(length) !== last - first + 1)) {
    throw misbehaviour('sends another range than was asked for');
  }
}
