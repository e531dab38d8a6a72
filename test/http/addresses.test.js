import { resolve } from 'node:path';
import { expect, test } from 'vitest';
import { mountWords } from '../../src/cli/fstab-options.js';
import { mountConfig } from '../../src/cli/mount-config.js';
import { parseCommandLine } from '../../src/cli/parse.js';
import { parseOpenRequest } from '../../src/fs/control/open-request.js';
import { withoutSecrets } from '../../src/os/secrets.js';
import { parseWebAddress } from '../../src/storage/http/address.js';
import { readHeaderFile } from '../../src/storage/http/header-file.js';
import { sandbox } from '../support/sandbox.js';
import { refusal, SECRET } from './servers.js';

// Nothing here is fetched.
const configOf = async (line) => mountConfig((await parseCommandLine(line.split?.(' ') ?? line)).invocation);
const locationOf = (text) => parseWebAddress(text).location;

test.each([
  'HTTPS://me:pw@Host:443/x/../%61%20b.img#part',
  'https://host/a b.img?X-Amz-Algorithm=a&X-Amz-Credential=b&X-Amz-Date=c&X-Amz-Expires=1&X-Amz-SignedHeaders=host&X-Amz-Signature=d&X-Amz-Security-Token=e',
  'https://host/a b.img?X-Goog-Signature=a&X-Goog-Date=b&GoogleAccessId=c',
  'https://host/a b.img?sv=1&sr=b&sp=r&st=1&se=2&spr=https&skoid=a&sig=b',
  'https://host/a b.img?Policy=a&Signature=b&Key-Pair-Id=c',
  'https://host/a b.img;jsessionid=1?token=a&access_token=b&expires=1&md5=c',
])('%s is the same image as ever', (text) =>
  expect(parseWebAddress(text)).toMatchObject({ location: 'https://host/a%20b.img', name: 'a b.img' }),
);

test('what remains of a query tells objects apart, and is not shown', () => {
  const locations = ['id=1', 'id=2', 'sv=1', 'versionId=1', 'md5=1'].map((query) =>
    locationOf(`http://h/get?${query}`),
  );
  expect(new Set(locations).size).toBe(5);
  expect(locations[0]).toMatch(/^http:\/\/h\/get#query-[\da-f]{24}$/);
  expect(locationOf('http://h/get?token=a&id=1')).toBe(locations[0]);
  expect(locationOf(locations[0])).toBe(locations[0]);
  expect(withoutSecrets(locations[0])).toBe(locations[0]);
});

test.each([
  ['os=https://me:p@ss@h/a?b=c@d', 'os=https://h/a?…'],
  ['https://h/a@2.img', 'https://h/a@2.img'],
  ['http://[::1]:80/a#token=1', 'http://[::1]:80/a?…'],
  ['https://me:12/pw@h/a', 'https://…'],
  ['https://me:p?w@h/a', 'https://…'],
  ['/here/htps:/me:pw@h/a;key=1', '/here/htps:/h/a?…'],
  ['nbd+unix:///a?socket=/s', 'nbd+unix:///a?socket=/s'],
])('%s is shown as %s', (text, shown) => expect(withoutSecrets(text)).toBe(shown));

test.each([
  [`mount https://me:${SECRET}/x@h/a m`, /not a URL/],
  [`mount https://me:1/${SECRET}@h/a m`, /two ways/],
  [`mount https:///a?${SECRET} m`, /not a URL/],
  [`mount https://h/a?${SECRET}\r m`, /carriage return/],
  [`https://h/a?${SECRET} m`, /not a command/],
  [`mount --format https://h/a?x=${SECRET} a m`, /cannot be/],
  [`mount -o image=https://h/a?x=1,${SECRET} b m`, /double quotes/],
  [`mount -o image="https://h/a?${SECRET} b m`, /unclosed/],
  [`mount a https://h/a?${SECRET}`, /MOUNTPOINT/],
  ['mount --offline https://h/a m', /needs a cache directory/],
  ['mount --overlay o a b m', /NAME=FILE/],
  ['mount --overlay a=o --snapshot a b m', /both/],
])('%j is refused', async (line, cause) => {
  const { message } = await configOf(line).catch((error) => error);
  expect(message).toMatch(cause);
  expect(message.toLowerCase()).not.toContain(SECRET.toLowerCase());
});

test('the whole URL travels beside the location, and no disk that is opened later inherits headers or trust', async () => {
  const url = `https://h/a?token=${SECRET}`;
  const list = 'header_file=h,allow-backing,offline,cache-dir=c,overlay=a=o,snapshot=b,image=/b';
  const { images, ...mount } = await configOf(mountWords(url, 'm', list, false));
  const shared = { headerFile: resolve('h'), allowBacking: true };
  expect(images).toEqual([
    { name: 'a', path: 'https://h/a', choices: { ...shared, url, overlay: resolve('o') } },
    { name: 'b', path: '/b', choices: { ...shared, snapshot: true } },
  ]);
  expect(mount.offline).toBe(true);
  for (const key of ['headerFile', 'allowBacking', 'overlay', 'snapshot']) expect(mount).not.toHaveProperty(key);
  expect(parseOpenRequest(`options=snapshot,header-file=/h os=${url}`)).toEqual({
    ...{ name: 'os', path: 'https://h/a', choices: { url, snapshot: true, headerFile: '/h' } },
  });
});

test('a header file may come from any editor, and its errors do not repeat it', async () => {
  const box = sandbox();
  const text = '\ufeff# Mine\r\n\r\n Authorization : Bearer a:b \r\nX-Key:1';
  for (const encoding of ['utf8', 'utf16le']) {
    const headers = await readHeaderFile(box.image('h', Buffer.from(text, encoding)));
    expect(headers).toEqual({ authorization: 'Bearer a:b', 'x-key': '1' });
  }
  const cases = { [SECRET]: /line 1/, [`A: 1\nRange: ${SECRET}`]: /line 2/, 'A: 1\na: 2': /repeats/, '\n': /empty/ };
  for (const [bad, cause] of Object.entries(cases)) {
    await expect(readHeaderFile(box.image('h', bad))).rejects.toMatchObject(refusal('EINVAL', cause));
  }
});
