import { resolve } from 'node:path';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { mountWords } from '../../src/cli/fstab-options.js';
import { mountConfig } from '../../src/cli/mount-config.js';
import { parseCommandLine } from '../../src/cli/parse.js';
import { publicPartOf } from '../../src/daemon/mount-source.js';
import { parseOpenRequest } from '../../src/fs/control/open-request.js';
import { parseImageArgument } from '../../src/fs/image-argument.js';

const configOf = async (words) => mountConfig((await parseCommandLine(words)).invocation);
const LIST = 'format=raw,format=b=QCOW2,read_only=a,key-file="b=/k,1",key-file=./x=y';

test.each(
  [
    'mount --format raw --format b=vdi --format=b=QCOW2 --read-only=a --key-file b=/k,1 --key-file ./x=y a b c m'.split(
      ' ',
    ),
    ['mount', '-o', `${LIST},image=a`, 'b', 'c', 'm'],
    mountWords('a', 'm', `rw,${LIST},image=b,image=c`, false),
  ].map((words) => [words]),
)('%j chooses for each image', async (words) => {
  const config = await configOf(words);
  expect(config).toMatchObject({ format: 'raw', readOnly: false, keyFile: resolve('x=y') });
  expect(config.images.map(({ name, choices }) => [name, choices])).toEqual([
    ['a', { readOnly: true }],
    ['b', { format: 'qcow2', keyFile: '/k,1' }],
    ['c', undefined],
  ]);
});

test.each([
  ['data = /a b', { name: 'data', path: '/a b' }],
  ['/a = b', { name: 'a = b', path: '/a = b' }],
  ['ro data=/a', { name: 'ro data', path: '/a' }],
  ['options=/k data=/a', { name: 'options', path: '/k data=/a' }],
  ['options=ro /a,b', { name: 'a,b', path: '/a,b', choices: { readOnly: true } }],
  [
    'options=Format=QCOW2,key_file="/my key,1"  my disk = /a',
    { name: 'my disk', path: '/a', choices: { format: 'qcow2', keyFile: '/my key,1' } },
  ],
])('open takes %j', (text, image) => expect(parseOpenRequest(text)).toEqual(image));

test.each([
  ['format=raw data=/a', /options=ro,format=raw/],
  ['options=odd /a', /one of the options/],
  ['options=format /a', /format=FORMAT/],
  ['options=format=odd /a', /raw or qcow2/],
  ['options=ro=no /a', /ro alone/],
  ['options=key-file=k /a', /absolute/],
  ['options=ro a', /relative/],
])('open refuses %j', (text, cause) => expect(() => parseOpenRequest(text)).toThrow(cause));

test('a line that is an image as it stands is never read as options', () => {
  const piece = fc.constantFrom('options=', 'ro', 'key-file=', '=', ' ', ',', '"', '/a', 'rbd:p/i', 'nbd://h/e');
  const holds = (pieces) => {
    const text = pieces.join('').trim();
    let image;
    try {
      image = parseImageArgument(text);
    } catch {
      return;
    }
    expect(parseOpenRequest(text)).toEqual(image);
  };
  fc.assert(fc.property(fc.array(piece, { maxLength: 7 }), holds), { seed: 1, numRuns: 5000 });
});

test.each([
  ['https://me:secret@host:8/a.img?signature=secret#x', 'https://host:8/a.img'],
  ['https://host/a.img;token=secret', 'https://host/a.img'],
  ['https://me:12/secret@host/a.img', undefined],
  ['https://me:12?secret@host/a.img', undefined],
  ['nbd://[::1]:10809/os', 'nbd://[::1]:10809/os'],
  ['nbd+unix:///os?socket=/run/s', 'nbd+unix:///os'],
  ['rbd:pool/os:id=me:keyring=/k', 'rbd:pool/os'],
])('the mount table shows %s as %s', (address, shown) => expect(publicPartOf(address)).toBe(shown));
