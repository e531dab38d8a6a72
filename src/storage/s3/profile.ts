// What the user has set for AWS's tools, in the environment and in the shared files.
import { readFile, stat } from 'node:fs/promises';
import { homedir } from 'node:os';
import { isAbsolute, join } from 'node:path';
import { codeOf, quote, SdbcError } from '../../os/errors.js';
import { fileError } from '../../os/image-file.js';
import { parseSharedFile, type Section } from './shared-file.js';

const MAX_FILE_BYTES = 16 << 20;

export interface Surroundings {
  readonly env: Readonly<Record<string, string | undefined>>;
  /** As in StorageOptions. */
  readonly checkDependency?: (path: string) => Promise<void>;
}

export interface Profile {
  readonly name: string;
  readonly inCredentials: Section;
  readonly inConfig: Section;
  /** The `services` section that it names. */
  readonly services: Section;
}

/** A value, and where it was set, in words. */
export interface Setting {
  readonly value: string;
  readonly source: string;
}

/** The first that is set and not empty. */
export function variable({ env }: Surroundings, ...names: string[]): Setting | undefined {
  return names.map((source) => ({ source, value: env[source]?.trim() ?? '' })).find(({ value }) => value !== '');
}

export function setting(profile: Profile, name: string): Setting | undefined {
  const value = profile.inCredentials.get(name) || profile.inConfig.get(name);
  return value ? { value, source: `${name} in AWS profile ${quote(profile.name)}` } : undefined;
}

export async function readProfile(surroundings: Surroundings): Promise<Profile> {
  const read = async (variableName: string, fileName: string): Promise<ReadonlyMap<string, Section>> => {
    const file = variable(surroundings, variableName) ?? { value: `~/.aws/${fileName}`, source: 'HOME' };
    return parseSharedFile((await readText(file, surroundings)) ?? '', file.value);
  };
  const [credentials, config] = await Promise.all([
    read('AWS_SHARED_CREDENTIALS_FILE', 'credentials'),
    read('AWS_CONFIG_FILE', 'config'),
  ]);
  const chosen = variable(surroundings, 'AWS_PROFILE', 'AWS_DEFAULT_PROFILE');
  const name = chosen?.value ?? 'default';
  const inCredentials = credentials.get(name);
  const inConfig = config.get(`profile ${name}`) ?? (name === 'default' ? config.get(name) : undefined);
  if (chosen && name !== 'default' && !inCredentials && !inConfig) {
    const cure = 'add [NAME] to the credentials file, or [profile NAME] to the config file';
    throw new SdbcError('EINVAL', `${chosen.source} names ${quote(name)}, which is no profile: ${cure}`);
  }
  const servicesName = inConfig?.get('services');
  const services = servicesName ? config.get(`services ${servicesName}`) : new Map();
  // Without it, requests that are meant for another store would go to Amazon's.
  if (!services)
    throw new SdbcError('EINVAL', `AWS profile ${quote(name)} names a services section that is missing: add it`);
  return { name, inCredentials: inCredentials ?? new Map(), inConfig: inConfig ?? new Map(), services };
}

/** Of the file that a setting names. */
export async function pathIn({ value, source }: Setting, { env, checkDependency }: Surroundings): Promise<string> {
  const path = value.startsWith('~/') ? join(env.HOME || homedir(), value.slice(1)) : value;
  // A mount's processes do not run in the user's directory.
  if (!isAbsolute(path)) throw new SdbcError('EINVAL', `${source} is a relative path: give an absolute one`);
  await checkDependency?.(path);
  return path;
}

/** Nothing if there is no such file. */
async function readText(file: Setting, surroundings: Surroundings): Promise<string | undefined> {
  const path = await pathIn(file, surroundings);
  const refusal = (why: string): SdbcError => new SdbcError('EINVAL', `${quote(path)}, from ${file.source}, ${why}`);
  if (path === '/dev/null') return undefined;
  try {
    const stats = await stat(path);
    if (!stats.isFile()) throw refusal('is not a plain file: give one that can be read again after a restart');
    if (stats.size > MAX_FILE_BYTES) throw refusal('is too large: check the path');
    const bytes = await readFile(path);
    return new TextDecoder({ fffe: 'utf-16le', feff: 'utf-16be' }[bytes.toString('hex', 0, 2)]).decode(bytes);
  } catch (error) {
    if (error instanceof SdbcError) throw error;
    if (codeOf(error) === 'ENOENT' || codeOf(error) === 'ENOTDIR') return undefined;
    // su and service managers may leave HOME at another user's.
    if (file.source === 'HOME' && (error as NodeJS.ErrnoException).syscall === 'stat') return undefined;
    throw refusal(`cannot be read (${fileError(error).message}): check its permissions`);
  }
}
