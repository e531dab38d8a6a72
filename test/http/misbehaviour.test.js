import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { expectBytes, KIB, MIB, noise } from '../support/bytes.js';
import { waitFor } from '../support/run.js';
import { sandbox } from '../support/sandbox.js';
import { client, LONG_AGO, misbehaving, read, refusal, SECRET } from './servers.js';

const DATA = noise(256 * KIB);

/** Its first reply is right. */
async function opened(handle, options) {
  const server = await misbehaving(DATA, (reply, facts) => facts.count > 1 && handle(reply, facts));
  const object = client(server.url, options);
  return { ...server, object, version: await object.look() };
}

function redirect(reply, location) {
  Object.assign(reply, { status: 302, headers: { location } });
}

test.each([
  ['another ETag', { etag: '"2"' }, 'ESTALE', /changed/],
  ['another size', { 'content-range': 'bytes 10-19/999' }, 'ESTALE', /changed/],
  ['no ETag', { etag: undefined }, 'EPROTO', /which version/],
  ['a weakened ETag', { etag: 'W/"1"' }, 'EPROTO', /which version/],
  ['a shifted range', { 'content-range': `bytes 11-20/${DATA.length}` }, 'EPROTO', /another range/],
  ['a shorter range', { 'content-range': `bytes 10-18/${DATA.length}` }, 'EPROTO', /another range/],
  ['two ranges', { 'content-range': ['bytes 10-19/*', 'bytes 0-9/*'] }, 'EPROTO', /another range/],
  ['no range', { 'content-range': undefined }, 'EPROTO', /another range/],
  ['another length', { 'content-length': 9 }, 'EPROTO', /another range/],
  ['an encoding', { 'content-encoding': 'gzip' }, 'EPROTO', /encoding/],
  ['a transfer coding', { 'transfer-encoding': 'gzip, chunked' }, 'EPROTO', /encoding/],
  ['huge headers', { filler: 'x'.repeat(MIB) }, 'EPROTO', /too many headers/],
])('a reply with %s is refused, and none of it is taken', async (_, headers, code, cause) => {
  const { object, version } = await opened((reply) => void Object.assign(reply.headers, headers));
  const into = Buffer.alloc(10);
  await expect(object.read(version, 10, [into], new AbortController().signal)).rejects.toMatchObject(
    refusal(code, cause),
  );
  expectBytes(into, Buffer.alloc(10));
});

test.each([
  [200, 'EPROTO'],
  [206, 'EPROTO'],
  [403, 'EACCES'],
  [412, 'ESTALE'],
  [416, 'ESTALE'],
  [501, 'EIO'],
])('an endless body after %i is cut off', async (status, code) => {
  let isClosed = false;
  const { object, version } = await opened(({ headers }, { response }) => {
    const pour = () => response.write(SECRET.repeat(10 * KIB), (error) => error || pour());
    response.writeHead(status, headers).on('close', () => (isClosed = true));
    return (pour(), true);
  });
  await expect(read(object, version, 0, DATA.length)).rejects.toMatchObject(refusal(code, /./));
  await waitFor('the connection to close', () => isClosed);
});

test.each([
  ['cut', (response) => response.destroy()],
  ['ended early', (response) => response.end()],
  ['stalled', () => {}],
])('a body that is %s is resumed where it stopped', async (_, stop) => {
  const handle = ({ headers, body }, { response, count }) =>
    count < 4 && (response.writeHead(206, headers).write(body.subarray(0, 1001), () => stop(response)), true);
  const { object, version, requests } = await opened(handle, { stallMs: 300 });
  expectBytes(await read(object, version, 0, 3000), DATA.subarray(0, 3000));
  expect(requests.slice(1).map((request) => [request.range, request['if-match']])).toEqual(
    ['0', '1001', '2002'].map((first) => [`bytes=${first}-2999`, '"1"']),
  );
});

test('a body is not resumed from another version', async () => {
  const { object, version } = await opened((reply, { count }) => {
    if (count === 2) reply.body = reply.body.subarray(0, 5);
    else reply.headers.etag = '"2"';
  });
  await expect(read(object, version, 0, 10)).rejects.toMatchObject({ code: 'ESTALE' });
});

test('silence, 5xx and 429 are tried again, and Retry-After holds for every read', async () => {
  const { object, version, requests } = await opened(
    (reply, { count, response }) => {
      if (count === 3) reply.status = 503;
      if (count === 4) Object.assign(reply, { status: 429, headers: { 'retry-after': 1 } });
      if (count > 4) response.writeEarlyHints({ link: '</a>; rel=preload' });
      return count === 2;
    },
    { stallMs: 300 },
  );
  const first = read(object, version, 0, 10);
  await waitFor('the 429', () => requests.length === 4);
  await sleep(300);
  expectBytes(Buffer.concat(await Promise.all([first, read(object, version, 10, 10)])), DATA.subarray(0, 20));
  for (const { atMs } of requests.slice(4)) expect(atMs - requests[3].atMs).toBeGreaterThan(990);
});

