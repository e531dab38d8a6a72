import { usersEnvironment } from '../../os/environment.js';
import { quote } from '../../os/errors.js';
import { blame } from '../errors.js';
import { HttpObject, type HttpOptions } from '../http/http-object.js';
import { objectSource } from '../object/object-source.js';
import type { RemoteObject } from '../object/remote-object.js';
import type { Source, StorageOptions } from '../storage.js';
import { parseS3Address } from './address.js';
import { pathIn, readProfile, setting, variable, type Surroundings } from './profile.js';
import { S3Endpoint } from './s3-endpoint.js';

export async function s3Source(location: string, options: StorageOptions): Promise<Source> {
  const surroundings = { env: usersEnvironment(), checkDependency: options.checkDependency };
  const onAway = (reason: string): void => options.notice?.(`reads of ${quote(location)} are waiting: ${reason}`);
  return objectSource(await s3Object(location, surroundings, { onAway }).catch(blame(location)), location, options);
}

export async function s3Object(
  location: string,
  surroundings: Surroundings,
  options?: HttpOptions,
): Promise<RemoteObject> {
  const profile = await readProfile(surroundings);
  const bundle = variable(surroundings, 'AWS_CA_BUNDLE') ?? setting(profile, 'ca_bundle');
  const caFile = bundle && (await pathIn(bundle, surroundings));
  return new HttpObject(new S3Endpoint(parseS3Address(location), surroundings, profile), { ...options, caFile });
}
