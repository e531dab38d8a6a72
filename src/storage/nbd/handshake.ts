// The negotiation before any command: fixed newstyle, with the fallbacks that older servers need.
import { quote, SdbcError } from '../../os/errors.js';
import { printable, readU64, violation, type ExportFacts } from './protocol.js';

const GREETING = 'NBDMAGIC';
const OPTION_MAGIC = 'IHAVEOPT';
const OLDSTYLE_MAGIC = 0x420281861253;
const REPLY_MAGIC = 0x3e889045565a9;
const FIXED_NEWSTYLE = 1;
const NO_ZEROES = 2;
const PADDING_BYTES = 124;
const MAX_REPLY_BYTES = 64 * 1024;
const MAX_REPLIES = 64;
const ALLOCATION = 'base:allocation';

const Opt = { EXPORT_NAME: 1, ABORT: 2, STARTTLS: 5, GO: 7, STRUCTURED_REPLY: 8, SET_META_CONTEXT: 10 } as const;
const Rep = { ACK: 1, INFO: 3, META_CONTEXT: 4 } as const;
const Info = { EXPORT: 0, BLOCK_SIZE: 3 } as const;
const ERROR = 2 ** 31;
const Refusal = { UNSUPPORTED: ERROR + 1, POLICY: ERROR + 2, TLS_REQUIRED: ERROR + 5, UNKNOWN: ERROR + 6 } as const;

/** For a server that states no limits. */
const DEFAULT_LIMITS = { minBlockBytes: 1, maxPayloadBytes: 32 * 2 ** 20 };

export interface Wire {
  take(lengthBytes: number): Promise<Buffer>;
  send(bytes: Buffer): void;
  /** Given where TLS is wanted. Nothing is then said of the export without it. */
  readonly startTls?: () => Promise<void>;
}

interface Reply {
  readonly type: number;
  readonly body: Buffer;
}

/** Commands may follow. */
export async function negotiate(wire: Wire, exportName: string): Promise<ExportFacts> {
  if ((await wire.take(8)).toString('latin1') !== GREETING) {
    throw new SdbcError('EPROTO', 'what answers there is not an NBD server; check the address');
  }
  const style = await wire.take(8);
  if (readU64(style, 0) === OLDSTYLE_MAGIC) {
    throw new SdbcError('ENOTSUP', 'the server speaks the obsolete oldstyle protocol; switch it to newstyle');
  }
  if (style.toString('latin1') !== OPTION_MAGIC) throw violation('an unknown greeting');
  const shared = (await wire.take(2)).readUInt16BE() & (FIXED_NEWSTYLE | NO_ZEROES);
  wire.send(u32(shared));
  if (wire.startTls) {
    if (!(shared & FIXED_NEWSTYLE) || (await ask(wire, Opt.STARTTLS)).last.type !== Rep.ACK) {
      throw new SdbcError('ENOTSUP', 'the server offers no TLS; turn it on there, or write nbd for nbds to go without');
    }
    await wire.startTls();
  }

  let allocationContext: number | undefined;
  if (shared & FIXED_NEWSTYLE) {
    allocationContext = await selectAllocation(wire, exportName);
    const oneRequest = Buffer.from([0, 1, 0, Info.BLOCK_SIZE]);
    const { replies, last } = await ask(wire, Opt.GO, counted(exportName), oneRequest);
    if (last.type === Rep.ACK) return { ...factsIn(replies), allocationContext };
    if (last.type !== Refusal.UNSUPPORTED) {
      sendOption(wire, Opt.ABORT);
      throw refusal(last, exportName);
    }
  }
  sendOption(wire, Opt.EXPORT_NAME, Buffer.from(exportName));
  const answer = await wire.take(shared & NO_ZEROES ? 10 : 10 + PADDING_BYTES);
  return { ...DEFAULT_LIMITS, ...sizeAndFlags(answer), allocationContext };
}

async function selectAllocation(wire: Wire, exportName: string): Promise<number | undefined> {
  const structured = (await ask(wire, Opt.STRUCTURED_REPLY)).last;
  // Some servers hang up after saying so.
  if (structured.type === Refusal.TLS_REQUIRED) throw refusal(structured, exportName);
  if (structured.type !== Rep.ACK) return undefined;
  const { replies, last } = await ask(wire, Opt.SET_META_CONTEXT, counted(exportName), u32(1), counted(ALLOCATION));
  const found = replies.find(({ type, body }) => type === Rep.META_CONTEXT && body.toString('utf8', 4) === ALLOCATION);
  return last.type === Rep.ACK ? found?.body.readUInt32BE() : undefined;
}

function factsIn(replies: readonly Reply[]): ExportFacts {
  const info = (kind: number, lengthBytes: number): Buffer | undefined =>
    replies.find(({ type, body }) => type === Rep.INFO && body.length === lengthBytes && body.readUInt16BE() === kind)
      ?.body;
  const described = info(Info.EXPORT, 12);
  if (!described) throw violation('an export without a size');
  const sizes = info(Info.BLOCK_SIZE, 14);
  const limits = sizes && { minBlockBytes: sizes.readUInt32BE(2), maxPayloadBytes: sizes.readUInt32BE(10) };
  return { ...(limits ?? DEFAULT_LIMITS), ...sizeAndFlags(described.subarray(2)) };
}

function sizeAndFlags(bytes: Buffer): { sizeBytes: number; flags: number } {
  return { sizeBytes: readU64(bytes, 0), flags: bytes.readUInt16BE(8) };
}

function refusal({ type, body }: Reply, exportName: string): SdbcError {
  if (type === Refusal.TLS_REQUIRED) {
    return new SdbcError('ENOTSUP', 'the server demands TLS; write nbds for nbd in the URI');
  }
  const words = body.length > 0 ? ` (${printable(body)})` : '';
  const what = `the server ${type === Refusal.UNKNOWN ? 'has no' : 'refuses the'} export ${quote(exportName)}${words}`;
  return new SdbcError(type === Refusal.POLICY ? 'EACCES' : 'ENXIO', `${what}; see nbdinfo --list, and its log`);
}

/** `last` is the acknowledgement or the error that ends the answer. */
async function ask(wire: Wire, option: number, ...parts: Buffer[]): Promise<{ replies: Reply[]; last: Reply }> {
  sendOption(wire, option, ...parts);
  const replies: Reply[] = [];
  while (replies.length < MAX_REPLIES) {
    const header = await wire.take(20);
    const lengthBytes = header.readUInt32BE(16);
    if (readU64(header, 0) !== REPLY_MAGIC || header.readUInt32BE(8) !== option || lengthBytes > MAX_REPLY_BYTES) break;
    const reply = { type: header.readUInt32BE(12), body: await wire.take(lengthBytes) };
    if (reply.type === Rep.ACK || reply.type >= ERROR) return { replies, last: reply };
    replies.push(reply);
  }
  throw violation('a malformed answer to an option');
}

function sendOption(wire: Wire, option: number, ...parts: Buffer[]): void {
  const body = Buffer.concat(parts);
  wire.send(Buffer.concat([Buffer.from(OPTION_MAGIC), u32(option), u32(body.length), body]));
}

function u32(value: number): Buffer {
  const bytes = Buffer.alloc(4);
  bytes.writeUInt32BE(value);
  return bytes;
}

function counted(text: string): Buffer {
  return Buffer.concat([u32(Buffer.byteLength(text)), Buffer.from(text)]);
}
