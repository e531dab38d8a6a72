// Replaces each compiled entry point with a bundle of it. Loading a hundred modules one by one is a third of the time
// that mounting takes, and of the pause at a restart. The entry points work without this too.
import { basename, dirname, join, relative } from 'node:path';
import { build } from 'rolldown';

const DIST = join(import.meta.dirname, '../dist');

/** Modules find their neighbours and helper programs by their own place, which must stay what it was. */
const keepPlaces = (entry) => ({
  name: 'keep-places',
  transform: (code, id) =>
    code.replaceAll(
      'import.meta.url',
      `new URL(${JSON.stringify(relative(dirname(entry), id))}, import.meta.url).href`,
    ),
});

for (const entry of ['daemon/server-main.js', 'daemon/supervisor-main.js'].map((name) => join(DIST, name))) {
  await build({
    input: entry,
    platform: 'node',
    external: /^[^./]/,
    plugins: [keepPlaces(entry)],
    output: { dir: dirname(entry), chunkFileNames: `${basename(entry, '.js')}.[name].js` },
  });
}
