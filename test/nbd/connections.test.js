import { existsSync, mkdirSync, writeFileSync } from 'node:fs';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { expectBytes, expectContent, MIB, noise, patched, readAt, writeAt } from '../support/bytes.js';
import { outputOf, waitFor } from '../support/run.js';
import { Sandbox, sandbox } from '../support/sandbox.js';
import { attach, nbdkit, qemuNbd, relay, uriOf } from './servers.js';

async function expectWorking(box, uri) {
  const device = await attach(box, { uri });
  await device.write(0, [noise(MIB, 1)], true);
  const data = Buffer.alloc(MIB);
  await device.read(0, [data]);
  expectBytes(data, noise(MIB, 1));
  return device;
}

describe('a server that ends with its client', () => {
  const serve = (box) => nbdkit(box, '--filter=exitlast', 'file', 'disk.img');

  test('is mounted, recovered to, and opened through the control file', async () => {
    const box = sandbox();
    const image = box.image('disk.img', noise(MIB));
    let server = await serve(box);
    let mount = await box.mount('--faults', `d=${uriOf(box)}`, 'mnt');
    await mount.set('dev/d/faults', 'write EIO');
    await writeAt(mount.disk('d'), 0, noise(4096, 1));
    await mount.kill();
    await server.done;
    server = await serve(box);
    expect(outputOf(await box.sdbc('recover', uriOf(box)))).toMatch(/recovered 4096 bytes/);
    await server.done;
    await expectContent(image, patched(noise(MIB), noise(4096, 1), 0));

    server = await serve(box);
    box.image('other.img', MIB);
    mount = await box.mount('other.img', 'mnt2');
    await mount.set('open', `d=${uriOf(box)}`);
    expectBytes(await readAt(mount.disk('d'), 0, 4096), noise(4096, 1));
    await box.unmount('mnt2');
    await server.done;
  });

  test.each(['close', 'shutdown'])('is let go by the %s of a descriptor that was never attached', async (end) => {
    const box = sandbox();
    box.image('disk.img', MIB);
    const server = await qemuNbd(box, '-f', 'raw', 'disk.img');
    const { createSd } = await import('../../dist/index.js');
    const sd = createSd({ cacheBytes: MIB, safeStore: false, stateDir: box.path('state') });
    box.defer(() => sd.shutdown());
    const cd = await sd.open(uriOf(box));
    expect(await sd.open(uriOf(box))).toBe(cd);
    await sd[end](cd);
    await server.done;
  });
});

test('an abstract socket is reached by its exact name', async () => {
  const box = sandbox();
  box.image('disk.img', MIB);
  const uri = `nbd+unix:///d?socket=%00${box.dir}`;
  await expect(attach(box, { uri })).rejects.toThrow(/that the server runs/);
  box.start([
    'qemu-storage-daemon',
    '--blockdev=driver=file,node-name=d,filename=disk.img',
    `--nbd-server=addr.type=unix,addr.path=${box.dir},addr.abstract=on`,
    '--export=type=nbd,id=d,node-name=d,writable=on',
    '--pidfile=pid',
  ]);
  await waitFor('the server', () => existsSync(box.path('pid')));
  await expectWorking(box, uri);
});

