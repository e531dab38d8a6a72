// Draws each row's ratio to its best peer as an SVG bar chart, on a logarithmic scale.

const [WIDTH, LABEL_WIDTH, ROW_HEIGHT, TOP] = [860, 250, 22, 56];
const TICKS = [0.25, 0.5, 1, 2, 4, 8, 16, 32, 64, 128, 256];
const COLOURS = { met: '#1b7f5c', missed: '#c2571a', untargeted: '#6b7785' };

function x(ratio) {
  const clamped = Math.min(Math.max(ratio, TICKS[0]), TICKS.at(-1));
  return Math.round(LABEL_WIDTH + (Math.log2(clamped / TICKS[0]) / (TICKS.length - 1)) * (WIDTH - LABEL_WIDTH - 60));
}

export function drawChart(workloads) {
  const rows = Object.entries(workloads)
    .map(([name, { target, subjects }]) => ({ name, target, ratio: Object.values(subjects)[0].ratioToBestPeer }))
    .filter(({ ratio }) => ratio !== undefined);
  const bottom = TOP + rows.length * ROW_HEIGHT;
  const grid = TICKS.flatMap((tick) => [
    `<path d="M${x(tick)} ${TOP - 4}V${bottom}" stroke="${tick === 1 ? '#444' : '#e2e2e2'}"/>`,
    `<text x="${x(tick)}" y="${TOP - 10}" text-anchor="middle" fill="#555">${tick}×</text>`,
  ]);
  const bars = rows.flatMap(({ name, target, ratio }, index) => {
    const y = TOP + index * ROW_HEIGHT;
    const colour = target === undefined ? COLOURS.untargeted : ratio >= target ? COLOURS.met : COLOURS.missed;
    return [
      `<text x="${LABEL_WIDTH - 10}" y="${y + 15}" text-anchor="end">${name}</text>`,
      `<rect x="${Math.min(x(1), x(ratio))}" y="${y + 4}" width="${Math.abs(x(ratio) - x(1))}" height="14" fill="${colour}"/>`,
      ...(target === undefined ? [] : [`<path d="M${x(target)} ${y + 1}v20" stroke="#000" stroke-width="2"/>`]),
      `<text x="${x(Math.max(ratio, target ?? 1, 1)) + 8}" y="${y + 15}">${ratio.toFixed(ratio < 10 ? 2 : 0)}×</text>`,
    ];
  });
  const title = 'sdbc against the best peer of each row. Longer is better; the black mark is the target.';
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${bottom + 12}" font-family="sans-serif" font-size="13">`,
    '<rect width="100%" height="100%" fill="#fff"/>',
    `<text x="12" y="22" font-weight="bold">${title}</text>`,
    ...grid,
    ...bars,
    '</svg>\n',
  ].join('\n');
}
