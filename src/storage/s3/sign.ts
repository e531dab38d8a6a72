import aws4 from 'aws4';
import type { Request } from '../http/endpoint.js';
import type { Keys } from './keys.js';

/** A GET with Signature Version 4. S3 lets the range and the conditions be added unsigned. */
export function signed(
  { origin, path }: Omit<Request, 'headers'>,
  keys: Keys,
  region: string,
  timeMs: number,
): Request {
  const date = new Date(timeMs).toISOString().replace(/[-:]|\.\d+/g, '');
  const { host } = new URL(origin);
  const { headers = {} } = aws4.sign({ service: 's3', region, host, path, headers: { 'X-Amz-Date': date } }, keys);
  const named = Object.entries(headers).map(([name, value]) => [name.toLowerCase(), String(value)] as const);
  // The client sends the same host of itself.
  return { origin, path, headers: Object.fromEntries(named.filter(([name]) => name !== 'host')) };
}
