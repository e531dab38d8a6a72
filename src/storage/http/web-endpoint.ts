// An object on a web server. Its credentials are in its URL, or in a file of headers.
import { SdbcError } from '../../os/errors.js';
import { parseWebAddress, percentDecoded } from './address.js';
import type { Endpoint, Headers } from './endpoint.js';
import { readHeaderFile } from './header-file.js';

/** `currentUrl` may come to give another signature. */
export function webEndpoint(currentUrl: () => string, headerFile?: string): Endpoint {
  let text = currentUrl();
  let address = parseWebAddress(text);
  let fromFile: Headers | undefined;
  return {
    identity: address.location,
    name: address.name,

    async request() {
      if (text !== currentUrl()) address = parseWebAddress((text = currentUrl()));
      const { url } = address;
      if (!url) throw new SdbcError('EINVAL', 'this form of its address lacks the query; give the whole URL');
      if (headerFile !== undefined) fromFile ??= await readHeaderFile(headerFile);
      return {
        origin: url.origin,
        path: url.pathname + url.search,
        headers: { ...basicAuthorization(url), ...fromFile },
      };
    },

    // A token that has run out may have been replaced in its file.
    async explain({ status }, { headers: sent }) {
      if (headerFile === undefined || (status !== 401 && status !== 403)) return undefined;
      fromFile = await readHeaderFile(headerFile);
      return Object.entries(fromFile).some(([name, value]) => sent[name] !== value) ? 'again' : undefined;
    },
  };
}

function basicAuthorization({ username, password }: URL): Headers {
  if (username === '' && password === '') return {};
  return { authorization: `Basic ${percentDecoded(`${username}:${password}`).toString('base64')}` };
}
