import { expect, test } from 'vitest';
import { pairConfig, parseEndpoint, splitCommand } from '../../src/cli/pair-options.js';
import { canonicalKey } from '../../src/mirror/key.js';
import { sandbox } from '../support/sandbox.js';

const KEY = 'a key of sixteen bytes or more';
const ENDPOINTS = { listen: '127.0.0.1:7400', peer: '127.0.0.1:7401' };

function keyFrom(content) {
  const { key } = pairConfig({ ...ENDPOINTS, 'peer-key-file': sandbox().image('key', content) });
  return Buffer.from(key, 'base64');
}

test.each([
  ['node-a.example:7400', { host: 'node-a.example', port: 7400 }],
  [' 127.0.0.1:65535\r\n', { host: '127.0.0.1', port: 65535 }],
  ['[::1]:1', { host: '::1', port: 1 }],
])('%j is an endpoint', (text, endpoint) => expect(parseEndpoint(text, '--peer')).toEqual(endpoint));

test.each(['node', '7400', ':7400', 'node:0', 'node:65536', '::1:7400', '[node]:7400', 'tcp://node:7400'])(
  '%j is no endpoint',
  (text) => expect(() => parseEndpoint(text, '--peer')).toThrow(/^--peer .* is not HOST:PORT/),
);

test('a pair has all three options or none, and two addresses', () => {
  expect(pairConfig({})).toBeUndefined();
  expect(() => pairConfig(ENDPOINTS)).toThrow(/needs all of/);
  expect(() => pairConfig({ 'fence-command': 'true' })).toThrow(/needs all of/);
  expect(() => pairConfig({ listen: 'a:1', peer: 'a:1', 'peer-key-file': 'key' })).toThrow(/are the same/);
});

test('a text key does not depend on its mark or line end, and a binary key is kept whole', () => {
  for (const text of [KEY, `${KEY}\n`, `\ufeff${KEY}\r\n`]) expect(keyFrom(text).toString()).toBe(KEY);
  const binary = Buffer.from(`\n\0${KEY}\xff\n`, 'latin1');
  expect(keyFrom(binary)).toEqual(binary);
});

test.each([KEY, 'clé de seize octets, ключ 🔑'])(
  '%s is one key in a file and in a program, however it is saved',
  (key) => {
    const utf16 = (text) => Buffer.from(`\ufeff${text}`, 'utf16le');
    for (const text of [key, `${key}\n`, `${key}\r`, `${key} \r\n\r\n`, `${key.slice(0, 6)}\r\n${key.slice(6)}`]) {
      for (const saved of [Buffer.from(text), Buffer.from(`\ufeff${text}`), utf16(text), utf16(text).swap16()]) {
        expect([keyFrom(saved), saved].map((bytes) => canonicalKey(bytes).toString())).toEqual([key, key]);
      }
    }
  },
);

test.each([
  `\n\0${KEY}\n`,
  `\xff${KEY}\r\n`,
  `\xff\xfe\x01\0${KEY}\n\0`,
  `\xfe\xff\xd8\0${KEY}\0\n`,
  `\xff\xfe${KEY}\n`,
])('the binary key %j stays exact', (text) =>
  expect(canonicalKey(keyFrom(Buffer.from(text, 'latin1'))).toString('latin1')).toBe(text),
);

test('a key that is short, long or missing is refused', () => {
  for (const text of ['', `${'k'.repeat(15)}\n`, Buffer.from('\ufeffeight ch', 'utf16le'), 'k'.repeat(4097)])
    expect(() => keyFrom(text)).toThrow(/16 to 4096/);
  expect(() => pairConfig({ ...ENDPOINTS, 'peer-key-file': sandbox().path('none') })).toThrow(/no such file/);
});

test.each([
  ['fence node-b', ['fence', 'node-b']],
  [`sh -c 'a; b' "c \\"d\\"" e\\ f ''`, ['sh', '-c', 'a; b', 'c "d"', 'e f', '']],
])('the command %s is cut into words', (text, words) => expect(splitCommand(text)).toEqual(words));

test("a program's path needs no quotes", () => {
  const path = sandbox().image("it's a fence", 0);
  expect(splitCommand(path)).toEqual([path]);
});

test.each([' ', 'a; b', 'a | b', 'a $HOME', "a 'b"])('the command %j needs a shell', (text) =>
  expect(() => splitCommand(text)).toThrow(/not run by a shell/),
);
