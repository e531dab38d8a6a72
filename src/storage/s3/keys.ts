// Whose keys sign the requests. They are looked for in the order of the aws command, but no service is asked for any.
import { quote, SdbcError } from '../../os/errors.js';
import type { Profile, Surroundings } from './profile.js';

export interface Keys {
  readonly accessKeyId: string;
  readonly secretAccessKey: string;
  readonly sessionToken?: string;
  /** Where they were found, in words. */
  readonly source: string;
}

/** The settings by which a profile gets its keys from elsewhere, whatever keys it has itself. */
const FETCHED = { role_arn: 'assumes a role', sso_session: 'uses SSO', sso_start_url: 'uses SSO' };
/** These give way only to keys in the credentials file. */
const FETCHED_OTHERWISE = { credential_process: 'runs a program for its keys', login_session: 'uses aws login' };

/** Nothing means that requests are anonymous. */
export function findKeys({ env }: Surroundings, profile: Profile): Keys | undefined {
  const source = `AWS profile ${quote(profile.name)}`;
  const refuse = (ways: Record<string, string>): undefined => {
    const way = Object.keys(ways).find((name) => profile.inCredentials.get(name) || profile.inConfig.get(name));
    if (!way) return undefined;
    const cure = 'run eval "$(aws configure export-credentials --format env)" first, or choose a profile with keys';
    throw new SdbcError('ENOTSUP', `${source} ${ways[way]}, which sdbc does not: ${cure}`);
  };
  return (
    keysIn('the environment', (name) => env[name.toUpperCase()]?.trim()) ??
    refuse(FETCHED) ??
    keysIn(source, (name) => profile.inCredentials.get(name)) ??
    refuse(FETCHED_OTHERWISE) ??
    keysIn(source, (name) => profile.inConfig.get(name))
  );
}

export function areSameKeys(one: Keys | undefined, other: Keys | undefined): boolean {
  return (['accessKeyId', 'secretAccessKey', 'sessionToken'] as const).every((part) => one?.[part] === other?.[part]);
}

function keysIn(source: string, valueOf: (name: string) => string | undefined): Keys | undefined {
  const refusal = (why: string): SdbcError => new SdbcError('EINVAL', `${source} ${why}`);
  const [accessKeyId, secretAccessKey] = [valueOf('aws_access_key_id'), valueOf('aws_secret_access_key')];
  const sessionToken = valueOf('aws_session_token') || valueOf('aws_security_token') || undefined;
  if (!accessKeyId && !secretAccessKey) return undefined;
  if (!accessKeyId) throw refusal('has a secret key but no AWS_ACCESS_KEY_ID: set both, or neither');
  if (!secretAccessKey) throw refusal('has a key id but no AWS_SECRET_ACCESS_KEY: set both, or neither');
  if ([accessKeyId, secretAccessKey, sessionToken].some((part = '') => /^(["']).*\1$/.test(part))) {
    throw refusal('has quotes around a key or token: take them away');
  }
  // These two go into headers.
  if (/[^!-~]/.test(accessKeyId + (sessionToken ?? ''))) {
    throw refusal('has a space or a letter beyond ASCII in its key id or token: copy it again');
  }
  return { accessKeyId, secretAccessKey, sessionToken, source };
}
