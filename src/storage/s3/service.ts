// Which store is meant, and at which address it has an object.
import { quote, SdbcError } from '../../os/errors.js';
import { escapePath, type S3Address } from './address.js';
import { setting, variable, type Profile, type Setting, type Surroundings } from './profile.js';

/** Amazon's separate clouds, by how their regions begin. A bucket's name is unique only within one. */
const PARTITIONS = [
  { prefix: 'cn-', domain: 'amazonaws.com.cn', host: 's3.amazonaws.com.cn' },
  { prefix: 'us-gov-', domain: 'amazonaws.com', host: 's3.us-gov-west-1.amazonaws.com' },
  { prefix: 'eusc-', domain: 'amazonaws.eu', host: 's3.amazonaws.eu' },
  { prefix: '', domain: 'amazonaws.com', host: 's3.amazonaws.com' },
];
/** A name with dots would not match the store's certificate. */
const HOST_LABEL = /^[a-z\d][a-z\d-]{1,61}[a-z\d]$/;

export interface Service {
  /** The one to try first. */
  readonly region: string;
  /** Absent for Amazon's own. */
  readonly endpoint?: URL;
  readonly prefersBucketInHost: boolean;
}

export function isRegion(text: string): boolean {
  return /^[\w-]{1,63}$/.test(text);
}

export function findService(surroundings: Surroundings, profile: Profile): Service {
  const region = variable(surroundings, 'AWS_REGION', 'AWS_DEFAULT_REGION') ?? setting(profile, 'region');
  if (region && !isRegion(region.value)) {
    throw new SdbcError('EINVAL', `${region.source} is ${quote(region.value)}: write a region, such as eu-west-1`);
  }
  const endpoint = chosenEndpoint(surroundings, profile);
  const style = setting(profile, 's3.addressing_style')?.value;
  return {
    region: region?.value ?? 'us-east-1',
    endpoint: endpoint && parseEndpoint(endpoint),
    prefersBucketInHost: endpoint ? style === 'virtual' : style !== 'path',
  };
}

/** It has the store in it, but neither the region nor the style of address, which make it no other object. */
export function identityOf({ region, endpoint }: Service, address: S3Address): string {
  const store = endpoint ?? new URL(`https://${partitionOf(region).host}`);
  return store.origin + pathOf(store, address.bucket, address.key);
}

/** Not a URL, which would cancel a `..` in the key. */
export function targetOf(
  service: Service,
  region: string,
  { bucket, key }: S3Address,
): { origin: string; path: string } {
  const store = service.endpoint ?? new URL(`https://s3.${region}.${partitionOf(service.region).domain}`);
  const isNumeric = /^(?:[\d.]+|\[.*)$/.test(store.hostname);
  return service.prefersBucketInHost && HOST_LABEL.test(bucket) && !isNumeric
    ? { origin: `${store.protocol}//${bucket}.${store.host}`, path: pathOf(store, key) }
    : { origin: store.origin, path: pathOf(store, bucket, key) };
}

function pathOf(store: URL, ...parts: string[]): string {
  return [store.pathname.replace(/\/+$/, ''), ...parts.map(escapePath)].join('/');
}

function partitionOf(region: string): (typeof PARTITIONS)[number] {
  return PARTITIONS.find(({ prefix }) => region.startsWith(prefix)) as (typeof PARTITIONS)[number];
}

function chosenEndpoint(surroundings: Surroundings, profile: Profile): Setting | undefined {
  const ignores =
    variable(surroundings, 'AWS_IGNORE_CONFIGURED_ENDPOINT_URLS') ??
    setting(profile, 'ignore_configured_endpoint_urls');
  if (ignores?.value.toLowerCase() === 'true') return undefined;
  const ofService = profile.services.get('s3.endpoint_url');
  return (
    variable(surroundings, 'AWS_ENDPOINT_URL_S3', 'AWS_ENDPOINT_URL') ??
    (ofService
      ? { value: ofService, source: `the endpoint_url for s3 of AWS profile ${quote(profile.name)}` }
      : undefined) ??
    setting(profile, 'endpoint_url') ??
    // Where a plugin of the aws command has it.
    setting(profile, 's3.endpoint_url')
  );
}

function parseEndpoint({ value, source }: Setting): URL {
  if (/^https?:\/\/[^/\\@?#\s][^@?#\s]*$/i.test(value) && URL.canParse(value)) return new URL(value);
  throw new SdbcError('EINVAL', `${source} is no endpoint: write https://HOST[:PORT], with no password or query`);
}
