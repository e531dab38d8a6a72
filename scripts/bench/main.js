// Compares sdbc with its peers on Linux. Run it on an idle machine; --help lists the options.
import { existsSync, mkdtempSync, realpathSync, rmSync, writeFileSync } from 'node:fs';
import { availableParallelism, cpus, release, tmpdir } from 'node:os';
import { join } from 'node:path';
import yargs from 'yargs';
import { drawChart } from './chart.js';
import { runJobTrial } from './job-trial.js';
import { figure, formatTable, summarize } from './report.js';
import { SUBJECTS } from './subjects.js';
import { runTrial } from './trial.js';
import { runWebTrial } from './web-trial.js';
import { QUICK, WORKLOADS, workloadsNamed } from './workloads.js';

/** A list of a table's names, with commas or spaces between them. */
function namesOption(describe, table, defaultDescription, expand = (name) => name) {
  const choices = Object.keys(table);
  const coerce = (lists) => [...new Set(lists.flatMap((list) => String(list).split(',')).flatMap(expand))];
  return { describe, type: 'array', requiresArg: true, choices, defaultDescription, coerce };
}

const isRoot = process.getuid() === 0;
const options = yargs(process.argv.slice(2))
  .scriptName('npm run bench --')
  .options({
    only: namesOption(
      'The workloads to run, by name or by a prefix such as 10ms or http-10ms',
      WORKLOADS,
      'all but the ten-minute one, 50ms, http-1ms and http-50ms',
      workloadsNamed,
    ),
    quick: { describe: 'Only the headline rows, each against its best peer', type: 'boolean', conflicts: 'only' },
    subjects: namesOption('What to run them on', SUBJECTS, "each workload's own"),
    baseline: {
      describe: 'Also run the built checkout in this folder, as sdbc-baseline',
      type: 'string',
      requiresArg: true,
    },
    rounds: { describe: 'Runs of each workload on each subject', type: 'number', default: 3 },
    seconds: { describe: 'The length of a run, where the workload has none of its own', type: 'number', default: 3 },
    chart: { describe: 'Also draw the ratios in this SVG file', type: 'string', requiresArg: true },
    json: { describe: 'Also write the results to this file', type: 'string', requiresArg: true },
  })
  .check(({ rounds }) => (Number.isInteger(rounds) && rounds > 0) || '--rounds takes a whole number above 0')
  .check(({ seconds }) => seconds >= 0.01 || '--seconds takes a number from 0.01 up')
  .check(({ baseline, subjects }) => {
    if (baseline === undefined) return !subjects?.includes('sdbc-baseline') || 'sdbc-baseline needs --baseline DIR';
    const isBuilt = ['bin/sdbc.js', 'dist'].every((path) => existsSync(join(baseline, path)));
    return isBuilt || `--baseline takes a built checkout of sdbc; run npm ci and npm run build in ${baseline}`;
  })
  .check(
    ({ only }) =>
      isRoot || !only?.some((name) => WORKLOADS[name].link) || 'the jobs over a link mount ext4; run them as root',
  )
  .epilogue('Images and caches go in TMPDIR, which should be on a real disk. The jobs over a link run only as root.')
  .showHelpOnFail(false)
  .version(false)
  .strict()
  .parseSync();

function subjectsFor(workloadName) {
  const workload = WORKLOADS[workloadName];
  const own = options.quick ? QUICK[workloadName] : workload.subjects;
  const names = new Set([...(options.subjects ?? own), ...(options.baseline ? ['sdbc-baseline'] : [])]);
  return [...names].filter((name) => SUBJECTS[name].suits?.(workload) ?? !workload.link);
}

/** The subjects take turns, and each round starts with the next, so that drift in the machine falls on all alike. */
async function compare(workloadName, context) {
  const workload = WORKLOADS[workloadName];
  const { rounds = options.rounds, seconds = options.seconds } = workload;
  const subjects = subjectsFor(workloadName);
  const runOne = workload.isOnWeb ? runWebTrial : workload.link ? runJobTrial : runTrial;
  const trials = Object.fromEntries(subjects.map((name) => [name, []]));
  for (let round = 0; round < rounds; round++) {
    for (let turn = 0; turn < subjects.length; turn++) {
      const name = subjects[(round + turn) % subjects.length];
      context.signal.throwIfAborted();
      const trial = await runOne(SUBJECTS[name], workload, { ...context, seconds });
      trials[name].push(trial);
      if (trial.wrong && SUBJECTS[name].role !== 'peer') process.exitCode = 1;
      console.error(
        `${workloadName}, round ${round + 1} of ${rounds}, ${name}: ${figure(trial.value)} ${workload.unit}`,
      );
    }
  }
  return summarize(workload, trials, SUBJECTS);
}

const interruption = new AbortController();
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => interruption.abort());

const { rounds, seconds, baseline } = options;
const runsByDefault = (name) => !WORKLOADS[name].onlyOnRequest && (isRoot || !WORKLOADS[name].link);
const machine = `${availableParallelism()} cores of ${cpus()[0].model}, Linux ${release()}, Node ${process.version}`;
const results = { version: 1, machine, rounds, seconds, workloads: {} };
const scratch = realpathSync(mkdtempSync(join(tmpdir(), 'sdbc-bench-')));
try {
  console.log(`${machine}; medians of ${rounds} runs of ${seconds} s`);
  for (const name of options.only ?? Object.keys(options.quick ? QUICK : WORKLOADS).filter(runsByDefault)) {
    if (subjectsFor(name).length === 0) {
      console.error(`${name}: none of these subjects can run it`);
      continue;
    }
    results.workloads[name] = await compare(name, { scratch, baseline, signal: interruption.signal });
    console.log(`\n${formatTable(name, results.workloads[name])}\n`);
    if (options.json) writeFileSync(options.json, `${JSON.stringify(results, null, 2)}\n`);
    if (options.chart) writeFileSync(options.chart, drawChart(results.workloads));
  }
} catch (error) {
  console.error(interruption.signal.aborted ? 'interrupted' : error.message);
  process.exitCode = 1;
} finally {
  rmSync(scratch, { recursive: true });
  console.log(`The run took ${Math.round(process.uptime())} s.`);
}