test('a read that is stopped ends at once, also while it waits for a connection, and leaves its memory alone', async () => {
  const held = [];
  const { object, version } = await opened(({ headers, body }, { response }) => {
    held.push(() => response.writeHead(206, headers).end(body));
    return true;
  });
  const [stop, into] = [new AbortController(), Buffer.alloc(10)];
  const reads = Promise.allSettled(Array.from({ length: 40 }, () => object.read(version, 0, [into], stop.signal)));
  await waitFor('every connection to be in use', () => held.length === 32);
  stop.abort();
  expect(new Set((await reads).map(({ reason }) => reason))).toEqual(new Set([stop.signal.reason]));
  for (const answer of held) answer();
  await sleep(100);
  expectBytes(into, Buffer.alloc(10));
});

test('credentials stay with their origin, and a target that has expired is asked for again', async () => {
  let valid = 1;
  const store = await misbehaving(DATA, (reply, { request }) => {
    if (!request.url.endsWith(`=${valid}`)) reply.status = 403;
  });
  const front = await misbehaving(DATA, (reply, { request }) =>
    redirect(reply, request.url === '/disk.img' ? 'next' : `${store.url.replace('disk.img', 'real.qcow2')}?n=${valid}`),
  );
  const headerFile = sandbox().image('headers', `X-Key: ${SECRET}`);
  const object = client(front.url.replace('//', '//me:pw@'), { headerFile });
  const version = await object.look();
  expect(object.names).toEqual(['disk.img', 'real.qcow2']);
  for (valid of [1, 1, 2, 2]) expectBytes(await read(object, version, 0, 9), DATA.subarray(0, 9));
  const credentials = ({ requests }) => requests.map((request) => [request.authorization, request['x-key']]);
  expect(credentials(front)).toEqual(Array(4).fill([`Basic ${btoa('me:pw')}`, SECRET]));
  expect(credentials(store)).toEqual(Array(6).fill([undefined, undefined]));
});

test('while a mirror is away, one with the same version takes its place, and one with another is passed over', async () => {
  const first = await misbehaving(DATA, (reply, { count }) => void (count > 1 && (reply.status = 503)));
  const other = await misbehaving(DATA, ({ headers }) => void (headers.etag = '"2"'));
  const same = await misbehaving(DATA);
  const front = await misbehaving(DATA, (reply, { count }) => redirect(reply, [first, other, same][count - 1].url));
  const object = client(front.url);
  expectBytes(await read(object, await object.look(), 0, 9), DATA.subarray(0, 9));
  expect([other.requests.length, same.requests.length]).toEqual([1, 1]);
});

test('a redirect that comes to lead to another file is a change, even with the same ETag', async () => {
  let latest = '/v1/disk.img';
  const { url } = await misbehaving(DATA, (reply, { request }) => request.url !== latest && redirect(reply, latest));
  const object = client(url);
  const version = await object.look();
  latest = '/v2/disk.img';
  await expect(read(object, version, 0, 9)).rejects.toMatchObject({ code: 'ESTALE' });
});

test.each([
  ['redirects in a circle', (reply) => redirect(reply, `/a?token=${SECRET}`), /without end/],
  ['redirects to a file', (reply) => redirect(reply, 'file:///disk.img'), /no web address/],
  ['redirects nowhere', (reply) => redirect(reply, undefined), /no web address/],
  ['hides the size', ({ headers }) => void (headers['content-range'] = 'bytes 0-0/*'), /size/],
  ['has no validator', ({ headers }) => void delete headers.etag, /no version/],
  ['has only a weak ETag', ({ headers }) => void (headers.etag = 'W/"1"'), /no version/],
])('a server that %s is refused', async (_, handle, cause) => {
  await expect(client((await misbehaving(DATA, handle)).url).look()).rejects.toMatchObject(refusal('EPROTO', cause));
});

test('with a weak ETag the time is the condition, once it is a second old', async () => {
  let etag = 'W/"1"';
  const { url, requests } = await misbehaving(DATA, ({ headers }, { count }) => {
    Object.assign(headers, { etag, 'last-modified': 'Sun Nov  6 08:49:37 1994' }, count === 1 && { date: LONG_AGO });
  });
  const object = client(url);
  const version = await object.look();
  expect(version.tag).toBe('http1:{"sizeBytes":262144,"etag":"\\"1\\"","modifiedMs":784111777000}');
  expectBytes(await read(object, version, 0, 9), DATA.subarray(0, 9));
  expect([requests[2]['if-match'], requests[2]['if-unmodified-since']]).toEqual([undefined, LONG_AGO]);
  etag = 'W/"2"';
  await expect(read(object, version, 0, 9)).rejects.toMatchObject({ code: 'ESTALE' });
});
