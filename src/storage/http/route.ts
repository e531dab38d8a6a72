// The way from an endpoint to the server that has its object. Redirects are followed once, and their end is kept.
import { SdbcError } from '../../os/errors.js';
import type { BodyTaker, Connections } from './connections.js';
import type { Endpoint, Headers, Refusal, Request } from './endpoint.js';
import { Away, busy, failureFor, failureOfExchange, misbehaviour } from './failures.js';

const REDIRECTS = [301, 302, 303, 307, 308];
const MAX_REDIRECTS = 10;
const MAX_CORRECTIONS = 3;
const MAX_REFUSAL_BYTES = 16384;
/** After this many failures in a row, the endpoint may know of a better target. */
const TARGET_PATIENCE = 4;
/** These speak of the object, and not of the way to it. */
const isAnswer = (status: number): boolean => status < 300 || status === 412 || status === 416;

export interface Target {
  readonly url: URL;
  /** Whether the way to it has stayed within the endpoint's origin. */
  readonly getsCredentials: boolean;
}

export interface Question {
  readonly headers: Headers;
  readonly signal: AbortSignal;
  /** How often it has been put in vain. */
  readonly failures: number;
  /** `target` is absent if there was no redirect. */
  takeAnswer(status: number, headers: Headers, target: URL | undefined): BodyTaker | undefined;
}

export class Route {
  private kept: Target | undefined;

  constructor(
    private readonly endpoint: Endpoint,
    private readonly connections: Connections,
  ) {}

  /** One attempt. */
  async ask(question: Question): Promise<void> {
    const { kept } = this;
    if (!kept || question.failures % TARGET_PATIENCE < TARGET_PATIENCE - 1) return this.askAt(kept, question);
    // Another mirror may have another ETag. That is no reason to give up on one that may come back.
    let isAccepted = false;
    const takeAnswer: Question['takeAnswer'] = (...answer) => {
      const takeBody = question.takeAnswer(...answer);
      isAccepted = true;
      return takeBody;
    };
    await this.askAt(undefined, { ...question, takeAnswer }).catch((error) => {
      question.signal.throwIfAborted();
      if (isAccepted) throw error;
      throw new Away('EIO', `${kept.url.origin} does not serve it just now; try again later`);
    });
  }

  private async askAt(start: Target | undefined, question: Question): Promise<void> {
    let target = start;
    let mayHaveExpired = target !== undefined;
    for (let redirects = 0, corrections = 0; ;) {
      const request = await this.requestFor(target);
      const refusal = await this.exchange(request, target, question);
      if (!refusal) return;

      const isOwn = target?.getsCredentials ?? true;
      const verdict = isOwn ? await this.endpoint.explain?.(refusal, request) : undefined;
      if (verdict === 'again' && corrections++ < MAX_CORRECTIONS) continue;
      if (verdict === 'later') throw busy(refusal);
      const isRedirect = REDIRECTS.includes(refusal.status) && !(verdict instanceof SdbcError);
      if (isRedirect && !mayHaveExpired) {
        if (++redirects > MAX_REDIRECTS) throw misbehaviour('redirects without end');
        target = follow(request, refusal, isOwn);
        continue;
      }
      const failure = verdict instanceof SdbcError ? verdict : failureFor(refusal);
      if (!mayHaveExpired || failure instanceof Away) throw failure;
      // A target that has expired may also redirect, to a page for logging in.
      if (this.kept === target) this.kept = undefined;
      [target, mayHaveExpired] = [undefined, false];
    }
  }

  private async requestFor(target: Target | undefined): Promise<Request> {
    if (!target) return this.endpoint.request();
    const { origin, pathname, search } = target.url;
    const own = target.getsCredentials ? await this.endpoint.request() : undefined;
    return { origin, path: pathname + search, headers: own?.origin === origin ? own.headers : {} };
  }

  /** Gives nothing if the question was answered. */
  private async exchange(request: Request, target: Target | undefined, question: Question): Promise<Refusal | void> {
    let refused: Omit<Refusal, 'body'> | undefined;
    const parts: Buffer[] = [];
    let roomBytes = MAX_REFUSAL_BYTES;
    const takeReply = (status: number, headers: Headers): BodyTaker | undefined => {
      if (isAnswer(status)) {
        const takeBody = question.takeAnswer(status, headers, target?.url);
        this.kept = target;
        return takeBody;
      }
      refused = { status, headers };
      return (chunk) => {
        parts.push(Buffer.from(chunk.subarray(0, roomBytes)));
        return (roomBytes -= chunk.length) > 0;
      };
    };
    const headers = { 'user-agent': 'sdbc', ...request.headers, ...question.headers };
    await this.connections.get({ ...request, headers }, takeReply, question.signal).catch((error) => {
      question.signal.throwIfAborted();
      if (!refused) throw failureOfExchange(error, request.origin);
    });
    return refused && { ...refused, body: Buffer.concat(parts).toString() };
  }
}

function follow({ origin, path }: Request, { headers: { location } }: Refusal, hadCredentials: boolean): Target {
  // Bytes beyond ASCII have no place in the header, and are UTF-8 where they come all the same.
  const text = Buffer.from(location ?? '', 'latin1').toString();
  const url = text && URL.canParse(text, origin + path) ? new URL(text, origin + path) : undefined;
  if (!url || !/^https?:$/.test(url.protocol)) throw misbehaviour('redirects to what is no web address');
  if (origin.startsWith('https:') && url.protocol === 'http:') throw misbehaviour('redirects from https to http');
  return { url, getsCredentials: hadCredentials && url.origin === origin };
}