describe('TLS', () => {
  const keys = new Sandbox();
  afterAll(() => keys.dispose());
  beforeAll(async () => {
    for (const name of ['all', 'anonymous', 'stranger', 'empty']) mkdirSync(keys.path(name));
    await keys.sh(`
      make() { name=$1; shift
        openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -config /dev/null \
          -subj "/CN=$(basename $name)" -keyout $name-key.pem -out $name-cert.pem "$@" 2>&1; }
      for ca in all/ca stranger/ca; do make $ca -addext basicConstraints=critical,CA:TRUE; done
      for end in server client; do
        make all/$end -CA all/ca-cert.pem -CAkey all/ca-key.pem -addext basicConstraints=CA:FALSE \
          -addext subjectAltName=DNS:localhost,IP:127.0.0.1
      done
      cp all/ca-cert.pem anonymous; : >empty/ca-cert.pem`);
    writeFileSync(keys.path('keys.psk'), `other:${'12'.repeat(32)}\nme:${'34'.repeat(32)}\n`);
    writeFileSync(keys.path('wrong.psk'), `me:${'56'.repeat(32)}\n`);
  });
  const secure = (box, query, user = '') => `nbds+unix://${user}/?socket=${box.path('nbd.sock')}&${query}`;
  const trusting = (name) => `tls-certificates=${keys.path(name)}`;
  const withKey = (box, name) => secure(box, `tls-psk-file=${keys.path(name)}`, 'me@');
  const refused = (box, uri, why) => expect(attach(box, { uri })).rejects.toThrow(why);

  test('both ends are verified, by nbdkit and by qemu-nbd', async () => {
    const box = sandbox();
    box.image('disk.img', MIB);
    for (const serve of [
      () => nbdkit(box, '--tls=require', `--${trusting('all')}`, '--tls-verify-peer', 'file', 'disk.img'),
      () =>
        qemuNbd(
          box,
          `--object=tls-creds-x509,id=t,endpoint=server,dir=${keys.path('all')}`,
          '--tls-creds=t',
          '-t',
          '-fraw',
          'disk.img',
        ),
    ]) {
      const server = await serve();
      await refused(box, uriOf(box), /demands TLS/);
      await refused(box, secure(box, trusting('anonymous')), /TLS/);
      await (await expectWorking(box, secure(box, trusting('all')))).close();
      await server.kill();
    }
  });

  test('a server that is not trusted is refused, unless verifying is off', async () => {
    const box = sandbox();
    await nbdkit(box, '--tls=on', `--${trusting('all')}`, 'memory', '1M');
    for (const query of ['', trusting('stranger'), trusting('empty')])
      await refused(box, secure(box, query), /TLS failed/);
    await refused(box, withKey(box, 'keys.psk'), /TLS/);
    await refused(box, secure(box, trusting('missing')), /ca-cert\.pem" cannot be read/);
    await refused(box, secure(box, `${trusting('anonymous')}&tls-hostname=other`), /as tls-hostname/);
    await expectWorking(box, secure(box, 'tls-verify-peer=0'));
  });

  test('a mount reconnects with TLS, and nothing goes on without', async () => {
    const box = sandbox();
    const image = box.image('disk.img', MIB);
    const server = await nbdkit(box, '--tls=require', `--${trusting('all')}`, 'file', 'disk.img');
    const { uri, cut } = await relay(box);
    const secureUri = `${uri.replace('nbd', 'nbds')}?${trusting('anonymous')}`;
    const mount = await box.mount(`d=${secureUri}`, 'mnt');
    cut();
    await writeAt(mount.disk('d'), 0, noise(MIB));
    await box.unmount();
    await expectContent(image, noise(MIB));
    await server.kill();
    await nbdkit(box, '--tls=off', 'file', 'disk.img');
    await refused(box, secureUri, /offers no TLS/);
  });

  test('a shared key works with nbdkit and qemu-nbd, and a wrong one does not', async () => {
    const box = sandbox();
    box.image('disk.img', MIB);
    for (const serve of [
      () => nbdkit(box, '--tls=require', `--tls-psk=${keys.path('keys.psk')}`, 'file', 'disk.img'),
      () =>
        qemuNbd(
          box,
          `--object=tls-creds-psk,id=t,endpoint=server,dir=${keys.dir}`,
          '--tls-creds=t',
          '-t',
          '-fraw',
          'disk.img',
        ),
    ]) {
      const server = await serve();
      await refused(box, withKey(box, 'wrong.psk'), /TLS/);
      await (await expectWorking(box, withKey(box, 'keys.psk'))).close();
      await server.kill();
    }
  });
});
