import fc from 'fast-check';
import { expect, test } from 'vitest';
import {
  decodeInput,
  formatHints,
  parseHints,
  parseInteger,
  parseKeyword,
  parseRange,
  wordsOf,
} from '../../src/fs/control/input.js';
import { parseImageArgument } from '../../src/fs/image-argument.js';
import { FaultRules } from '../../src/hba/fault-rules.js';
import { FORCED_WRTHRU, NOCACHE, WRTHRU } from '../../src/sd/flags.js';

const RUNS = { seed: 6, numRuns: 2000 };
const ALL_HINTS = WRTHRU | FORCED_WRTHRU | NOCACHE;
const WORDS =
  'wrthru +nocache -wrthru forced-wrthru none read write sync EIO delay qfull hang cache constructor __proto__ 0 8 -1 0x10 1e3 9007199254740993 /a.img a=/b .. = "'.split(
    ' ',
  );
const word = fc.oneof({ weight: 9, arbitrary: fc.constantFrom(...WORDS) }, fc.string({ unit: 'binary', maxLength: 4 }));
const phrase = fc
  .array(fc.tuple(word, fc.constantFrom(' ', ' ', ' ', '', ',', '\r\n', '\0')), { maxLength: 4 })
  .map((parts) => Buffer.from(parts.flat().join('')));

/** Any input gives a sound value, or EINVAL with one line. */
function fuzz(parse, check) {
  let accepted = 0;
  const property = fc.property(fc.oneof({ weight: 4, arbitrary: phrase }, fc.uint8Array()), (bytes) => {
    let value;
    try {
      value = parse(decodeInput(bytes));
    } catch (error) {
      expect(error).toMatchObject({ name: 'SdbcError', code: 'EINVAL', message: expect.stringMatching(/^[^\r\n]+$/) });
      return;
    }
    if (value === undefined) return;
    accepted++;
    check(value);
  });
  fc.assert(property, RUNS);
  expect(accepted).toBeGreaterThan(0);
}

test('hints read back as they were set', () =>
  fuzz(
    (text) => parseHints(text, NOCACHE, ALL_HINTS),
    (hints) => expect(parseHints(formatHints(hints), 0, ALL_HINTS)).toBe(hints),
  ));

test('keywords, integers and ranges are exact', () => {
  fuzz(
    (text) => parseKeyword(text, ['cache']),
    (keyword) => expect(keyword).toBe('cache'),
  );
  fuzz(parseInteger, (value) => expect(value).toSatisfy(Number.isSafeInteger));
  fuzz(
    (text) => parseRange(wordsOf(text).slice(0, 2)),
    ({ fba, lengthFbas }) => expect([fba, lengthFbas - 1].every((n) => Number.isSafeInteger(n) && n >= 0)).toBe(true),
  );
});

test('an image has an absolute path, and a name that a directory can hold', () =>
  fuzz(parseImageArgument, ({ name, path }) => {
    expect(path).toMatch(/^\/[^\0]*$/);
    expect(name).toMatch(/^(?!\.\.?$)[^/\p{Cc}]+$/u);
  }));

test('fault rules read back as they were set', () => {
  const applied = (text) => {
    const rules = new FaultRules();
    rules.apply(text);
    return rules.toString();
  };
  fuzz(applied, (rules) => expect(applied(rules)).toBe(rules));
});

test.each([
  Buffer.from('\ufeff WRTHRU,\u00a0nocache\r\n'),
  Buffer.from('\ufeffwrthru nocache\r\n', 'utf16le'),
  Buffer.from('\ufeffwrthru nocache\r\n', 'utf16le').swap16(),
  Buffer.from('wrthru nocache\n\0'),
  Buffer.from('write-through no_cache'),
  Buffer.from('+writethru\n+no-cache'),
])('spelling %# of two hints is understood', (bytes) => {
  expect(parseHints(decodeInput(bytes), 0, ALL_HINTS)).toBe(WRTHRU | NOCACHE);
});
