/** Also with the commonest slips, after which an address is taken for a path. */
const ADDRESS = /\b((?:ht+ps?|s3):\/+)(.*)/is;
/** Where a query, a fragment or parameters begin. A fragment that is a plain word holds no secret. */
const PRIVATE_TAIL = /\?|;[\w-]+=|#(?![\w-]*$)/;

/** Users' text without the password and the query of a URL in it. Where their end is in doubt, all the rest goes too. */
export function withoutSecrets(text: string): string {
  return text.replace(ADDRESS, (_, scheme: string, rest: string) => {
    const [head] = rest.split(PRIVATE_TAIL);
    const shown = head.replace(/^[^/]*@/, '');
    // A password with a `/` or a `?` in it looks like a port.
    const mayBePassword = /^(?!\[)[^/]*:/.test(shown) && rest.slice(head.length - shown.length).includes('@');
    if (mayBePassword) return `${scheme}…`;
    return `${scheme}${shown}${head === rest ? '' : '?…'}`;
  });
}
