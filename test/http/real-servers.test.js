import { rmSync, writeFileSync } from 'node:fs';
import { afterAll, afterEach, beforeAll, beforeEach, expect, test, vi } from 'vitest';
import { expectBytes, KIB, MIB, noise, TIB, writeAt } from '../support/bytes.js';
import { killAndWait, waitFor } from '../support/run.js';
import { Sandbox } from '../support/sandbox.js';
import { client, freePort, nginx, read, refusal, SECRET, tinyproxy } from './servers.js';

const DATA = noise(4 * MIB + 123);
const box = new Sandbox();
let web;
beforeAll(async () => {
  web = await nginx(box);
  web.put('disk.img', DATA);
});
afterAll(() => box.dispose());
beforeEach(() => void vi.stubEnv('NODE_EXTRA_CA_CERTS', web.caFile));
afterEach(() => void vi.unstubAllEnvs());

async function expectToServe(url, options) {
  const object = client(url, options);
  const version = await object.look();
  expect(version.sizeBytes).toBe(DATA.length);
  expectBytes(await read(object, version, 777, DATA.length - 777), DATA.subarray(777));
  return { object, version };
}

test('reads go side by side over connections that are kept, and work after close', async () => {
  const { object, version } = await expectToServe(`${web.https}/disk.img`);
  const parts = await Promise.all(Array.from({ length: 256 }, (_, n) => read(object, version, n * 16 * KIB, 16 * KIB)));
  expectBytes(Buffer.concat(parts), DATA.subarray(0, 4 * MIB));
  await expect.poll(() => web.requests().length).toBe(258);
  expect(new Set(web.requests().map((line) => line.split(' ')[0])).size).toBe(32);
  const [ofLook, ofFirstRead] = web.requests().map((line) => line.split(' ')[0]);
  expect(ofFirstRead).toBe(ofLook);
  expect(web.requests().filter((line) => !line.includes(' GET 206 '))).toEqual([]);
  await object.close();
  expectBytes(await read(object, version, 0, 9), DATA.subarray(0, 9));
});

test('the end of 1 TiB is read, and a server without ranges is refused before it has sent that', async () => {
  await writeAt(web.put('huge.img', TIB), TIB - 4, Buffer.from('last'));
  const object = client(`${web.http}/huge.img`);
  expect(String(await read(object, await object.look(), TIB - 4, 4))).toBe('last');
  await expect(client(`${web.http}/no-ranges/huge.img`).look()).rejects.toMatchObject(refusal('EPROTO', /ranges/));
});

test.each([
  ['an ETag', '', 2e9 / 2 + 500],
  ['a later time', '/no-etag', 1e9 + 500],
  ['an earlier time', '/no-etag', 1e9 - 500],
])('a change is seen by %s, also by a client that has not looked', async (_, place, seconds) => {
  web.put('changing.img', DATA);
  const url = `${web.http}${place}/changing.img`;
  const { object, version } = await expectToServe(url);
  expectBytes(await read(client(url), version, 5, 5), DATA.subarray(5, 10));
  web.put('changing.img', noise(DATA.length, 1), seconds);
  for (const one of [object, client(url)])
    await expect(read(one, version, 0, 9)).rejects.toMatchObject({ code: 'ESTALE' });
  expect((await object.look()).tag).not.toBe(version.tag);
});

