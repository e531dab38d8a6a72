import { expect, test } from 'vitest';
import { formatSize, GIB, KIB, MIB, parseSize, PIB } from '../../src/cli/size.js';

const parse = (text) => parseSize(text, 'the size', { minBytes: 1, maxBytes: PIB });

test.each([
  ['4096', 4096],
  ['007', 7],
  ['512B', 512],
  ['512 bytes', 512],
  ['4k', 4 * KIB],
  ['1g', GIB],
  ['1GiB', GIB],
  ['1Gi', GIB],
  ['1.5G', 1.5 * GIB],
  ['.5m', MIB / 2],
  [' 512 MB\n', 512 * MIB],
  ['512\u00a0mb', 512 * MIB],
  ['1.1G', 1_181_116_416],
  ['1P', PIB],
  ['1125899906842623', PIB - 1],
])('%j is %i bytes', (text, bytes) => {
  expect(parse(text)).toBe(bytes);
});

test.each([
  ...['1,5G', '1,024', '1,000 MB'].map((text) => [text, /ambiguous/]),
  ...['', 'G', '.', '1.G', '-1G', '1e3', '0x10', '1 000', '1.000.000', '1GG', '1iB', '50%', 'NaN'].map((text) => [
    text,
    /not a size/,
  ]),
  ['1.5', /no unit/],
  ...['0', '0G', '1125899906842625', '1.001P', '9'.repeat(400)].map((text) => [
    text,
    /out of range; give 1 B to 1 PiB/,
  ]),
])('%j is refused', (text, reason) => {
  expect(() => parse(text)).toThrow(reason);
});

test('sizes are shown in the largest unit that fits', () => {
  expect([0, 1023, KIB, 1.5 * MIB, PIB].map(formatSize)).toEqual(['0 B', '1023 B', '1 KiB', '1.5 MiB', '1 PiB']);
});
