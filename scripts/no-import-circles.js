// A lint rule. It counts imports of types and imports at need too, which the published rules pass over.
import { existsSync, readFileSync } from 'node:fs';
import { dirname, relative, resolve } from 'node:path';
import ts from 'typescript';

function importsIn(file, text) {
  return ts
    .preProcessFile(text)
    .importedFiles.filter(({ fileName }) => fileName.startsWith('.'))
    .map(({ fileName, pos }) => ({ target: resolve(dirname(file), fileName.replace(/\.js$/, '.ts')), pos }))
    .filter(({ target }) => existsSync(target));
}

const known = new Map();

function targetsOf(file) {
  if (!known.has(file)) known.set(file, importsIn(file, readFileSync(file, 'utf8')));
  return known.get(file).map(({ target }) => target);
}

/** The shortest chain of imports from one file to another, if there is any. */
function chain(from, to) {
  const chains = new Map([[from, [from]]]);
  for (const [file, steps] of chains) {
    if (file === to) return steps;
    for (const next of targetsOf(file)) if (!chains.has(next)) chains.set(next, [...steps, next]);
  }
}

export const noImportCircles = {
  create: (context) => ({
    Program() {
      const { filename, sourceCode, cwd } = context;
      for (const { target, pos } of importsIn(filename, sourceCode.text)) {
        const steps = chain(target, filename)?.map((file) => relative(cwd, file));
        if (steps) context.report({ loc: sourceCode.getLocFromIndex(pos), message: `Circle: ${steps.join(' > ')}` });
      }
    },
  }),
};
