// An object in S3, for the HTTP client. It learns the bucket's region and the store's time from the refusals it gets.
import type { Endpoint, Headers, Refusal, Request, Verdict } from '../http/endpoint.js';
import { Away, busy } from '../http/failures.js';
import { parseDate } from '../http/version.js';
import { lastPartOf, type S3Address } from './address.js';
import { errorFor, wordIn } from './errors.js';
import { areSameKeys, findKeys, type Keys } from './keys.js';
import { readProfile, type Profile, type Surroundings } from './profile.js';
import { findService, identityOf, isRegion, targetOf, type Service } from './service.js';
import { signed } from './sign.js';

/** S3 bears 15 minutes. A smaller correction than this cannot be what it asks for. */
const LEAST_SKEW_MS = 60_000;
const SLOW_DOWN = 'the store has too many requests for this bucket: try again later (SlowDown)';

/** What a request is made with. */
interface Terms {
  readonly keys: Keys | undefined;
  readonly region: string;
  /** How far the store's clock is ahead of ours. */
  readonly skewMs: number;
}

export class S3Endpoint implements Endpoint {
  readonly identity: string;
  readonly name: string;
  /** It is settled once: other keys may come, but never another store. */
  private readonly service: Service;
  private terms: Terms | undefined;
  /** Requests overlap, so a refusal may be of terms that another has already corrected. */
  private readonly termsOf = new WeakMap<Headers, Terms>();

  constructor(
    private readonly address: S3Address,
    private readonly surroundings: Surroundings,
    private readonly profile: Profile,
  ) {
    this.service = findService(surroundings, profile);
    this.identity = identityOf(this.service, address);
    this.name = lastPartOf(address);
  }

  request(): Request {
    // Not before, since a mount that is offline needs no keys.
    this.terms ??= { keys: findKeys(this.surroundings, this.profile), region: this.service.region, skewMs: 0 };
    const { keys, region, skewMs } = this.terms;
    const target = targetOf(this.service, region, this.address);
    const request = keys ? signed(target, keys, region, Date.now() + skewMs) : { ...target, headers: {} };
    this.termsOf.set(request.headers, this.terms);
    return request;
  }

  async explain(refusal: Refusal, request: Request): Promise<Verdict> {
    const { status, headers, body } = refusal;
    const code = wordIn(body, 'Code') ?? '';
    if (code === 'SlowDown') return new Away('EIO', SLOW_DOWN, busy(refusal).retryAfterMs);
    // It comes with the status 400.
    if (code === 'RequestTimeout') return 'later';
    const sent = (this.termsOf.get(request.headers) ?? this.terms) as Terms;
    const again = (change: Partial<Terms>): Verdict => {
      this.terms = { ...(this.terms as Terms), ...change };
      return 'again';
    };

    const region = headers['x-amz-bucket-region'] ?? wordIn(body, 'Region') ?? '';
    if ([301, 307, 400].includes(status) && isRegion(region) && region !== sent.region) return again({ region });
    if (code === 'RequestTimeTooSkewed') {
      const skewMs = (parseDate(headers.date) ?? NaN) - Date.now();
      if (Math.abs(skewMs - sent.skewMs) > LEAST_SKEW_MS) return again({ skewMs });
    }
    if ([400, 401, 403].includes(status)) {
      const keys = await this.renewedKeys();
      if (keys && !areSameKeys(keys, sent.keys)) return again({ keys });
    }
    return errorFor(code, sent.keys);
  }

  /** A file that is half written gives none, and the next refusal reads it again. */
  private async renewedKeys(): Promise<Keys | undefined> {
    try {
      return findKeys(this.surroundings, await readProfile(this.surroundings));
    } catch {
      return undefined;
    }
  }
}
