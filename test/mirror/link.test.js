import { connect, createServer } from 'node:net';
import { expect, test } from 'vitest';
import { MAX_FRAME_BYTES } from '../../dist/mirror/frames.js';
import { TlsNetwork } from '../../dist/mirror/tls.js';
import { NEW, PATCH, PATCH_AT, writeUnflushed } from '../crash/rig.js';
import { expectContent, noise, writeAt } from '../support/bytes.js';
import { waitFor } from '../support/run.js';
import { freePorts, HOST, KEY, mirroring, runningPair, startBoth, twoNodes, watchEvents } from './rig.js';

function connectTo(box, port) {
  const socket = connect(port, HOST).on('error', () => {});
  box.defer(() => socket.destroy());
  return socket;
}

/** Sends bytes with the right key, and waits until the node hangs up. */
function sendWithKey({ port }, bytes) {
  const network = new TlsNetwork({}, { host: HOST, port }, Buffer.from(KEY));
  return new Promise((resolve, reject) => {
    network.dial((connection) => {
      connection.listen(() => {}, resolve);
      connection.send(bytes);
    }, reject);
  });
}

test('a node with the wrong key is refused, and takes nothing', async () => {
  const { box, a, b } = await twoNodes();
  await a.start();
  await b.start({ 'peer-key-file': box.image('wrong', 'the key that one node has'), 'fence-command': 'touch fenced' });
  for (const node of [a, b]) await node.logs(/it has a different key/);
  await b.logs(/cannot take over/);
  await b.standsBy();
  expect([await a.mount.get('peer'), await a.mount.get('hints')]).toEqual(['down', 'forced-wrthru']);
  await writeAt(a.disk(), PATCH_AT, PATCH);
  await expectContent(box.path('disk.img'), NEW);
  await box.sh('test ! -e fenced');
});

test('garbage, idle connections, another version and an oversized frame are logged, and harm nothing', async () => {
  const { box, a, b } = await runningPair();
  // Two nodes that dial at once give up one of their links as they start.
  const losses = () => (a.log + b.log).split('link to the peer is lost').length - 1;
  const lossesAtStart = losses();
  const idle = Array.from({ length: 20 }, () => connectTo(box, b.port).resume());
  connectTo(box, b.port).end(noise(5000));
  await b.logs(/refused a connection.*does not speak this protocol/);
  await sendWithKey(b, Buffer.from('050000000102000000', 'hex'));
  await b.logs(/protocol version 2, not 1/);
  await sendWithKey(b, Buffer.from(Uint32Array.of(MAX_FRAME_BYTES + 1).buffer));
  await b.logs(/a frame of 1048577 bytes; the limit is 1048576/);
  await waitFor('the idle connections to be closed', () => idle.every((socket) => socket.destroyed));

  expect(losses()).toBe(lossesAtStart);
  await writeUnflushed(a.mount);
  await a.die();
  await b.owns();
  await expectContent(b.disk(), NEW);
});

test('nothing on the wire is readable', async () => {
  const nodes = await twoNodes();
  const { box, a, b } = nodes;
  const seen = [];
  const ports = await freePorts(2);
  for (const [from, to] of [
    [a, b],
    [b, a],
  ]) {
    const relay = createServer((near) => {
      const far = connectTo(box, to.port);
      for (const [one, other] of [
        [near, far],
        [far, near],
      ]) {
        one
          .on('error', () => {})
          .on('close', () => other.destroy())
          .on('data', (bytes) => seen.push(bytes))
          .pipe(other);
      }
    }).listen(ports.at(-1), HOST);
    box.defer(() => relay.close());
    from.peer = `${HOST}:${ports.pop()}`;
  }
  await startBoth(nodes);
  await writeAt(a.disk(), 0, Buffer.alloc(PATCH.length, 'a secret '));
  const wire = Buffer.concat(seen);
  expect(wire.length).toBeGreaterThan(PATCH.length);
  for (const text of ['a secret', 'disk.img', 'replicaBlocks', KEY]) expect(wire.includes(text), text).toBe(false);
});

/** Gives each node a network namespace of its own, and joins the two. Returns the function that runs nft in `a`'s. */
async function separate({ box, a, b }) {
  const pids = [];
  for (const node of [a, b]) {
    const holder = box.start(['unshare', '--net', 'sh', '-c', 'echo ready; exec cat'], { timeoutMs: 120_000 });
    await waitFor('the namespace', () => holder.output.stdout);
    pids.push(holder.child.pid);
    node.prefix = ['nsenter', `--net=/proc/${holder.child.pid}/ns/net`];
  }
  const inside = (node, ...words) => box.sh('exec "$@"', ...node.prefix, ...words);
  await inside(a, 'ip', 'link', 'add', 'wire', 'type', 'veth', 'peer', 'name', 'wire', 'netns', String(pids[1]));
  for (const [node, own, other] of [
    [a, 1, 2],
    [b, 2, 1],
  ]) {
    await inside(node, 'sh', '-ec', `ip address add 192.0.2.${own}/24 dev wire; ip link set wire up`);
    Object.assign(node, { listen: `192.0.2.${own}:7400`, peer: `192.0.2.${other}:7400` });
  }
  return (rules) => inside(a, 'nft', rules);
}

test('in two network namespaces: partition, heal, node death and fail back', async () => {
  const nodes = await twoNodes();
  const { box, a, b } = nodes;
  const nft = await separate(nodes);
  const chains = ['input', 'output'].map(
    (hook) => `chain ${hook} { type filter hook ${hook} priority 0; policy drop; };`,
  );
  const partition = () => nft(`table inet cut { ${chains.join(' ')} }`);
  const heal = () => nft('delete table inet cut');
  await box.sh('cp disk.img second.img');
  await a.start();
  await b.start({}, ['disk.img', 'second.img']);
  await a.mount.set('open', box.path('second.img'));
  await mirroring(a, b);
  const eventsUntil = await watchEvents(b);

  await partition();
  for (const [node, own, other] of [
    [a, 'disk.img', 'second.img'],
    [b, 'second.img', 'disk.img'],
  ]) {
    await writeAt(node.disk(own), PATCH_AT, PATCH);
    await expectContent(box.path(own), NEW);
    await node.logs(/cannot take over/);
    expect([await node.mount.get('peer'), await node.mount.get('hints')]).toEqual(['down', 'forced-wrthru']);
    await node.standsBy(other);
  }
  await heal();
  expect(await eventsUntil('node-up')).toEqual(['node-down', 'node-up']);
  await mirroring(a, b);

  const latest = Buffer.from(NEW).fill(7, PATCH_AT, PATCH_AT + PATCH.length);
  await writeUnflushed(a.mount, 'disk.img', Buffer.alloc(PATCH.length, 7));
  // A dead machine closes no connection.
  a.freeze();
  await partition();
  await a.die();
  await b.owns();
  await expectContent(b.disk(), latest);

  await heal();
  await a.start({}, ['disk.img', 'second.img']);
  await mirroring(a, b);
  await b.mount.set('detach', 'disk.img');
  await a.mount.set('attach', 'disk.img');
  await b.standsBy();
  await expectContent(a.disk(), latest);
});
