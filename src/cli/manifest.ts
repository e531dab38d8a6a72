import { createRequire } from 'node:module';

export const manifest = createRequire(import.meta.url)('../../package.json') as {
  version: string;
  description: string;
  engines: { node: string };
};

/** Whether the first two numbers in `version` (`6.18.44-generic`) reach those in `minimum` (`>=6.9`). */
export function isAtLeast(version: string, minimum: string): boolean {
  const [[major, minor], [minMajor, minMinor]] = [version, minimum].map((text) =>
    (text.match(/\d+/g) ?? []).map(Number),
  );
  return major > minMajor || (major === minMajor && minor >= minMinor);
}
