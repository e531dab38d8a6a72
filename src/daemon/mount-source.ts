// What the mount table calls a mount. Every user can read that table, so no secret may be in it.
import { isRemote } from '../storage/kinds.js';
import type { MountConfig } from './config.js';

/** The scheme, then past any user and password the host and the path, up to the parameters or the query. */
const URL_PARTS = /^([a-z][\w+.-]*:\/\/)(?:[^/?#]*@)?((?:\[[^\]]*\]|[\w.-]*)(?::\d+)?(?:\/[^?#;@]*)?)(?:[?#;][^@]*)?$/i;
/** `rbd:POOL/IMAGE`, before its options. */
const PLAIN_ADDRESS = /^\w+:(?!\/)[^:]+/;

/** Nothing for several images, or for an address in which a secret cannot be told from the rest. */
export function mountSourceOf({ images }: Pick<MountConfig, 'images'>): string | undefined {
  if (images.length !== 1) return undefined;
  const [{ path }] = images;
  return isRemote(path) ? publicPartOf(path) : path;
}

export function publicPartOf(address: string): string | undefined {
  return URL_PARTS.exec(address)?.slice(1).join('') ?? PLAIN_ADDRESS.exec(address)?.[0];
}
