// An object that is read by ranges over HTTP. Its errors do not name it: the caller knows what the user calls it.
import { setMaxListeners } from 'node:events';
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { Backoff } from '../../os/backoff.js';
import { SdbcError } from '../../os/errors.js';
import type { Segments } from '../../scsi/block-device.js';
import { lengthOf, scatter, SegmentCursor } from '../../scsi/segments.js';
import type { ObjectVersion, RemoteObject } from '../object/remote-object.js';
import { digestOf, lastPartOf, plainPath } from './address.js';
import { type ConnectionOptions, Connections } from './connections.js';
import type { Endpoint, Headers } from './endpoint.js';
import { Away, changed, misbehaviour, silent } from './failures.js';
import { expectRange, headersAskingFor, sizeIn } from './ranges.js';
import { type Question, Route } from './route.js';
import { compareVersion, conditionFor, SETTLING_MS, validatorsIn, validatorsOf, versionOf } from './version.js';

const FIRST_RETRY_MS = 50;
const LONGEST_RETRY_MS = 2000;
const LOOK_ATTEMPTS = 4;
const LOOK_PATIENCE_MS = 20_000;
/** An outage is worth a word once a read has failed this often. */
const NOTICED_FAILURES = 5;
const FIRST_BYTE = { first: 0, last: 0 };
const NO_VERSION =
  'tells no version of it (a strong ETag, or a Last-Modified in the past), so a change would go unseen';

export interface HttpOptions extends ConnectionOptions {
  /** Hears why reads wait, once for each outage. */
  readonly onAway?: (reason: string) => void;
}

export class HttpObject implements RemoteObject {
  private readonly connections: Connections;
  private readonly route: Route;
  private targetName: string | undefined;
  /** What Retry-After says holds for every request. */
  private quietUntilMs = 0;
  private isAway = false;

  constructor(
    private readonly endpoint: Endpoint,
    private readonly options: HttpOptions = {},
  ) {
    this.connections = new Connections(options);
    this.route = new Route(endpoint, this.connections);
  }

  get identity(): string {
    return this.endpoint.identity;
  }

  get names(): readonly string[] {
    return [...new Set([this.endpoint.name, this.targetName ?? this.endpoint.name])];
  }

  async look(): Promise<ObjectVersion> {
    const signal = AbortSignal.timeout(LOOK_PATIENCE_MS);
    const deadlineMs = performance.now() + LOOK_PATIENCE_MS;
    const backoff = new Backoff(FIRST_RETRY_MS, LONGEST_RETRY_MS);
    for (let failures = 0; ; failures++) {
      try {
        return await this.lookOnce(signal, failures);
      } catch (error) {
        if (signal.aborted) throw silent('its server');
        if (!(error instanceof Away) || failures + 1 === LOOK_ATTEMPTS) throw error;
        const delayMs = Math.max(backoff.next(), error.retryAfterMs);
        if (performance.now() + delayMs > deadlineMs) throw error;
        await sleep(delayMs);
      }
    }
  }

  async read(version: ObjectVersion, offsetBytes: number, into: Segments, signal: AbortSignal): Promise<void> {
    // Many reads may share it.
    setMaxListeners(0, signal);
    const transfer = new Transfer(version, offsetBytes, into);
    const backoff = new Backoff(FIRST_RETRY_MS, LONGEST_RETRY_MS);
    for (let failures = 0; transfer.missingBytes > 0;) {
      while (performance.now() < this.quietUntilMs) await pause(this.quietUntilMs - performance.now(), signal);
      const { missingBytes } = transfer;
      let failure: Away | undefined;
      try {
        await this.route.ask(transfer.questionForRest(signal, failures));
      } catch (error) {
        if (!(error instanceof Away)) throw error;
        failure = error;
      }
      if (transfer.missingBytes < missingBytes) {
        [failures, this.isAway] = [0, false];
        backoff.reset();
        continue;
      }
      this.quietUntilMs = Math.max(this.quietUntilMs, performance.now() + (failure?.retryAfterMs ?? 0));
      if (++failures >= NOTICED_FAILURES && !this.isAway) {
        this.isAway = true;
        this.options.onAway?.(failure?.message ?? 'its server sends no data');
      }
      // By chance, so that reads which failed together do not come back together.
      await pause(backoff.next() * (0.5 + Math.random() / 2), signal);
    }
  }

