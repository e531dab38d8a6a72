// Options as fstab has them: `ro,cache_size=1G,image="/a,b"`.
import { quote, SdbcError } from '../os/errors.js';

/** Commas part the options, except within double quotes. Names come in lower case, with `-` for `_`. */
export function splitOptions(list: string): [name: string, value: string | undefined][] {
  if (list.split('"').length % 2 === 0) {
    throw new SdbcError('EINVAL', `the options ${quote(list)} have an unclosed quote`);
  }
  return (list.match(/(?:"[^"]*"|[^,])+/g) ?? []).map((option) => {
    const [, name, value] = /^([^=]*)(?:=(.*))?$/s.exec(option) as (string | undefined)[];
    return [(name as string).trim().toLowerCase().replaceAll('_', '-'), value?.replace(/^"(.*)"$/s, '$1')];
  });
}
