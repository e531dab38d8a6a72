// Gives each compiled entry point a CommonJS twin, a few lines that run a pack of it: see src/os/pack.ts. Loading and
// compiling modules would be half of the time that mounting takes, and of the pause at a restart.
import { readdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { isBuiltin } from 'node:module';
import { basename, dirname, join, posix, relative } from 'node:path';
import { fileURLToPath } from 'node:url';
import { setFlagsFromString } from 'node:v8';
import { Script } from 'node:vm';
import { build } from 'rolldown';
import { ENGINE, PACK_MARK, wrapChunk } from '../dist/os/pack.js';

const SOURCE = join(import.meta.dirname, '../src');
const DIST = join(import.meta.dirname, '../dist');

/**
 * The server's modules are joined, which makes calls between them fastest. The other programs use little of what they
 * import, so each of their modules is a chunk, and runs when one of its exports is first used. So none
 * may be imported for its side effects.
 */
const PACKS = {
  'server.pack': { entries: ['daemon/server-main.js'], isLazy: false },
  'commands.pack': { entries: ['daemon/supervisor-main.js', 'cli/main.js', 'cli/mount-helper.js'], isLazy: true },
};
/** Packed too. koffi is not: it finds its native half by its own place. */
const PACKAGES = ['pino', 'undici', 'yargs-parser', 'aws4'];
/** All that is used of a package, where the rest would take long to load. */
const ONLY_EXPORT = { undici: { name: 'EnvHttpProxyAgent', path: 'undici/lib/dispatcher/env-http-proxy-agent.js' } };
/** Optimising undici's parser, which is WebAssembly, would take a core for 0.25 s just as a mount starts. */
const AFTER_LOADING = { undici: "require('node:v8').setFlagsFromString('--wasm-tier-up-filter=0');" };

const COMMON = { platform: 'node', write: false, checks: { ineffectiveDynamicImport: false } };
const COMMON_JS = { format: 'cjs', exports: 'named', strict: true, dynamicImportInCjs: false, comments: false };

/** Modules find their neighbours and helper programs by their own place, which must stay what it was. */
const keepPlaces = {
  name: 'keep-places',
  transform: (code, id) =>
    code
      .replaceAll(/createRequire\(import\.meta\.url\)(?=\('\w)/g, 'require')
      .replaceAll('import.meta.url', `new URL(${JSON.stringify(relative(DIST, id))}, packMeta.url).href`)
      .replaceAll('import.meta', 'packMeta'),
};

/** With every function in it, where V8 would leave each until its first call. */
function compile(source, filename) {
  setFlagsFromString('--no-lazy');
  const script = new Script(source, { filename });
  setFlagsFromString('--lazy');
  return script.createCachedData();
}

function chunkOf(id, code) {
  const escape = (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`;
  const source = wrapChunk(code).replace(/[\u0080-\uffff]/g, escape);
  return { id, source: Buffer.from(source), compiled: compile(source, id) };
}

async function buildPackage(name) {
  const only = ONLY_EXPORT[name];
  const { output } = await build({
    ...COMMON,
    input: fileURLToPath(import.meta.resolve(only?.path ?? name)),
    external: (id) => isBuiltin(id) || id.startsWith('node:'),
    transform: { define: { 'import.meta.url': 'packMeta.url', __filename: 'packMeta.url' } },
    output: { ...COMMON_JS, codeSplitting: false },
  });
  const folders = output[0].moduleIds.flatMap((id) => id.match(/^\/.*\/node_modules\/(?:@[^/]+\/)?[^/]+/) ?? []);
  const main = 'exports.default ?? module.exports';
  const lines = [output[0].code, `module.exports = ${only ? `{ ${only.name}: ${main} }` : main};`, AFTER_LOADING[name]];
  return { ...chunkOf(name, lines.join('\n')), folders };
}

async function buildProgram({ entries, isLazy }) {
  const { output } = await build({
    ...COMMON,
    input: Object.fromEntries(entries.map((entry) => [entry.replace(/\.js$/, ''), join(DIST, entry)])),
    external: /^[^./]/,
    plugins: [keepPlaces],
    treeshake: { moduleSideEffects: !isLazy },
    output: { ...COMMON_JS, preserveModules: isLazy, preserveModulesRoot: DIST },
  });
  return output.map(({ fileName, code, exports }) => {
    const fromTop = (_, path) => `require("${posix.join(posix.dirname(fileName), path)}")`;
    const linked = code.replaceAll(/require\("(\.\.?\/[^"]+)"\)/g, fromTop);
    const imports = /^(?:const|let) ((?:require|node)_[\w$]+) = require\(("[^"]+")\);$/gm;
    const final = isLazy ? linked.replaceAll(imports, 'let $1 = lazy($2, (chunk) => ($1 = chunk));') : linked;
    return { ...chunkOf(fileName, final), exports };
  });
}

/** A running mount may have the old one open. */
function writePack(path, chunks) {
  let bytes = 0;
  const spansOf = (part) => chunks.map((chunk) => [bytes, (bytes += chunk[part].length)]);
  const [sources, sourceBytes, compiled] = [spansOf('source'), bytes, spansOf('compiled')];
  const spans = Object.fromEntries(chunks.map(({ id }, at) => [id, [sources[at], compiled[at]]]));
  const index = JSON.stringify({ engine: ENGINE, sourceBytes, chunks: spans });
  const head = Buffer.from(`${PACK_MARK} ${Buffer.byteLength(index)}\n${index}`);
  const body = ['source', 'compiled'].flatMap((part) => chunks.map((chunk) => chunk[part]));
  writeFileSync(`${path}.new`, Buffer.concat([head, ...body]));
  renameSync(`${path}.new`, path);
}

function licenceOf(folder) {
  const { name, version, license } = JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8'));
  const files = readdirSync(folder).filter((file) => /^licen[cs]e/i.test(file));
  return [`${name} ${version} (${license})`, ...files.map((file) => readFileSync(join(folder, file)))].join('\n\n');
}

const packages = await Promise.all(PACKAGES.map(buildPackage));
const folders = new Set(packages.flatMap((packed) => packed.folders).sort());
writeFileSync(join(DIST, 'packed-licences.txt'), [...folders].map(licenceOf).join('\n\n'));

// Each entry point has the runner in it, as importing it would cost another trip through the loader.
const runner = readFileSync(join(DIST, 'os/pack.js'), 'utf8')
  .replaceAll(/^export |^import .*/gm, '')
  .replace('createRequire(import.meta.url)', 'require');
for (const [name, program] of Object.entries(PACKS)) {
  const chunks = await buildProgram(program);
  writePack(join(DIST, name), [...chunks, ...packages]);
  for (const { id, exports } of chunks.filter((chunk) => program.entries.includes(chunk.id))) {
    const twin = id.replace(/\.js$/, '.cjs');
    const call = `runPack(new URL('${relative(dirname(id), name)}', pathToFileURL(__filename)), '${id}')`;
    writeFileSync(join(DIST, twin), `'use strict';\n${runner}module.exports = ${call};\n`);
    // A supervisor of an earlier release starts its next server by this name.
    writeFileSync(join(DIST, id), `import twin from './${basename(twin)}';\nexport const { ${exports} } = twin;\n`);
  }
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
