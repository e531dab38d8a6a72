// A small store on loopback that checks signatures by itself, and refuses as S3's documents say.
import { createHash, createHmac } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { onTestFinished } from 'vitest';

export const KEYS = { id: 'AKIAIOSFODNN7EXAMPLE', secret: 'wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY' };
export const KEY_VARIABLES = { AWS_ACCESS_KEY_ID: KEYS.id, AWS_SECRET_ACCESS_KEY: KEYS.secret };

const sha256 = (text) => createHash('sha256').update(text).digest('hex');
const hmac = (key, text) => createHmac('sha256', key).update(text).digest();

export const credentialsFile = ({ id, secret, token }, name = 'default') =>
  `[${name}]\naws_access_key_id = ${id}\naws_secret_access_key = ${secret}\naws_session_token = ${token ?? ''}\n`;

/** The path is spelt anew from what it names, as S3 does it. */
function signatureOf(name, headers, signedNames, scope, secret) {
  const escape = (byte) => `%${Buffer.from(byte, 'latin1').toString('hex').toUpperCase()}`;
  const path = Buffer.from(`/${name}`)
    .toString('latin1')
    .replace(/[^\w./~-]/g, escape);
  const lines = signedNames.split(';').map((header) => `${header}:${headers[header]}`);
  const request = ['GET', path, '', ...lines, '', signedNames, headers['x-amz-content-sha256']].join('\n');
  const text = ['AWS4-HMAC-SHA256', headers['x-amz-date'], scope, sha256(request)].join('\n');
  return hmac(scope.split('/').reduce(hmac, `AWS4${secret}`), text).toString('hex');
}

/** `objects` has the bytes of each `BUCKET/KEY`. A refusal is `[status, code, headers]`; those in `refusals` come first. */
export async function startStore(objects) {
  const store = { objects, keys: KEYS, region: 'us-east-1', aheadMs: 0, isPublic: false, refusals: [], requests: [] };

  function judge(name, headers) {
    if (!headers.authorization) return store.isPublic ? undefined : [403, 'AccessDenied'];
    const [, id, scope, signedNames, signature] = /Credential=(\w+)\/(.*), ?SignedHeaders=(.*), ?Signature=(.*)/.exec(
      headers.authorization,
    );
    const timeMs = Date.parse(headers['x-amz-date'].replace(/(....)(..)(..T..)(..)/, '$1-$2-$3:$4:'));
    const isUnsigned = (header) => /^(x-amz-|host$)/.test(header) && !signedNames.split(';').includes(header);
    if (Object.keys(headers).some(isUnsigned)) return [403, 'AccessDenied'];
    if (scope.split('/')[1] !== store.region)
      return [400, 'AuthorizationHeaderMalformed', { 'x-amz-bucket-region': store.region }];
    if (Math.abs(timeMs - Date.now() - store.aheadMs) > 900_000) return [403, 'RequestTimeTooSkewed'];
    if (headers['x-amz-security-token'] !== store.keys.token) return [400, 'ExpiredToken'];
    if (id !== store.keys.id) return [403, 'InvalidAccessKeyId'];
    if (signature !== signatureOf(name, headers, signedNames, scope, store.keys.secret))
      return [403, 'SignatureDoesNotMatch'];
  }

  const server = createServer(({ url, headers }, response) => {
    store.requests.push(headers);
    const name = decodeURIComponent(url.slice(1).split('?')[0].replaceAll('+', ' '));
    const bytes = store.objects[name];
    response.setHeader('date', new Date(Date.now() + store.aheadMs).toUTCString());
    const [status, code, more] = store.refusals.shift() ?? judge(name, headers) ?? (bytes ? [] : [404, 'NoSuchKey']);
    // S3 repeats the key id and the token in some of its errors.
    if (status)
      return response
        .writeHead(status, more)
        .end(`<Error><Code>${code}</Code><Message>${JSON.stringify(headers)}</Message></Error>`);
    const etag = `"${createHash('md5').update(bytes).digest('hex')}-2"`;
    if ((headers['if-match'] ?? etag) !== etag) return response.writeHead(412).end();
    const [first, last] = headers.range.match(/\d+/g).map(Number);
    response.writeHead(206, { etag, 'content-range': `bytes ${first}-${last}/${bytes.length}` });
    response.end(bytes.subarray(first, last + 1));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close().closeAllConnections());
  return Object.assign(store, { url: `http://127.0.0.1:${server.address().port}` });
}
