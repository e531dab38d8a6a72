// Replaces each compiled entry point with a bundle of it. Loading a hundred modules one by one is a third of the time
// that mounting takes, and of the pause at a restart. The entry points work without this too.
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { basename, dirname, join, relative } from 'node:path';
import { build } from 'rolldown';

const SOURCE = join(import.meta.dirname, '../src');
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

/** The entry points of a group lie in one directory, and share their modules. */
const GROUPS = [['daemon/server-main.js'], ['daemon/supervisor-main.js'], ['cli/main.js', 'cli/mount-helper.js']];

for (const group of GROUPS) {
  const entries = group.map((name) => join(DIST, name));
  const [first] = entries;
  await build({
    input: entries,
    platform: 'node',
    external: /^[^./]/,
    plugins: [keepPlaces(first)],
    output: { dir: dirname(first), chunkFileNames: `${basename(first, '.js')}.[name].js` },
  });
}

/** The programs that modules name, as `new URL('name.js', import.meta.url)`, and give to `startHelper`. */
function findHelpers() {
  const sources = readdirSync(SOURCE, { recursive: true }).filter((path) => path.endsWith('.ts'));
  return sources.flatMap((path) => {
    const code = readFileSync(join(SOURCE, path), 'utf8');
    const names = code.includes('startHelper(') ? code.matchAll(/new URL\('([^']+\.js)', import\.meta\.url\)/g) : [];
    return [...names].map(([, name]) => join(dirname(path), name));
  });
}

// Helpers run from memory: see src/os/helper-process.ts. One that needs a package could not, and runs from its file.
const helpers = {};
for (const path of findHelpers()) {
  const { output } = await build({ input: join(DIST, path), platform: 'node', external: /^[^./]/, write: false });
  const standsAlone = output.length === 1 && output[0].imports.every((name) => name.startsWith('node:'));
  if (standsAlone) helpers[path] = output[0].code;
  else console.warn(`${path} needs other files, so it will not outlast a removal of the package`);
}
writeFileSync(join(DIST, 'helpers.json'), JSON.stringify(helpers));
