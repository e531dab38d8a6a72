// The config and credentials files that AWS's tools share. No error repeats what they say, as that may be a secret.
import { quote, SdbcError } from '../../os/errors.js';

/** Names are in lower case. A setting that is indented under `s3 =` is `s3.NAME`. */
export type Section = ReadonlyMap<string, string>;

/** Gives each section by its heading, such as `profile work`. */
export function parseSharedFile(text: string, path: string): ReadonlyMap<string, Section> {
  const sections = new Map<string, Map<string, string>>();
  let section: Map<string, string> | undefined;
  let above: { name: string; indent: number } | undefined;
  for (const [at, line] of text.split(/\r\n?|\n/).entries()) {
    const words = line.trim();
    if (/^(?:[#;]|$)/.test(words)) continue;
    const heading = /^\[([^\]]*)\]/.exec(words)?.[1].trim();
    if (heading !== undefined) {
      const title = heading.replace(/^(profile|services)\s+(["']?)(.*)\2$/, '$1 $3');
      section = sections.get(title) ?? new Map();
      sections.set(title, section);
      above = undefined;
      continue;
    }
    const indent = line.search(/\S/);
    const parent = above && indent > above.indent ? above.name : undefined;
    const [, name, value] = /^([^=:]+)[=:](.*)$/.exec(words) ?? [];
    // The rest of a long value, which none of ours is.
    if (!name && parent) continue;
    if (!name || !section) {
      const cure = 'write NAME = VALUE under a [heading]';
      throw new SdbcError('EINVAL', `line ${at + 1} of ${quote(path)} is not understood: ${cure}`);
    }
    const setting = name.trim().toLowerCase();
    const isNested = parent !== undefined && section.get(parent) === '';
    section.set(isNested ? `${parent}.${setting}` : setting, value.replace(/\s[#;].*/, '').trim());
    if (!isNested) above = { name: setting, indent };
  }
  return sections;
}
