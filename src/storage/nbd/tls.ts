// TLS for an NBD connection, with credentials in the files that qemu, nbdkit and libnbd use.
import { readFile } from 'node:fs/promises';
import { isIP, type Socket } from 'node:net';
import { userInfo } from 'node:os';
import { join } from 'node:path';
import type { ConnectionOptions, PeerCertificate, TLSSocket } from 'node:tls';
import { codeOf, describeErrno, messageOf, quote, SdbcError } from '../../os/errors.js';
import { printable } from './protocol.js';
import type { NbdAddress, TlsChoices } from './uri.js';

/** In TLS 1.3, a key from a file works only with SHA-256. */
const PSK_CIPHERS = 'TLS_AES_128_GCM_SHA256:TLS_CHACHA20_POLY1305_SHA256:kECDHEPSK+HIGH:kDHEPSK+HIGH';

export type Encrypt = (socket: Socket) => TLSSocket;

/** The files are read for each connection, so a renewed certificate needs no new mount. */
export async function prepareTls(endpoint: NbdAddress['endpoint'], choices: TlsChoices): Promise<Encrypt> {
  const host = choices.hostname ?? ('host' in endpoint ? endpoint.host : 'localhost');
  const credentials = await (choices.pskFile ? sharedKey(choices.pskFile, choices.user) : certificates(choices));
  const { connect, createSecureContext } = process.getBuiltinModule('node:tls');
  try {
    const options = { ...credentials, secureContext: createSecureContext(credentials), host };
    return (socket) => connect({ ...options, socket, servername: isIP(host) ? undefined : host });
  } catch (error) {
    throw new SdbcError('EINVAL', `its TLS credentials are unusable (${reasonOf(error)}); check their files`);
  }
}

export function tlsFailure(error: NodeJS.ErrnoException): SdbcError {
  const cure =
    error.code === 'ERR_TLS_CERT_ALTNAME_INVALID'
      ? "give the certificate's name as tls-hostname"
      : "check tls-certificates or tls-psk-file, and the server's log";
  return new SdbcError('EACCES', `TLS failed (${reasonOf(error)}); ${cure}`, { cause: error });
}

function reasonOf(error: unknown): string {
  return printable(Buffer.from((error as { reason?: string }).reason ?? messageOf(error)));
}

async function certificates({ certificates: directory, verifiesPeer }: TlsChoices): Promise<ConnectionOptions> {
  if (directory === undefined) return { rejectUnauthorized: verifiesPeer };
  const read = (name: string, isNeeded: boolean): Promise<string | undefined> =>
    readCredential(join(directory, name)).catch((error) => {
      if (isNeeded || codeOf(error) !== 'ENOENT') throw error;
      return undefined;
    });
  const ca = await read('ca-cert.pem', verifiesPeer);
  const crl = await read('ca-crl.pem', false);
  const cert = await read('client-cert.pem', false);
  const key = await read('client-key.pem', cert !== undefined);
  // As a list, even an empty file takes the place of the authorities that Node trusts.
  return { ca: [ca ?? ''], crl, cert, key, rejectUnauthorized: verifiesPeer };
}

async function sharedKey(path: string, identity = userInfo().username): Promise<ConnectionOptions> {
  const lines = (await readCredential(path)).split('\n').map((line) => line.trim());
  const hex = lines.find((line) => line.startsWith(`${identity}:`))?.slice(identity.length + 1) ?? '';
  if (!/^([0-9a-f]{2}){1,256}$/i.test(hex)) {
    throw new SdbcError('EINVAL', `${quote(path)} has no line ${quote(`${identity}:HEX`)}; name the user before an @`);
  }
  return {
    ciphers: PSK_CIPHERS,
    pskCallback: () => ({ identity, psk: Buffer.from(hex, 'hex') }),
    // A server that shows a certificate instead has not shown that it knows the key.
    ca: [],
    rejectUnauthorized: true,
    checkServerIdentity: (_, { raw }: Partial<PeerCertificate>) => raw && new Error('the server did not use the key'),
  };
}

function readCredential(path: string): Promise<string> {
  return readFile(path, 'utf8').catch((error) => {
    const code = codeOf(error);
    throw new SdbcError(code, `${quote(path)} cannot be read (${describeErrno(code)}); check the URI's TLS parameters`);
  });
}
