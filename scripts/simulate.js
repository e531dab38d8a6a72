// Long runs of the seeded simulation: node scripts/simulate.js SCENARIO [FIRST_SEED] [COUNT]
// A failing seed prints its trace, and does the same when run again.
import { cacheDirectory } from '../test/sim/cache-directory.js';
import { mount } from '../test/sim/mount.js';
import { pair } from '../test/sim/pair.js';
import { simulate } from '../test/sim/run.js';
import { singleNode } from '../test/sim/single-node.js';
import { writeLog } from '../test/sim/write-log.js';

const scenarios = { node: singleNode, mount, pair, log: writeLog, directory: cacheDirectory };
const [name, firstSeed = '1', count = '100000'] = process.argv.slice(2);
if (!Object.hasOwn(scenarios, name) || !/^\d+ \d+$/.test(`${firstSeed} ${count}`)) {
  console.error(`usage: simulate.js ${Object.keys(scenarios).join('|')} [FIRST_SEED] [COUNT]`);
  process.exit(2);
}

const { counts, failure, trace } = await simulate(scenarios[name], Number(firstSeed), Number(count));
if (failure) console.log(`${trace.join('\n')}\nseed ${failure.seed}: ${failure.violation}`);
else console.log(`${count} schedules broke no rule`, counts);
process.exitCode = failure ? 1 : 0;
