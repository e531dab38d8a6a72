// Measures the relay against its own settings, on each link and each kind of socket. Usage: node check-link.js
import { createHash, randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { LINKS, startLink } from './link.js';
import { cpuSeconds } from './processes.js';
import { median } from './report.js';

const CONNECTIONS = 4;
const dial = (address) =>
  connect(address.startsWith('/') ? address : { host: '127.0.0.1', port: +address, noDelay: true });

async function ping(socket) {
  const startMs = performance.now();
  socket.write('x');
  await once(socket, 'data');
  return performance.now() - startMs;
}

async function echo(address, bytes) {
  const chunks = [];
  for await (const chunk of dial(address).end(bytes)) chunks.push(chunk);
  return chunks;
}

const digest = (chunks) => chunks.reduce((hash, chunk) => hash.update(chunk), createHash('sha1')).digest('hex');

async function measure({ address, pid, counts }, { roundTripMs, megabitsPerSecond }) {
  const [firstAnswers, roundTrips] = [[], []];
  for (let connection = 0; connection < 5; connection++) {
    const socket = dial(address);
    firstAnswers.push(await ping(socket));
    for (let ms = 0; ms < 100; ms += roundTripMs) roundTrips.push(await ping(socket));
    socket.end();
  }
  const secondOfBytes = (megabitsPerSecond * 1e6) / 8;
  const bytes = randomBytes(secondOfBytes / CONNECTIONS);
  const [cpuBefore, startMs] = [cpuSeconds([pid]), performance.now()];
  const echoes = await Promise.all(Array.from({ length: CONNECTIONS }, () => echo(address, bytes)));
  // The handshake and the way there and back are latency, not bandwidth.
  const seconds = (performance.now() - startMs - 2 * roundTripMs) / 1000;
  const carried = secondOfBytes + firstAnswers.length + roundTrips.length;
  return {
    'round trip, ms': +median(roundTrips).toFixed(2),
    'first answer, ms': +median(firstAnswers).toFixed(2),
    'Mbit/s both ways': Math.round(megabitsPerSecond / seconds),
    '% of a core': Math.round(((cpuSeconds([pid]) - cpuBefore) / seconds) * 100),
    intact: echoes.every((chunks) => digest(chunks) === digest([bytes])),
    counted: Object.values(await counts()).every((count) => count === carried),
  };
}

const scratch = mkdtempSync(join(tmpdir(), 'sdbc-link-'));
const rows = {};
try {
  for (const [name, link] of Object.entries(LINKS)) {
    for (const kind of ['unix', 'tcp']) {
      const server = createServer({ allowHalfOpen: true, noDelay: true }, (socket) => socket.pipe(socket));
      const [listen, far] =
        kind === 'unix' ? [join(scratch, name), join(scratch, 'echo')] : [0, { host: '127.0.0.1', port: 0 }];
      await once(server.listen(far), 'listening');
      const relay = await startLink(link, { scratch, listen, target: server.address().port ?? far });
      rows[`${name} ${kind}`] = await measure(relay, link).finally(relay.stop);
      await once(server.close(), 'close');
    }
  }
} finally {
  rmSync(scratch, { recursive: true });
}
console.table(rows);
if (!Object.values(rows).every(({ intact, counted }) => intact && counted)) process.exitCode = 1;
