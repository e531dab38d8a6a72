// Requests are only computed here. None is sent.
import { mkdirSync } from 'node:fs';
import { expect, test } from 'vitest';
import { parseS3Address } from '../../dist/storage/s3/address.js';
import { s3Kind } from '../../dist/storage/s3/kind.js';
import { readProfile } from '../../dist/storage/s3/profile.js';
import { S3Endpoint } from '../../dist/storage/s3/s3-endpoint.js';
import { signed } from '../../dist/storage/s3/sign.js';
import { addressOf } from '../../dist/storage/url.js';
import { sandbox } from '../support/sandbox.js';
import { credentialsFile, KEY_VARIABLES, KEYS } from './store.js';

async function endpointOf({ address = 's3://bucket/key', config, credentials, ...variables } = {}) {
  const box = sandbox();
  mkdirSync(box.path('.aws'));
  if (config) box.image('.aws/config', config);
  if (credentials) box.image('.aws/credentials', credentials);
  const surroundings = { env: { HOME: box.dir, ...variables } };
  return new S3Endpoint(parseS3Address(address), surroundings, await readProfile(surroundings));
}

const requestOf = async (given) => (await endpointOf(given)).request();
const urlOf = ({ origin, path }) => origin + path;
const keyIdOf = async (given) => /Credential=(\w+)/.exec((await requestOf(given)).headers.authorization)?.[1];
const withId = (id, name) => credentialsFile({ id, secret: 'secret' }, name);

// Amazon's examples of Signature Version 4 in the Authorization header, from the S3 API reference.
test.each([
  ['/?lifecycle', 'fea454ca298b7da1c68078a5d1bdbfbbe0d65c699e0f91ac7a200a0136783543'],
  ['/?max-keys=2&prefix=J', '34b48302e7b5fa45bde8084f4b7868a86f0a534bc59db6670ed5711ef69dc6f7'],
])("signs %s as Amazon's example does", (path, signature) => {
  const keys = { accessKeyId: KEYS.id, secretAccessKey: KEYS.secret };
  const target = { origin: 'https://examplebucket.s3.amazonaws.com', path };
  expect(signed(target, keys, 'us-east-1', Date.UTC(2013, 4, 24)).headers).toEqual({
    'x-amz-date': '20130524T000000Z',
    'x-amz-content-sha256': 'e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855',
    authorization: `AWS4-HMAC-SHA256 Credential=${KEYS.id}/20130524/us-east-1/s3/aws4_request, SignedHeaders=host;x-amz-content-sha256;x-amz-date, Signature=${signature}`,
  });
});

test('takes a key letter for letter', () => {
  expect(s3Kind.parse('S3://b//a/../x%20 y?z#.img')).toEqual({
    location: 's3://b//a/../x%20 y?z#.img',
    name: 'x%20 y?z#.img',
  });
});

test('takes a URL only if it has escaped nothing', () => {
  expect(addressOf(new URL('s3://bucket/a+b')).location).toBe('s3://bucket/a+b');
  expect(() => addressOf(new URL('s3://bucket/a b'))).toThrow('as a string');
});

test.each([
  ['s3://', 'names no bucket'],
  ['s3://../key', 'names no bucket'],
  ['s3://bucket', 'names no object'],
  ['s3://bucket/folder/', 'names no object'],
  ['s3://localhost:9000/bucket/key', 'set AWS_ENDPOINT_URL'],
  ['s3://arn:aws:s3:eu-west-1:1:accesspoint/point/key', 'write its alias'],
  [`s3://bucket/${'é'.repeat(513)}`, 'more than 1024 bytes'],
  ['s3://bucket/\ud800', 'is not text'],
  ['s3://bucket/key?X-Amz-Signature=0', 'give its https: URL'],
  ['s3://id:secret@bucket/key', /^an s3: address takes no keys/],
  [`s3://${KEYS.id}:${KEYS.secret}@bucket/key`, /^an s3: address takes no keys/],
])('refuses address %#', (text, message) => {
  expect(() => s3Kind.parse(text)).toThrow(message);
});

const SERVICES =
  '[default]\nservices = own\nendpoint_url = http://profile.test\n[services own]\ns3 =\n  endpoint_url = http://services.test\n';
const style = (name) => `[default]\ns3 =\n    addressing_style = ${name}\nregion = eu-west-1`;

test.each([
  [{}, 'https://bucket.s3.us-east-1.amazonaws.com/key'],
  [{ address: 's3://with.dots/a b+/../é' }, 'https://s3.us-east-1.amazonaws.com/with.dots/a%20b%2B/../%C3%A9'],
  [{ address: 's3://Old_Name/key' }, 'https://s3.us-east-1.amazonaws.com/Old_Name/key'],
  [{ AWS_REGION: 'cn-north-1', AWS_DEFAULT_REGION: 'x' }, 'https://bucket.s3.cn-north-1.amazonaws.com.cn/key'],
  [
    { AWS_REGION: '', AWS_DEFAULT_REGION: 'eu-north-1', config: style('auto') },
    'https://bucket.s3.eu-north-1.amazonaws.com/key',
  ],
  [{ config: style('path') }, 'https://s3.eu-west-1.amazonaws.com/bucket/key'],
  [{ AWS_ENDPOINT_URL: 'http://store.test:9000/base/' }, 'http://store.test:9000/base/bucket/key'],
  [{ AWS_ENDPOINT_URL: 'https://store.test', config: style('virtual') }, 'https://bucket.store.test/key'],
  [{ AWS_ENDPOINT_URL: 'http://[::1]:9000', config: style('virtual') }, 'http://[::1]:9000/bucket/key'],
  [{ AWS_ENDPOINT_URL_S3: 'http://s3.test', AWS_ENDPOINT_URL: 'http://all.test' }, 'http://s3.test/bucket/key'],
  [{ AWS_ENDPOINT_URL: 'http://all.test', config: SERVICES }, 'http://all.test/bucket/key'],
  [{ config: SERVICES }, 'http://services.test/bucket/key'],
  [{ config: SERVICES.replace('s3 =', 'sts =') }, 'http://profile.test/bucket/key'],
  [{ config: SERVICES, AWS_IGNORE_CONFIGURED_ENDPOINT_URLS: 'True' }, 'https://bucket.s3.us-east-1.amazonaws.com/key'],
])('finds address %#', async (given, url) => {
  expect(urlOf(await requestOf(given))).toBe(url);
});

