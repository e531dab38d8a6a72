import { expect, test } from 'vitest';
import { parseImageArgument } from '../../src/fs/image-argument.js';
import { parseNbdUri } from '../../src/storage/nbd/uri.js';
import { parseRbd } from '../../src/storage/ceph/address.js';

test.each([
  ['nbd://example.com', { host: 'example.com', port: 10809 }, ''],
  ['NBD://Example.com:99/', { host: 'example.com', port: 99 }, ''],
  ['nbd://example.com//disk', { host: 'example.com', port: 10809 }, '/disk'],
  ['nbd://[::1]:7/a%20b/../%C3%A9+', { host: '::1', port: 7 }, 'a b/../é+'],
  ['nbd://[fe80::1%25eth0]', { host: 'fe80::1%eth0', port: 10809 }, ''],
  ['nbd:///disk?x-mine=1', { host: 'localhost', port: 10809 }, 'disk'],
  ['nbd+unix:///disk?socket=a%26b+c=d', { path: '/base/a&b+c=d' }, 'disk'],
  ['nbd+unix://?socket=%00/abstract', { path: '\0/abstract' }, ''],
])('%s is understood, as is the location made of it', (uri, endpoint, exportName) => {
  expect(parseNbdUri(uri, '/base')).toEqual({ endpoint, exportName });
  expect(parseNbdUri(parseImageArgument(`x=${uri}`, '/base').path)).toEqual({ endpoint, exportName });
});

test.each([
  ['nbd://host', 'host', 'nbd://host:10809'],
  ['nbd://host/vms/a=b', 'a=b', 'nbd://host:10809/vms/a%3Db'],
  ['nbd+unix:///?socket=/run/k.sock', 'k.sock', 'nbd+unix:///?socket=/run/k.sock'],
  ['os=nbd+unix:///?socket=k', 'os', 'nbd+unix:///?socket=/base/k'],
  [
    'NBDS://host?tls-verify-peer=false&tls-certificates=c%26d',
    'host',
    'nbds://host:10809?tls-certificates=/base/c%26d&tls-verify-peer=0',
  ],
  ['nbds+unix://a%40b@/?tls-psk-file=k&socket=s', 's', 'nbds+unix://a%40b@/?socket=/base/s&tls-psk-file=/base/k'],
  ['rbd:pool/image:id=me', 'image', 'rbd:pool/image:id=me'],
  ['./rbd:pool', 'rbd:pool', '/base/rbd:pool'],
  ['nbd:1.img', 'nbd:1.img', '/base/nbd:1.img'],
])('%s is named %s', (text, name, path) => {
  expect(parseImageArgument(text, '/base')).toEqual({ name, path });
});

test.each([
  ['nbd://host?tls-certificates=/c', /would not be encrypted/],
  ['nbds://host?tls-certificates=c', /relative tls-certificates/],
  ['nbds://host?tls-certificates=', /bad tls-certificates/],
  ['nbds://host?tls-verify-peer=2', /0 or 1/],
  ['nbds://host?tls-type=anon', /bad tls-type/],
  ['nbds://host?tls-certificates=/c&tls-psk-file=/k', /give one/],
  ['nbds://me:SECRET@host?tls-psk-file=/k', /password/],
  ['nbd+vsock://2', /not a URI that sdbc takes/],
  ['nbd:/host', /not a URI that sdbc takes/],
  ['nbd://host:65536', /bad host or port/],
  ['nbd://::1', /bad host or port/],
  ['nbd://host/%zz', /percent/],
  ['nbd://host/%00', /export name/],
  ['nbd://host?socket=/s', /unknown parameter "socket"/],
  ['nbd+unix:///disk', /needs a socket/],
  ['nbd+unix:///?socket=s', /relative/],
  [`nbd+unix:///?socket=/${'s'.repeat(107)}`, /over 10\d bytes/],
  ['nbd://me:SECRET@host', /user name/],
  ['rbd:image:key=SECRET', /rbd:POOL\/IMAGE/],
  ['rbd:pool/image:id=me:key=SECRET', /keyring=FILE/],
  ['a=rbd:pool/image:k\\ey=SECRET', /keyring=FILE/],
  ['rbd:pool/image:conf=ceph.conf', /relative/],
])('%s is refused, and no secret is repeated', (text, cause) => {
  expect(() => parseImageArgument(text)).toThrow(cause);
  expect(() => parseImageArgument(text)).toThrow(/^(?!.*SECRET)/);
});

test('a Ceph image is the same under another user, and another in another cluster', () => {
  expect(parseRbd('rbd:p/i:id=a').identity).toBe(parseRbd('rbd:p/i:id=b').identity);
  expect(parseRbd('rbd:p/i:conf=/a').identity).not.toBe(parseRbd('rbd:p/i:conf=/b').identity);
});
