import { readFileSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { s3Object } from '../../dist/storage/s3/s3-source.js';
import { expectBytes, MIB, noise } from '../support/bytes.js';
import { sandbox } from '../support/sandbox.js';
import { credentialsFile, KEY_VARIABLES, KEYS, startStore } from './store.js';

const BYTES = noise(4096, 1);
const TOKEN = 'session/token+1=';
const NO_FILES = { AWS_CONFIG_FILE: '/dev/null', AWS_SHARED_CREDENTIALS_FILE: '/dev/null' };
process.env.no_proxy = '127.0.0.1';

/** Resolves to a function that reads all of it. */
async function open(store, variables = KEY_VARIABLES, name = 'bucket/key') {
  const object = await s3Object(`s3://${name}`, { env: { ...NO_FILES, ...variables, AWS_ENDPOINT_URL: store.url } });
  onTestFinished(() => object.close());
  const version = await object.look();
  return async () => {
    const data = Buffer.alloc(version.sizeBytes);
    await object.read(version, 0, [data], AbortSignal.timeout(20_000));
    return data;
  };
}

const storeWith = async (state) => Object.assign(await startStore({ 'bucket/key': BYTES }), state);

test('reads each key, and none that resembles it', async () => {
  const keys = [
    'a b',
    'a+b',
    'a%20b',
    'a%',
    'a?b=c',
    'a#b',
    'a',
    'x/../a',
    './a',
    '/a',
    'x//a',
    'x/a',
    'x%2Fa',
    'x\\a',
  ];
  keys.push('\u00e9', 'e\u0301', '日本😀', "!*'()~&$@=;:,", 'a ', 'a\nb', '..');
  const store = await startStore(Object.fromEntries(keys.map((key) => [`with.dots/${key}`, Buffer.from(key)])));
  for (const key of keys) expect(String(await (await open(store, KEY_VARIABLES, `with.dots/${key}`))())).toBe(key);
});

test('is anonymous without keys', async () => {
  const store = await storeWith({ isPublic: true });
  expectBytes(await (await open(store, {}))(), BYTES);
  expect(store.requests.flatMap(Object.keys).join()).not.toMatch(/authorization|x-amz/);
});

test("learns the bucket's region and the store's time, once", async () => {
  const store = await storeWith({ region: 'eu-west-2', aheadMs: -7_200_000 });
  expectBytes(await (await open(store))(), BYTES);
  expect(store.requests).toHaveLength(4);
});

test('takes a renewed token from the file, for all reads that are under way', async () => {
  const box = sandbox();
  const store = await storeWith({ keys: { ...KEYS, token: TOKEN } });
  const read = await open(store, { AWS_SHARED_CREDENTIALS_FILE: box.image('keys', credentialsFile(store.keys)) });
  store.keys = { id: 'NEXT', secret: 'next', token: 'next' };
  await expect(read()).rejects.toThrow('the session token from AWS profile "default" has expired');
  box.image('keys', '[default]\naws_acc');
  await expect(read()).rejects.toThrow('has expired');
  box.image('keys', credentialsFile(store.keys));
  for (const data of await Promise.all([read(), read(), read(), read(), read()])) expectBytes(data, BYTES);
});

test('waits for a store that is busy, and fails for an object that has changed', async () => {
  const store = await storeWith();
  const read = await open(store);
  store.refusals.push([503, 'SlowDown'], [400, 'RequestTimeout'], [500, 'InternalError']);
  expectBytes(await read(), BYTES);
  store.objects['bucket/key'] = noise(BYTES.length, 2);
  await expect(read()).rejects.toMatchObject({ code: 'ESTALE' });
});

const always = (...refusal) => ({ refusals: Array(9).fill(refusal) });

test.each([
  ['NoSuchKey', { objects: {} }, 'ENOENT', 'no such key'],
  ['NoSuchBucket', always(404, 'NoSuchBucket'), 'ENOENT', 'no such bucket'],
  ['AccessDenied', always(403, 'AccessDenied'), 'EACCES', 'the keys from the environment may not read it'],
  ['SignatureDoesNotMatch', { keys: { ...KEYS, token: TOKEN, secret: 'other' } }, 'EACCES', 'secret key .* is wrong'],
  ['InvalidAccessKeyId', { keys: { id: 'other', token: TOKEN } }, 'EACCES', 'does not know the key id'],
  ['RequestTimeTooSkewed', always(403, 'RequestTimeTooSkewed'), 'EACCES', 'clock'],
  ['InvalidObjectState', always(403, 'InvalidObjectState'), 'EACCES', 'archived: restore it'],
  ['SlowDown', always(503, 'SlowDown'), 'EIO', 'too many requests'],
  [
    'PermanentRedirect',
    always(301, 'PermanentRedirect', { 'x-amz-bucket-region': 'eu-west-2' }),
    'EINVAL',
    'another region',
  ],
])('explains %s, without a secret', async (name, state, code, words) => {
  const store = await storeWith({ keys: { ...KEYS, token: TOKEN }, ...state });
  const error = await open(store, { ...KEY_VARIABLES, AWS_SESSION_TOKEN: TOKEN }).catch((failure) => failure);
  expect(error).toMatchObject({ code, message: expect.stringMatching(`${words}.*\\(${name}\\)$`) });
  for (const secret of [KEYS.id, KEYS.secret, TOKEN]) expect(error.message).not.toContain(secret);
});

test('mounts a qcow2, keeps it over a restart and offline, and stores no secret', async () => {
  const box = sandbox();
  const disk = Buffer.from(noise(MIB, 3).toString('hex'));
  box.image('raw', disk);
  await box.sh('qemu-img convert -c -f raw -O qcow2 raw image');
  const name = 'with.dots/a/../größe +%41?x=1#.qcow2';
  const store = await startStore({ [name]: readFileSync(box.path('image')), 'bucket/raw.img': disk });
  store.keys = { ...KEYS, token: TOKEN };
  for (const variable of Object.keys(box.env)) if (variable.startsWith('AWS_')) delete box.env[variable];
  Object.assign(box.env, NO_FILES, { AWS_ENDPOINT_URL: store.url, AWS_SHARED_CREDENTIALS_FILE: 'keys' });

  const { stderr } = await box.sdbc('mount', `s3://${name}`, 'mnt');
  expect(stderr).toMatch(/^sdbc: .*no keys were found.*\n$/);
  box.image('keys', credentialsFile(store.keys));
  const mount = await box.mount('--cache-dir', 'cache', '--log-level', 'debug', `s3://${name}`, 'mnt');
  process.kill(mount.pid, 'SIGKILL');
  await box.sh('cmp raw "mnt/$1"', 'größe +%41?x=1#.qcow2');
  await box.sh('echo s3://bucket/raw.img > mnt/.sdctl/open && cmp raw mnt/raw.img');
  await box.sh(
    'cat mnt/.sdctl/status > status && ! grep -rF -e "$1" -e "$2" -e "$3" status state cache',
    ...Object.values(store.keys),
  );
  await box.unmount();

  store.requests.length = 0;
  box.image('keys', '[default]\nsso_session = gone');
  await box.mount('--cache-dir', 'cache', '--offline', `disk=s3://${name}`, 'mnt');
  await box.sh('cmp raw mnt/disk');
  expect(store.requests).toEqual([]);
});
