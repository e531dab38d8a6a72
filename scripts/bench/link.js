// The slow links of the benchmark, and the relay that plays them.
import { existsSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { run, start, terminate } from './processes.js';

export const LINKS = {
  '1ms': { roundTripMs: 1, megabitsPerSecond: 1000 },
  '10ms': { roundTripMs: 10, megabitsPerSecond: 1000 },
  '50ms': { roundTripMs: 50, megabitsPerSecond: 100 },
};

export async function freePort() {
  const server = createServer();
  await new Promise((resolve) => server.listen(0, '127.0.0.1', resolve));
  const { port } = server.address();
  await new Promise((resolve) => server.close(resolve));
  return port;
}

/**
 * Puts `link` in front of `target`. An address is a Unix socket's absolute path or a TCP port of 127.0.0.1, and `listen`
 * is any free port unless given. The relay is compiled into `scratch` on first use.
 */
export async function startLink(link, { scratch, target, listen = 0 }) {
  const program = join(scratch, 'relay');
  if (!existsSync(program)) await run('cc', ['-O2', '-o', program, join(import.meta.dirname, 'relay.c'), '-lm']);
  const args = [listen, target, link.roundTripMs, link.megabitsPerSecond].map(String);
  const relay = start(program, args, { stdio: 'pipe' });
  // A relay that has died is reported by `nextLine`.
  relay.stdin.on('error', () => {});
  const lines = createInterface({ input: relay.stdout })[Symbol.asyncIterator]();
  const nextLine = async () => (await lines.next()).value ?? relay.ended;

  /** The bytes carried so far, to the target and from it. */
  async function counts() {
    relay.stdin.write('\n');
    const [sentBytes, fetchedBytes] = (await nextLine()).split(' ').map(Number);
    return { sentBytes, fetchedBytes };
  }
  async function countsSince(before) {
    const { sentBytes, fetchedBytes } = await counts();
    return { sentBytes: sentBytes - before.sentBytes, fetchedBytes: fetchedBytes - before.fetchedBytes };
  }
  return { address: await nextLine(), pid: relay.pid, counts, countsSince, stop: () => terminate(relay) };
}