test('a password or a header file lets it in, and a new token is taken from the file', async () => {
  await expectToServe(`${web.https.replace('//', `//me:${SECRET}%2F%40@`)}/private/disk.img`);
  const headerFile = box.image('headers', 'Authorization: Bearer old\n');
  const object = client(`${web.https}/bearer/disk.img`, { headerFile });
  await expect(object.look()).rejects.toMatchObject(refusal('EACCES', /401/));
  writeFileSync(headerFile, `Authorization: Bearer ${SECRET}\n`);
  expect(await object.look()).toMatchObject({ sizeBytes: DATA.length });
});

test('what cannot be opened says why', async () => {
  web.put('empty.img', 0);
  const cases = [
    [`${web.https}/missing.img?token=${SECRET}`, 'ENOENT', /404/],
    [`${web.https}/empty.img`, 'EINVAL', /empty/],
    [`${web.https}/to-http/disk.img?token=${SECRET}`, 'EPROTO', /from https to http/],
    [`${web.https.replace('127.0.0.1', 'localhost')}/disk.img`, 'EACCES', /ALTNAME/],
    [`http://me:${SECRET}@127.0.0.1:${await freePort()}/a`, 'ECONNREFUSED', /cannot be reached/],
    [`${web.https}/disk.img#query-${'0'.repeat(24)}`, 'EINVAL', /whole URL/],
  ];
  for (const [url, code, cause] of cases) await expect(client(url).look()).rejects.toMatchObject(refusal(code, cause));
  vi.stubEnv('NODE_EXTRA_CA_CERTS', undefined);
  await expect(client(`${web.https}/disk.img`).look()).rejects.toMatchObject(refusal('EACCES', /NODE_EXTRA_CA_CERTS/));
});

test('a redirect is followed once, and a failure is not remembered', async () => {
  const valid = web.grant('t');
  const { object, version } = await expectToServe(`${web.http}/to-https/signed/disk.img?token=t`);
  expect(web.requests().filter((line) => line.includes(' 302 /to-https'))).toHaveLength(1);
  rmSync(valid);
  await expect(read(object, version, 0, 9)).rejects.toMatchObject(refusal('EACCES', /renew/));
  web.grant('t');
  expectBytes(await read(object, version, 0, 9), DATA.subarray(0, 9));
});

test('a server that is away is a pause', async () => {
  const onAway = vi.fn();
  const { object, version } = await expectToServe(`${web.https}/disk.img`, { onAway });
  await killAndWait(web.running.child);
  const reading = Promise.all([read(object, version, 0, MIB), read(object, version, MIB, MIB)]);
  await waitFor('a notice', () => onAway.mock.calls.length > 0);
  await web.restart();
  expectBytes(Buffer.concat(await reading), DATA.subarray(0, 2 * MIB));
  expect(onAway.mock.calls).toEqual([[expect.stringContaining('ECONNREFUSED')]]);
});

test('each scheme goes through its own proxy, unless NO_PROXY names the host', async () => {
  const proxy = await tinyproxy(box, new URL(web.https).port);
  vi.stubEnv('HTTP_PROXY', proxy.url.replace('http://', ''));
  await expectToServe(`${web.https}/disk.img`);
  await expectToServe(`${web.http}/disk.img`);
  await expect.poll(proxy.log).toContain(`GET ${web.http}/disk.img`);
  expect(proxy.log()).not.toMatch(/: CONNECT /);
  vi.stubEnv('HTTPS_PROXY', proxy.url);
  await expectToServe(`${web.https}/disk.img`);
  await expect.poll(proxy.log).toContain(`CONNECT ${new URL(web.https).host}`);
  const misnamed = client(`${web.https.replace('127.0.0.1', 'localhost')}/disk.img`);
  await expect(misnamed.look()).rejects.toMatchObject(refusal('EACCES', /certificate/));

  for (const origin of [web.http, web.https]) {
    vi.stubEnv('no_proxy', undefined);
    for (const name of ['http_proxy', 'https_proxy']) vi.stubEnv(name, `http://127.0.0.1:${proxy.port}`);
    await expect(client(`${origin}/disk.img`).look()).rejects.toMatchObject(refusal('EACCES', /proxy answers 407/));
    vi.stubEnv('no_proxy', 'localhost, 127.0.0.1');
    await expectToServe(`${origin}/disk.img`);
  }
  vi.stubEnv('http_proxy', `ftp://me:${SECRET}@127.0.0.1`);
  await expect(client(`${web.http}/disk.img`).look()).rejects.toMatchObject(refusal('EINVAL', /HTTP_PROXY/));
});