test("goes to the bucket's region, and stays the same image", async () => {
  const endpoint = await endpointOf();
  const moved = (region) => ({
    status: 301,
    headers: { 'x-amz-bucket-region': region },
    body: '<Code>PermanentRedirect</Code>',
  });
  expect((await endpoint.explain(moved('other.test/'), endpoint.request())).message).toContain('set AWS_REGION');
  expect(await endpoint.explain(moved('ap-south-1'), endpoint.request())).toBe('again');
  expect(urlOf(endpoint.request())).toBe('https://bucket.s3.ap-south-1.amazonaws.com/key');
  expect(endpoint.identity).toBe((await endpointOf({ config: style('path'), ...KEY_VARIABLES })).identity);
});

test('tells stores and keys apart', async () => {
  const endpoints = ['http://a.test', 'http://a.test:81', 'http://a.test/base'].map((url) => ({
    AWS_ENDPOINT_URL: url,
  }));
  const regions = ['us-east-1', 'cn-north-1', 'us-gov-east-1'].map((region) => ({ AWS_REGION: region }));
  const keys = ['/key', './key', '%6Bey', 'key#1', 'key?1'].map((key) => ({ address: `s3://bucket/${key}` }));
  const all = await Promise.all([...endpoints, ...regions, ...keys].map(endpointOf));
  expect(new Set(all.map(({ identity }) => identity)).size).toBe(all.length);
});

test.each([
  [{}, undefined],
  [{ AWS_CONFIG_FILE: '/dev/null', AWS_ACCESS_KEY_ID: '', config: withId('CONFIG') }, undefined],
  [{ ...KEY_VARIABLES, credentials: withId('FILE'), config: '[default]\nsso_session = x' }, KEYS.id],
  [{ credentials: withId('FILE'), config: `${withId('CONFIG')}credential_process = x` }, 'FILE'],
  [{ config: withId('CONFIG') }, 'CONFIG'],
  [{ AWS_PROFILE: 'work', credentials: withId('FILE') + withId('WORK', 'work') }, 'WORK'],
  [{ AWS_PROFILE: 'my work', credentials: withId('FILE'), config: withId('WORK', 'profile  "my work"') }, 'WORK'],
  [{ AWS_SHARED_CREDENTIALS_FILE: '~/.aws/config', AWS_PROFILE: 'work', config: withId('WORK', 'work') }, 'WORK'],
  [{ credentials: `\ufeff${withId('WINDOWS').replaceAll('\n', '\r\n')}` }, 'WINDOWS'],
  [{ credentials: Buffer.from(`\ufeff${withId('WIDE')}`, 'utf16le') }, 'WIDE'],
  [{ credentials: '; old\n [default] # mine\n\tAWS_ACCESS_KEY_ID=TYPED # new\n\taws_secret_access_key: s' }, 'TYPED'],
])('finds keys %#', async (given, id) => {
  expect(await keyIdOf(given)).toBe(id);
});

test.each([
  [{ config: '[default]\nsso_session = x' }, /uses SSO.*export-credentials/],
  [{ config: '[default]\nrole_arn = x', credentials: withId('FILE') }, /assumes a role.*export-credentials/],
  [{ config: '[default]\ncredential_process = x' }, /runs a program.*export-credentials/],
  [{ AWS_PROFILE: 'work', config: withId('WORK', 'work') }, /AWS_PROFILE names "work".*\[profile NAME\]/],
  [{ AWS_ACCESS_KEY_ID: 'hidden', credentials: withId('FILE') }, 'no AWS_SECRET_ACCESS_KEY'],
  [{ AWS_SECRET_ACCESS_KEY: 'hidden' }, 'no AWS_ACCESS_KEY_ID'],
  [{ credentials: withId('"hidden"') }, 'quotes'],
  [{ ...KEY_VARIABLES, AWS_SESSION_TOKEN: 'hidden\nhidden' }, 'copy it again'],
  [{ credentials: '[default]\nhidden' }, /line 2 of .*credentials/],
  [{ config: '[default]\nservices = own' }, 'services section that is missing'],
  [{ AWS_CONFIG_FILE: '~/.aws' }, 'is not a plain file'],
  [{ AWS_REGION: 'other.test/' }, 'write a region'],
  [{ AWS_ENDPOINT_URL: 'localhost:9000' }, 'AWS_ENDPOINT_URL is no endpoint'],
  [{ AWS_ENDPOINT_URL: 'http://user:hidden@store.test' }, 'no password'],
])('refuses settings %#', async (given, message) => {
  const error = await requestOf(given).catch((failure) => failure);
  expect(error.message).toMatch(message);
  expect(error.message).not.toContain('hidden');
});
