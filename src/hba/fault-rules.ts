import { constants } from 'node:os';
import { quote, SdbcError, type ErrnoCode } from '../os/errors.js';

const MAX_DELAY_MS = 3_600_000;
const MAX_ERROR_RULES = 1024;
const USAGE = 'use read|write ERRNO [FBA LENGTH], sync ERRNO, delay MS, qfull N, hang or none';

export type FaultKind = 'read' | 'write' | 'sync';

interface ErrorRule {
  readonly kind: FaultKind;
  readonly code: ErrnoCode;
  /** Without one, the whole disk. */
  readonly range?: { readonly fba: number; readonly lengthFbas: number };
}

interface Rules {
  /** By their text, so that a rule given twice is there once. */
  readonly errors: Map<string, ErrorRule>;
  delayMs: number;
  queueFulls: number;
  hang: boolean;
}

function noRules(): Rules {
  return { errors: new Map(), delayMs: 0, queueFulls: 0, hang: false };
}

function withRule(rules: Rules, line: string): Rules {
  const refuse = (why: string): never => {
    throw new SdbcError('EINVAL', `${quote(line.slice(0, 80))} is not a fault rule: ${why}`);
  };
  const number = (word: string, min: number, max = Number.MAX_SAFE_INTEGER): number =>
    /^\d+$/.test(word) && Number(word) >= min && Number(word) <= max
      ? Number(word)
      : refuse(`give a whole number from ${min} to ${max}`);

  const [keyword, ...words] = line.toLowerCase().split(/\s+/);
  if (keyword === 'none' && words.length === 0) return noRules();
  if (keyword === 'hang' && words.length === 0) return { ...rules, hang: true };
  if (keyword === 'delay' && words.length === 1) return { ...rules, delayMs: number(words[0], 0, MAX_DELAY_MS) };
  if (keyword === 'qfull' && words.length === 1) return { ...rules, queueFulls: number(words[0], 0) };
  if (keyword !== 'read' && keyword !== 'write' && keyword !== 'sync') return refuse(USAGE);
  if (words.length !== 1 && (words.length !== 3 || keyword === 'sync')) return refuse(USAGE);

  const code = words[0].toUpperCase() as ErrnoCode;
  if (!Object.hasOwn(constants.errno, code)) refuse('name an errno, such as EIO or ENOSPC');
  const range = words.length === 3 ? { fba: number(words[1], 0), lengthFbas: number(words[2], 1) } : undefined;
  const text = [keyword, code, ...(range ? [range.fba, range.lengthFbas] : [])].join(' ');
  rules.errors.set(text, { kind: keyword, code, range });
  if (rules.errors.size > MAX_ERROR_RULES) refuse(`at most ${MAX_ERROR_RULES} are kept; clear them with none`);
  return rules;
}

/** What the fault injector does to one disk. It outlives the disk's attachments. */
export class FaultRules {
  private rules = noRules();
  private readonly listeners = new Set<() => void>();

  /** Adds rules, one a line. Throws EINVAL, and changes nothing, if any is nonsense. */
  apply(text: string): void {
    const lines = text.split(/[\r\n]/).map((line) => line.trim());
    if (!lines.some(Boolean)) throw new SdbcError('EINVAL', `no fault rule was given: ${USAGE}`);
    this.rules = lines.filter(Boolean).reduce(withRule, { ...this.rules, errors: new Map(this.rules.errors) });
    for (const listener of [...this.listeners]) listener();
  }

  /** The rules in force, in a form that `apply` takes back. */
  toString(): string {
    const { errors, delayMs, queueFulls, hang } = this.rules;
    const others = [delayMs > 0 && `delay ${delayMs}`, queueFulls > 0 && `qfull ${queueFulls}`, hang && 'hang'];
    return [...errors.keys(), ...others].filter(Boolean).join('\n') || 'none';
  }

  get hangs(): boolean {
    return this.rules.hang;
  }

  get delayMs(): number {
    return this.rules.delayMs;
  }

  /** Uses up one QUEUE FULL, if any is left. */
  takeQueueFull(): boolean {
    if (this.rules.queueFulls === 0) return false;
    this.rules.queueFulls--;
    return true;
  }

  /** The errno of the first rule that touches the range. */
  errorFor(kind: FaultKind, fba: number, lengthFbas: number): ErrnoCode | undefined {
    for (const { kind: ruleKind, code, range } of this.rules.errors.values()) {
      const touches = !range || (range.fba < fba + lengthFbas && fba < range.fba + range.lengthFbas);
      if (ruleKind === kind && touches) return code;
    }
    return undefined;
  }

  /** Returns the function that unsubscribes. */
  onChange(listener: () => void): () => void {
    this.listeners.add(listener);
    return () => this.listeners.delete(listener);
  }
}
