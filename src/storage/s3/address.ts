// `s3://BUCKET/KEY`, as the aws command reads it: the key is all that follows the bucket's slash, letter for letter.
import { quote, SdbcError } from '../../os/errors.js';

const MAX_KEY_BYTES = 1024;
/** Old buckets, and those of other stores, may have capitals and underscores. Ceph writes `TENANT:BUCKET`. */
const BUCKET = /^(?:\w*:)?[a-z\d][\w.-]{0,254}$/i;

export interface S3Address {
  readonly bucket: string;
  readonly key: string;
}

export function isS3Address(text: string): boolean {
  return /^s3:\/\//i.test(text);
}

export function parseS3Address(text: string): S3Address {
  const [, bucket, key = ''] = /^s3:\/\/([^/]*)(?:\/(.*))?$/is.exec(text) as string[];
  // A secret key may have slashes, so what follows one is not repeated either.
  if (bucket.includes('@') || (key.includes('@') && /^[A-Z\d]{16,}:/.test(bucket))) {
    throw new SdbcError('EINVAL', 'an s3: address takes no keys; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY');
  }
  const refusal = (why: string): SdbcError => new SdbcError('EINVAL', `${quote(text)} ${why}`);
  if (/\?.*\bX-Amz-(?:Signature|Credential)=/is.test(key)) throw refusal('is presigned; give its https: URL');
  if (bucket.startsWith('arn:')) throw refusal('names an access point by its ARN; write its alias as the bucket');
  if (/:\d+$/.test(bucket)) throw refusal('names a server; write s3://BUCKET/KEY, and set AWS_ENDPOINT_URL');
  if (!BUCKET.test(bucket)) throw refusal('names no bucket; write s3://BUCKET/KEY');
  if (key === '' || key.endsWith('/')) throw refusal('names no object; write s3://BUCKET/KEY, with the whole key');
  if (Buffer.byteLength(key) > MAX_KEY_BYTES) throw refusal(`has a key of more than ${MAX_KEY_BYTES} bytes; check it`);
  if (/[\0\p{Surrogate}]/u.test(key)) throw refusal('has a key that is not text; check it');
  return { bucket, key };
}

export function formatS3Address({ bucket, key }: S3Address): string {
  return `s3://${bucket}/${key}`;
}

export function lastPartOf({ key }: S3Address): string {
  return key.slice(key.lastIndexOf('/') + 1);
}

/** As a signature spells a path: only letters, digits, slashes and `-._~` stand for themselves. */
export function escapePath(text: string): string {
  const escape = (character: string): string => `%${character.charCodeAt(0).toString(16).toUpperCase()}`;
  return encodeURIComponent(text)
    .replace(/[!'()*]/g, escape)
    .replaceAll('%2F', '/');
}
