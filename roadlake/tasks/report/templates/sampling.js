"use strict";

// A colour for who decides (the vehicle, both, the server), and a marker for the variant.
const LOOKS = {
  rs: [INK, "circle"], sl_ts: [BLUE, "square"], h_ts: [BLUE, "triangle-up"], fd_ts: [BLUE, "diamond"],
  sas: [ORANGE, "square"], sas_fd: [ORANGE, "triangle-up"], sas_fd_sl: [ORANGE, "diamond"],
  ds: [GREEN, "square"], ds_sl: [GREEN, "diamond"], bds: [GREEN, "triangle-up"],
};

// A logarithmic axis has no place for a strategy that sent nothing.
const points = (rows) => ({x: rows.map((row) => Math.max(row.samples, 1)), y: rows.map((row) => row.mae_tt)});

function level(y, text, color) {
  const label = {text, textposition: "end", yanchor: "top", font: {color, size: 11}};
  return {type: "line", xref: "paper", x0: 0, x1: 1, y0: y, y1: y, line: {color, width: 1, dash: "dash"}, label};
}

async function main() {
  const traces = [...new Set(DATA.rows.map((row) => row.strategy))].map((name) => {
    const [color, symbol] = LOOKS[name] ?? [GREY, "circle"];
    const rows = DATA.rows.filter((row) => row.strategy === name);
    return {
      ...points(rows), name, mode: "lines+markers", line: {color, width: 1.2}, marker: {color, symbol, size: 8},
      customdata: rows.map((row) => [row.penetration, row.samples]),
      hovertemplate: "%{customdata[0]:.1~%} equipped<br>%{customdata[1]:,} samples<br>%{y:.2f} s per mile",
    };
  });
  if (DATA.cheapest.length) {
    const marker = {color: RED, symbol: "circle-open", size: 20, line: {width: 2}};
    traces.push({...points(DATA.cheapest), name: "cheapest", mode: "markers", marker, hoverinfo: "skip"});
  }
  const [guess, error] = Object.entries(DATA.noProbeErrors).sort((a, b) => a[1] - b[1])[0];
  await draw(byId("tradeoff"), "", traces, {
    xaxis: axis("Samples sent", {type: "log", dtick: 1}),
    yaxis: axis("Travel-time error (seconds per mile)", {rangemode: "tozero"}),
    shapes: [level(error, `no probes: ${guess}`, GREY), level(DATA.maxError, "error allowed", RED)],
    hovermode: "closest",
  });
  document.body.dataset.drawn = "";
}

main();
