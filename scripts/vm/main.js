// Runs the cases of scenarios/, each in guests of its own. scripts/vm-test starts this.
import { mkdtempSync, readdirSync, rmSync } from 'node:fs';
import { availableParallelism, tmpdir } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { Lab } from './lab.js';
import { buildProduct } from './product.js';
import { buildSystem } from './system.js';

const OPTIONS = {
  seed: { type: 'string', default: '1' },
  rounds: { type: 'string', default: '20' },
  jobs: { type: 'string', default: String(availableParallelism()) },
  kvm: { type: 'boolean', default: false },
  keep: { type: 'boolean', default: false },
  help: { type: 'boolean', default: false },
};

const USAGE = `Usage: scripts/vm-test [OPTION]... [SCENARIO | SCENARIO/CASE]...

  --seed N     decides the moments of the cuts and kills (1)
  --rounds N   cuts or kills in a case (20)
  --jobs N     cases at a time (one for each core)
  --kvm        use KVM, where the default is emulation
  --keep       keep the disks, consoles and command logs, as a failure does

Cases:`;

/** Each file of scenarios/ exports its `cases`: functions that take a `Lab`, and throw if they fail. */
async function allCases() {
  const cases = new Map();
  for (const file of readdirSync(join(import.meta.dirname, 'scenarios')).filter((name) => name.endsWith('.js'))) {
    const scenario = await import(`./scenarios/${file}`);
    for (const [name, run] of Object.entries(scenario.cases)) cases.set(`${file.slice(0, -3)}/${name}`, run);
  }
  return cases;
}

function chosen(names, words) {
  const namedBy = (word) => {
    const found = names.filter((name) => name === word || name.startsWith(`${word}/`));
    if (found.length === 0) throw new Error(`no scenario or case is called "${word}"; --help lists them`);
    return found;
  };
  return words.length === 0 ? names : [...new Set(words.flatMap(namedBy))];
}

function countOf(values, option) {
  if (!/^[1-9]\d{0,8}$/.test(values[option])) throw new Error(`--${option} takes a whole number above 0`);
  return Number(values[option]);
}

async function passes(lab, run) {
  const startMs = performance.now();
  const took = () => `${Math.round((performance.now() - startMs) / 1000)} s`;
  try {
    await run(lab);
    lab.say(`passed in ${took()}`);
    return true;
  } catch (error) {
    lab.say(`FAILED after ${took()}: ${error.message}\nIts files are in ${lab.folder}`);
    return false;
  } finally {
    await lab.close();
  }
}

async function main() {
  const { values, positionals } = parseArgs({ options: OPTIONS, allowPositionals: true });
  const cases = await allCases();
  if (values.help) return console.log([USAGE, ...cases.keys()].join('\n  '));
  const waiting = chosen([...cases.keys()], positionals);
  const [seed, rounds, jobs] = ['seed', 'rounds', 'jobs'].map((option) => countOf(values, option));

  const system = await buildSystem();
  const folder = mkdtempSync(join(tmpdir(), 'sdbc-vm-'));
  const settings = {
    seed,
    rounds,
    system,
    product: await buildProduct(folder),
    accelerator: values.kvm ? 'kvm' : 'tcg',
  };
  const [labs, failed] = [[], []];
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) {
    process.once(signal, async () => {
      waiting.length = 0;
      await Promise.all(labs.map((lab) => lab.close()));
      console.log(`Interrupted. The files are in ${folder}`);
      process.exit(1);
    });
  }
  async function work() {
    for (let name; (name = waiting.shift());) {
      const lab = new Lab(name, join(folder, name.replace('/', '-')), settings);
      labs.push(lab);
      if (!(await passes(lab, cases.get(name)))) failed.push(name);
      else if (!values.keep) rmSync(lab.folder, { recursive: true });
    }
  }
  await Promise.all(Array.from({ length: Math.min(jobs, waiting.length) }, work));

  console.log(`${labs.length - failed.length} of ${labs.length} cases passed, with seed ${seed}`);
  if (failed.length > 0) throw new Error(`these failed: ${failed.join(' ')}`);
  if (values.keep) console.log(`The files are in ${folder}`);
  else rmSync(folder, { recursive: true });
}

main().catch((error) => {
  console.error(`vm-test: ${error.message}`);
  process.exit(1);
});
