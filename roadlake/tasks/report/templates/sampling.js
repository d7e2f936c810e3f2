"use strict";
// Draws the samples that each strategy sends against its travel-time error.

// The colour says who decides (the vehicle, both, or the server), and the marker tells the variants apart.
const STYLES = {
  rs: [INK, "circle"],
  sl_ts: [BLUE, "square"],
  h_ts: [BLUE, "triangle-up"],
  fd_ts: [BLUE, "diamond"],
  sas: [ORANGE, "square"],
  sas_fd: [ORANGE, "triangle-up"],
  sas_fd_sl: [ORANGE, "diamond"],
  ds: [GREEN, "square"],
  ds_sl: [GREEN, "diamond"],
  bds: [GREEN, "triangle-up"],
};

function makePoints(rows) {
  return {
    x: rows.map((row) => Math.max(row.samples, 1)), // a logarithmic axis has no place for 0
    y: rows.map((row) => convertPace(row.mae_tt)),
  };
}

function makeStrategyLine(name) {
  const [color, symbol] = STYLES[name] ?? [GREY, "circle"];
  const rows = DATA.rows.filter((row) => row.strategy === name);
  return {
    ...makePoints(rows),
    name,
    mode: "lines+markers",
    line: {color, width: 1.2},
    marker: {color, symbol, size: 8},
    customdata: rows.map((row) => [row.penetration, row.samples]),
    hovertemplate: `%{customdata[0]:.1~%} equipped<br>%{customdata[1]:,} samples<br>%{y:.2f} s per ${UNITS.length_name}`,
  };
}

function makeErrorLevel(secondsPerMile, text, color) {
  const y = convertPace(secondsPerMile);
  const label = {text, textposition: "end", yanchor: "top", font: {color, size: 11}};
  return {type: "line", xref: "paper", x0: 0, x1: 1, y0: y, y1: y, line: {color, width: 1, dash: "dash"}, label};
}

async function main() {
  const strategies = new Set(DATA.rows.map((row) => row.strategy));
  const traces = [...strategies].map(makeStrategyLine);
  if (DATA.cheapest.length) {
    const marker = {color: RED, symbol: "circle-open", size: 20, line: {width: 2}};
    traces.push({...makePoints(DATA.cheapest), name: "cheapest", mode: "markers", marker, hoverinfo: "skip"});
  }
  const [assumption, noProbeError] = Object.entries(DATA.noProbeErrors).sort((a, b) => a[1] - b[1])[0];
  await drawChart(byId("tradeoff"), "", traces, {
    xaxis: makeAxis("Samples sent", {type: "log", dtick: 1}),
    yaxis: makeAxis(`Travel-time error (seconds per ${UNITS.length_name})`, {rangemode: "tozero"}),
    shapes: [
      makeErrorLevel(noProbeError, `no probes: ${assumption}`, GREY),
      makeErrorLevel(DATA.maxError, "error allowed", RED),
    ],
    hovermode: "closest",
  });
  document.body.dataset.drawn = ""; // the tests wait for this
}

main();
