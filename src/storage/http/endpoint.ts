// What differs between the services that keep objects behind HTTP: how a request is addressed, signed and refused.
import type { SdbcError } from '../../os/errors.js';

/** Names are in lower case. */
export type Headers = Readonly<Record<string, string>>;

export interface Request {
  /** Such as `https://example.org:8443`. */
  readonly origin: string;
  /** With its query, and sent as it is. */
  readonly path: string;
  /** They count as credentials, and follow no redirect to another origin. The range and the conditions are added. */
  readonly headers: Headers;
}

/** A reply that is no success. A redirect is one too. */
export interface Refusal {
  readonly status: number;
  readonly headers: Headers;
  /** Its first 16 KiB. A server may repeat the request's secrets in it. */
  readonly body: string;
}

/**
 * `again` asks at once, a few times at most: the next request will be another. `later` takes the server to be away. An
 * error ends the call. Nothing leaves it to the status, as HTTP defines that.
 */
export type Verdict = 'again' | 'later' | SdbcError | undefined;

/** Its errors give the cause and the cure. The caller names the image. */
export interface Endpoint {
  /** As a RemoteObject's. */
  readonly identity: string;
  /** The last part of its path. */
  readonly name: string;
  /** Is asked before each attempt. */
  request(): Request | Promise<Request>;
  /** Sees each refusal by the origin of `request`, with the request that it answers. */
  explain?(refusal: Refusal, request: Request): Verdict | Promise<Verdict>;
}
