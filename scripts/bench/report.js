// Turns trials into medians and ratios, and those into tables.

export function median(values) {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

const JOB_FIGURES = ['mountSeconds', 'drainSeconds', 'fetchedBytes', 'sentBytes'];

/**
 * One workload's figures for each subject. A ratio above 1 is better, but `timesLocal` is a cost. Either is missing if
 * one side did not run or gave a wrong result.
 */
export function summarize(workload, trialsBySubject, subjects) {
  const medianOf = (name, key = 'value') => median(trialsBySubject[name].map((trial) => trial[key]));
  const wrongOf = (name) => trialsBySubject[name].find((trial) => trial.wrong)?.wrong;
  const counts = (name) => name in trialsBySubject && !wrongOf(name);
  const quotient = (name, other) => (counts(name) && counts(other) ? medianOf(name) / medianOf(other) : undefined);
  const ratio = (name, other) => (workload.lowerIsBetter ? quotient(other, name) : quotient(name, other));
  const names = Object.keys(trialsBySubject);
  const [bestPeer] = names
    .filter((name) => subjects[name].role === 'peer' && counts(name))
    .sort((a, b) => ratio(b, a) - 1);

  const figuresOf = (name) => ({
    median: medianOf(name),
    values: trialsBySubject[name].map((trial) => trial.value),
    samples: trialsBySubject[name][0].samples,
    ratioToBestPeer: ratio(name, bestPeer),
    shareOfLimit: ratio(name, subjects[name].limit),
    ratioToBaseline: ratio(name, 'sdbc-baseline'),
    cpuSecondsPerMillion: medianOf(name, 'cpuSecondsPerMillion'),
    peakResidentMib: Math.max(...trialsBySubject[name].map((trial) => trial.peakResidentMib)),
    ...(workload.link && {
      ...Object.fromEntries(JOB_FIGURES.map((key) => [key, medianOf(name, key)])),
      ...(workload.isOnWeb && { workSeconds: medianOf(name, 'workSeconds') }),
      timesLocal: quotient(name, 'local'),
      shareOfLink: (counts(name) && medianOf(name, 'shareOfLink')) || undefined,
      wrong: wrongOf(name),
    }),
  });
  return {
    unit: workload.unit,
    target: workload.target,
    targetTimesLocal: workload.targetTimesLocal,
    targetShareOfLink: workload.targetShareOfLink,
    link: workload.link,
    bestPeer,
    subjects: Object.fromEntries(names.map((name) => [name, figuresOf(name)])),
  };
}

export const figure = (value) =>
  value.toLocaleString('en-US', { maximumFractionDigits: value < 1 ? 2 : value < 100 ? 1 : 0 });

const times = (ratio) => (ratio ? `${ratio.toFixed(2)}x` : '');
const percent = (share) => (share ? `${Math.round(share * 100)}%` : '');
const mebibytes = (bytes) => figure(bytes / 2 ** 20);

const LOAD_COLUMNS = {
  'of limit': ({ shareOfLimit }) => percent(shareOfLimit),
  'CPU s/million': ({ cpuSecondsPerMillion }) => (cpuSecondsPerMillion ? figure(cpuSecondsPerMillion) : ''),
};
const JOB_COLUMNS = {
  'times local': ({ timesLocal }) => times(timesLocal),
  'mount s': ({ mountSeconds }) => figure(mountSeconds),
  'job s': ({ median, workSeconds = median }) => workSeconds.toFixed(2),
  'drain s': ({ drainSeconds }) => figure(drainSeconds),
  'fetched MiB': ({ fetchedBytes }) => mebibytes(fetchedBytes),
  'sent MiB': ({ sentBytes }) => mebibytes(sentBytes),
};

export function formatTable(workloadName, { unit, target, targetTimesLocal, targetShareOfLink, link, subjects }) {
  const columns = {
    [unit]: (figures) => (link ? figures.median.toFixed(2) : figure(figures.median)),
    range: ({ values }) => `${figure(Math.min(...values))}-${figure(Math.max(...values))}`,
    'to best peer': ({ ratioToBestPeer, wrong }) => (wrong ? 'WRONG' : times(ratioToBestPeer)),
    ...('sdbc-baseline' in subjects && { 'to baseline': ({ ratioToBaseline }) => times(ratioToBaseline) }),
    ...(Object.values(subjects).some(({ shareOfLink }) => shareOfLink) && {
      'of link': ({ shareOfLink }) => percent(shareOfLink),
    }),
    ...(link ? JOB_COLUMNS : LOAD_COLUMNS),
    'peak MiB': ({ peakResidentMib }) => figure(peakResidentMib),
  };
  const aim = [
    target && `${target}x`,
    targetShareOfLink && `${percent(targetShareOfLink)} of link`,
    targetTimesLocal && `${targetTimesLocal} times local`,
  ]
    .filter(Boolean)
    .join('; ');
  const rows = [
    [aim ? `${workloadName} (target ${aim})` : workloadName, ...Object.keys(columns)],
    ...Object.entries(subjects).map(([name, figures]) => [
      `  ${name}`,
      ...Object.values(columns).map((cell) => cell(figures)),
    ]),
  ];
  const widths = rows[0].map((_, column) => Math.max(...rows.map((row) => row[column].length)));
  const pad = (cell, column) => (column === 0 ? cell.padEnd(widths[0]) : cell.padStart(widths[column]));
  const notes = Object.entries(subjects).flatMap(([name, { samples, wrong }]) => [
    ...(samples ? [`  in turn: ${samples.join(' ')}`] : []),
    ...(wrong ? [`  ${name} failed the check: ${wrong}`] : []),
  ]);
  return [...rows.map((row) => row.map(pad).join('  ')), ...notes].join('\n');
}
