// Web servers and a proxy on loopback, and a client for them.
import { once } from 'node:events';
import { mkdirSync, readFileSync, utimesSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { connect } from 'node:net';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { HttpObject } from '../../src/storage/http/http-object.js';
import { webEndpoint } from '../../src/storage/http/web-endpoint.js';
import { waitFor } from '../support/run.js';
import { CHECKOUT } from '../support/sandbox.js';

for (const name of Object.keys(process.env)) if (/_proxy$|^NODE_EXTRA_CA_CERTS$/i.test(name)) delete process.env[name];

export const SECRET = 'Sesame4711';
export const LONG_AGO = 'Sun, 06 Nov 1994 08:49:37 GMT';

const program = (name) => ['env', `PATH=${join(CHECKOUT, 'node_modules/.bin')}:${process.env.PATH}:/usr/sbin`, name];

export async function freePort() {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address();
  await once(server.close(), 'close');
  return port;
}

async function startListening(box, words, port) {
  const started = box.start(words, { timeoutMs: 600_000 });
  await waitFor(`${words.join(' ')} to listen`, () => {
    if (started.child.exitCode !== null) throw new Error(started.output.stderr + started.output.stdout);
    const socket = connect(port, '127.0.0.1');
    return once(socket, 'connect').then(
      () => socket.destroy(),
      () => false,
    );
  });
  return started;
}

/** Serves the files of `put` at `http` and `https`, and under /private/, /bearer/, /signed/ and others of its own. */
export async function nginx(box) {
  const [plain, secure] = [await freePort(), await freePort()];
  const [http, https] = [`http://127.0.0.1:${plain}`, `https://127.0.0.1:${secure}`];
  const home = box.path('nginx');
  const www = `${home}/www`;
  mkdirSync(www, { recursive: true });
  await box.sh(`cd nginx; openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=test \\
                  -addext subjectAltName=IP:127.0.0.1 -keyout key.pem -out cert.pem 2>&1`);
  writeFileSync(`${home}/users`, `me:{PLAIN}${SECRET}/@\n`);
  const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map((kind) => `${kind}_temp_path ${home};`);
  writeFileSync(
    `${home}/conf`,
    `daemon off; master_process off; pid ${home}/pid; error_log stderr crit; events {}
     http {
       ${temporary.join(' ')}
       log_format short '$connection $request_method $status $uri';
       access_log ${home}/log short;
       server {
         listen 127.0.0.1:${plain}; listen 127.0.0.1:${secure} ssl;
         ssl_certificate ${home}/cert.pem; ssl_certificate_key ${home}/key.pem;
         root ${www}; gzip on; gzip_types *;
         location /private/ { alias ${www}/; auth_basic x; auth_basic_user_file ${home}/users; }
         location /bearer/ { alias ${www}/; if ($http_authorization != "Bearer ${SECRET}") { return 401; } }
         location /signed/ { alias ${www}/; if (!-e ${home}/valid-$arg_token) { return 403; } }
         location /no-etag/ { alias ${www}/; etag off; }
         location /no-ranges/ { alias ${www}/; max_ranges 0; }
         location /to-https/ { rewrite ^/to-https(.*) ${https}$1 redirect; }
         location /to-http/ { rewrite ^/to-http(.*) ${http}$1 redirect; }
       }
     }`,
  );
  let puts = 0;
  const start = () => startListening(box, [...program('nginx'), '-c', `${home}/conf`], secure);
  const server = {
    ...{ http, https, home, caFile: `${home}/cert.pem`, running: await start() },
    /** `content` is bytes, or the size of a sparse file. Each version gets a time of its own, in the past. */
    put(name, content, seconds = 1e9 + ++puts) {
      const path = box.image(`${www}/${name}`, content);
      utimesSync(path, seconds, seconds);
      return path;
    },
    grant: (token) => box.image(`${home}/valid-${token}`, 0),
    requests: () => readFileSync(`${home}/log`, 'utf8').split('\n').slice(0, -1),
    restart: async () => void (server.running = await start()),
  };
  return server;
}

/** It asks for the password SECRET, and tunnels only to `tlsPort`. */
export async function tinyproxy(box, tlsPort) {
  const port = await freePort();
  const settings = [`Port ${port}`, 'Listen 127.0.0.1', `BasicAuth me ${SECRET}`, `ConnectPort ${tlsPort}`];
  const file = box.image(
    'proxy.conf',
    [...settings, 'MaxClients 100', 'Timeout 60', 'LogLevel Connect', ''].join('\n'),
  );
  const { output } = await startListening(box, [...program('tinyproxy'), '-d', '-c', file], port);
  return { port, url: `http://me:${SECRET}@127.0.0.1:${port}`, log: () => output.stdout };
}

/**
 * For what no real server does on demand. `handle` gets each request's `reply`, which is right until it changes
 * `status`, `headers` or `body`. If it returns true, it has answered by itself.
 */
export async function misbehaving(content, handle = () => {}) {
  const requests = [];
  const server = createServer((request, response) => {
    requests.push({ path: request.url, atMs: performance.now(), ...request.headers });
    const [first, last] = request.headers.range.match(/\d+/g).map(Number);
    const reply = {
      status: 206,
      headers: { etag: '"1"', 'content-range': `bytes ${first}-${last}/${content.length}` },
      body: content.subarray(first, last + 1),
    };
    if (handle(reply, { request, response, count: requests.length }) === true) return;
    const headers = Object.entries(reply.headers).filter(([, value]) => value !== undefined);
    response.writeHead(reply.status, Object.fromEntries(headers)).end(reply.body);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => server.close().closeAllConnections());
  return { url: `http://127.0.0.1:${server.address().port}/disk.img`, requests };
}

export function client(url, { headerFile, ...options } = {}) {
  const object = new HttpObject(
    webEndpoint(() => url, headerFile),
    options,
  );
  onTestFinished(() => object.close());
  return object;
}

/** Into memory of two segments. */
export async function read(object, version, offset, length, signal = new AbortController().signal) {
  const bytes = Buffer.alloc(length);
  await object.read(version, offset, [bytes.subarray(0, length >> 2), bytes.subarray(length >> 2)], signal);
  return bytes;
}

export const refusal = (code, cause) => ({
  code,
  message: { asymmetricMatch: (text) => cause.test(text) && !text.includes(SECRET), toString: () => String(cause) },
});