  close(): Promise<void> {
    return this.connections.close();
  }

  /** By GET, since a URL that is signed for that refuses HEAD. */
  private async lookOnce(signal: AbortSignal, failures: number): Promise<ObjectVersion> {
    let version!: ObjectVersion;
    const takeAnswer: Question['takeAnswer'] = (status, headers, target) => {
      if (status === 416 || (status === 200 && headers['content-length'] === '0')) {
        throw new SdbcError('EINVAL', 'it is empty on its server; check the URL');
      }
      expectRange(FIRST_BYTE, status, headers);
      const sizeBytes = sizeIn(headers);
      if (!sizeBytes) throw misbehaviour('does not tell its size');
      const validators = validatorsOf(headers);
      if (validators === 'none') throw misbehaviour(NO_VERSION);
      if (validators === 'unsettled') throw new Away('EPROTO', misbehaviour(NO_VERSION).message, SETTLING_MS);
      version = versionOf({ sizeBytes, ...validators, target: markOf(target) });
      this.targetName = target && lastPartOf(plainPath(target.pathname));
      // The byte is read only to keep the connection.
      let roomBytes = 1;
      return (chunk) => (roomBytes -= chunk.length) >= 0;
    };
    const headers = { ...headersAskingFor(FIRST_BYTE), 'cache-control': 'no-cache' };
    await this.route.ask({ headers, signal, failures, takeAnswer });
    // Only then is the connection free in undici's eyes. The first read would wait for another to be made.
    await nextTurn();
    return version;
  }
}

/** One read, which may take several replies. */
class Transfer {
  missingBytes: number;
  private readonly cursor: SegmentCursor;
  private readonly endBytes: number;

  constructor(
    private readonly version: ObjectVersion,
    offsetBytes: number,
    into: Segments,
  ) {
    this.missingBytes = lengthOf(into);
    this.cursor = new SegmentCursor(into);
    this.endBytes = offsetBytes + this.missingBytes;
  }

  questionForRest(signal: AbortSignal, failures: number): Question {
    const wanted = validatorsIn(this.version);
    if (!wanted) throw changed();
    const range = { first: this.endBytes - this.missingBytes, last: this.endBytes - 1 };
    const takeAnswer = (status: number, headers: Headers, target: URL | undefined): ((chunk: Buffer) => boolean) => {
      if (status === 412 || status === 416) throw changed();
      // What comes whole or encoded may be a page of errors, or have an ETag of its own.
      expectRange(range, status, headers);
      const match = compareVersion(wanted, headers);
      const isResized = (sizeIn(headers) ?? wanted.sizeBytes) !== wanted.sizeBytes;
      if (match === 'other' || isResized || markOf(target) !== wanted.target) throw changed();
      if (match === 'unknown') throw misbehaviour('does not say which version it sends');
      return (chunk) => this.take(chunk);
    };
    return { headers: { ...headersAskingFor(range), ...conditionFor(wanted) }, signal, failures, takeAnswer };
  }

  private take(chunk: Buffer): true {
    if (chunk.length > this.missingBytes) throw misbehaviour('sends more than was asked for');
    this.missingBytes -= scatter(chunk, this.cursor.take(chunk.length));
    return true;
  }
}

/** Without the host, which may be any of several mirrors. */
function markOf(target: URL | undefined): string | undefined {
  return target && digestOf([plainPath(target.pathname)]);
}

function pause(delayMs: number, signal: AbortSignal): Promise<void> {
  return sleep(delayMs, undefined, { signal }).catch(() => signal.throwIfAborted());
}
