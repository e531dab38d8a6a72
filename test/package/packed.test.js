// What `npm pack` gives, as a project that has installed nothing else sees it.
import { cpSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import ts from 'typescript';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { outputOf } from '../support/run.js';
import { CHECKOUT, Sandbox } from '../support/sandbox.js';

const PROJECT = `
import { createSd, mount, RDBUF, SdbcError, type CustomDisk, type ErrnoCode, type Mount } from 'sdbc';
import * as scsi from 'sdbc/scsi';

class Adapter extends scsi.AdapterCapabilities implements scsi.HbaTran {
  start(packet: scsi.Packet): scsi.Tran {
    const cdb: Uint8Array = packet.cdb;
    if (scsi.decodeCommand({ cdb: packet.cdb, data: [cdb] }).operation === 'read') packet.complete();
    else packet.fail(scsi.senseData(scsi.Sense.INVALID_OPCODE));
    return scsi.Tran.ACCEPT;
  }
}
const dip = new scsi.DevInfo('own');
scsi.hbaAttachSetup(dip, { maxTransferBytes: 512, maxSegments: 1, granularityBytes: 512 }, new Adapter());
const own: CustomDisk = { name: 'own', connect: () => scsi.attachDisk(dip) };
const mounted: Mount = await mount([own, 'a.img', { path: 'b', format: 'qcow2' }], 'mnt', { partitions: true });
await mounted.unmount({ force: true });
const sd = createSd();
export const { vec } = await sd.allocBuf(await sd.open('a.img'), 0, 1, RDBUF);
export const code: ErrnoCode = new SdbcError('EIO', '').code;
// @ts-expect-error
new SdbcError('no errno', '');
`;
const WITH_NODE = `${PROJECT}
await sd.open(new URL('file:///a.img'));
export const buffers = (packet: scsi.Packet): Buffer[] => [packet.cdb, (packet.scb = Buffer.alloc(1)), scsi.senseData(0)];
`;

let box;
let files;
const packed = (...names) => box.path('node_modules/sdbc', ...names);

beforeAll(async () => {
  box = new Sandbox();
  // Without its scripts, since some versions of npm would build in spite of --ignore-scripts.
  const manifest = { ...JSON.parse(readFileSync(join(CHECKOUT, 'package.json'), 'utf8')), scripts: {} };
  for (const name of [...manifest.files, 'README.md', 'LICENSE']) {
    cpSync(join(CHECKOUT, name), packed(name), { recursive: true });
  }
  writeFileSync(packed('package.json'), JSON.stringify(manifest));
  const listing = outputOf(await box.run(['npm', 'pack', '--dry-run', '--json', packed()]));
  files = JSON.parse(listing)[0].files.map(({ path }) => path);
});
afterAll(() => box.dispose());

function compile(source, options) {
  const program = ts.createProgram([box.image('project.mts', source)], {
    ...{ strict: true, skipLibCheck: false, skipDefaultLibCheck: true, noEmit: true, types: [] },
    ...{ module: ts.ModuleKind.NodeNext, target: ts.ScriptTarget.ES2022, lib: ['lib.es2022.d.ts'], ...options },
  });
  const errors = ts
    .getPreEmitDiagnostics(program)
    .map(({ file, messageText }) => `${file?.fileName}: ${ts.flattenDiagnosticMessageText(messageText, ' ')}`);
  return { program, errors };
}

test('a strict project compiles with nothing else installed', () => {
  const { program, errors } = compile(PROJECT);
  expect(errors).toEqual([]);
  const read = program.getSourceFiles().filter((file) => !program.isSourceFileDefaultLibrary(file));
  const known = [box.path('project.mts'), ...files.map((path) => packed(path))];
  expect(read.map(({ fileName }) => fileName).filter((path) => !known.includes(path))).toEqual([]);
});

test('with Node’s types, bytes are Buffers and a URL is taken', () => {
  const options = { types: ['node'], typeRoots: [join(CHECKOUT, 'node_modules/@types')], skipLibCheck: true };
  expect(compile(WITH_NODE, options).errors).toEqual([]);
});

test.each(['dist/index.d.ts', 'dist/scsi/index.d.ts'])('%s exports every type that it names', (entry) => {
  const program = ts.createProgram([packed(entry)], { module: ts.ModuleKind.NodeNext, types: [], noLib: true });
  const checker = program.getTypeChecker();
  const target = (symbol) => (symbol.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol);
  const module = checker.getSymbolAtLocation(program.getSourceFile(packed(entry)));
  const exported = new Set(checker.getExportsOfModule(module).map(target));
  const named = new Set();
  const visit = (node) => {
    const symbol = ts.isIdentifier(node) && checker.getSymbolAtLocation(node);
    if (symbol && target(symbol).flags & ts.SymbolFlags.Type) named.add(target(symbol));
    ts.forEachChild(node, visit);
  };
  for (const symbol of exported) symbol.declarations.forEach(visit);
  const isAtTop = (node) => ts.isSourceFile(ts.isVariableDeclaration(node) ? node.parent.parent.parent : node.parent);
  const ours = [...named].filter(({ declarations }) => declarations?.some((node) => node.parent && isAtTop(node)));
  expect(ours.map(({ name }) => name)).toContain('BlockDevice');
  expect(ours.filter((symbol) => !exported.has(symbol)).map(({ name }) => name)).toEqual([]);
});

test('importing the package loads nothing that only a mount needs', async () => {
  const stripped = box.path('stripped');
  const isForMounts = (path) => /\/dist\/(cli|daemon|fuse|fs)$/.test(path);
  cpSync(packed(), stripped, { recursive: true, filter: (path) => !isForMounts(path) });
  await box.sh('ln -s "$1/node_modules" stripped; "$2" stripped/dist/index.js', CHECKOUT, process.execPath);
});

const proseOf = (path) => readFileSync(packed(path), 'utf8').replace(/^ *```[^]*?^ *```/gm, '');

/** As GitHub makes them. */
function anchorsOf(path) {
  const slugs = [...proseOf(path).matchAll(/^#+ (.*)$/gm)].map(([, heading]) =>
    heading
      .toLowerCase()
      .replace(/[^\p{L}\p{N}_ -]/gu, '')
      .replaceAll(' ', '-'),
  );
  return slugs.map((slug, index) => {
    const earlier = slugs.slice(0, index).filter((other) => other === slug).length;
    return earlier === 0 ? slug : `${slug}-${earlier}`;
  });
}

test('every relative link and anchor of the pages leads somewhere in the package', () => {
  const isDead = (page, link) => {
    const [path, anchor] = link.split('#').map(decodeURIComponent);
    const target = path === '' ? page : join(dirname(page), path).replace(/\/$/, '');
    if (!files.some((file) => file === target || file.startsWith(`${target}/`))) return true;
    return anchor !== undefined && !anchorsOf(target).includes(anchor);
  };
  const links = files
    .filter((path) => path.endsWith('.md'))
    .flatMap((page) =>
      [
        ...proseOf(page)
          .replace(/`[^`\n]*`/g, '')
          .matchAll(/(?:\]\(|^\[[^\]]+\]: +|\b(?:src|href)=")([^\s)"]+)/gm),
      ].map(([, link]) => [page, link]),
    )
    .filter(([, link]) => !/^[a-z]+:/.test(link));
  expect(links.length).toBeGreaterThan(20);
  expect(links.filter(([page, link]) => isDead(page, link))).toEqual([]);
});
