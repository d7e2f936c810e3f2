"use strict";
// What all pages share: their data, units and colours, and the look of a Plotly chart.

const byId = (id) => document.getElementById(id);

const DATA = JSON.parse(byId("data").textContent);
const UNITS = JSON.parse(byId("units").textContent); // the fields of DisplayUnits in roadlake/units.py

// Okabe and Ito's colours, which colour-blind readers can tell apart.
const BLUE = "#0072b2";
const ORANGE = "#e69f00";
const RED = "#c23b00";
const GREEN = "#009e73";
const INK = "#1c2530";
const GREY = "#77828e";

const STATUSES = {
  good: {name: "good", color: BLUE, symbol: "circle"},
  suspect: {name: "suspect", color: ORANGE, symbol: "diamond"},
  no_data: {name: "silent", color: INK, symbol: "square"},
  bad: {name: "bad", color: RED, symbol: "x"},
};

// On a touch screen a drag must scroll the page, not zoom a chart.
const IS_TOUCH_SCREEN = matchMedia("(pointer: coarse)").matches;

// The data are in miles and mph. These convert them like the methods of DisplayUnits.
const convert = (value) => (value == null ? null : value * UNITS.per_mile);
const convertPace = (secondsPerMile) => secondsPerMile / UNITS.per_mile;

const capitalize = (text) => text[0].toUpperCase() + text.slice(1);

// Plotly reads tags in any text that it is given.
const escapeHtml = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

function makeAxis(title, options = {}) {
  return {
    title: {text: title, standoff: 8},
    automargin: true,
    gridcolor: "#e8ebee",
    zeroline: false,
    ticklabelstandoff: 4,
    ...options,
  };
}

// A value with no neighbour would be an invisible line, so it gets a dot.
function makeLine(x, y, name, color, hovertemplate, options = {}) {
  const dotSizes = y.map((_, index) => (y[index - 1] == null && y[index + 1] == null ? 6 : 0));
  const hasDots = dotSizes.some((size, index) => size && y[index] != null);
  return {
    x, y, name, hovertemplate,
    mode: hasDots ? "lines+markers" : "lines",
    marker: {size: dotSizes, color, opacity: 1, line: {width: 0}},
    line: {color, width: 1.8},
    ...options,
  };
}

function drawChart(element, title, traces, layout) {
  const defaultLayout = {
    title: {
      text: title, font: {size: 14, weight: 600},
      x: 0, xref: "container", xanchor: "left", y: 1, yanchor: "top", pad: {t: 14, l: 1},
    },
    font: {family: "system-ui, sans-serif", size: 12, color: INK},
    margin: {l: 56, r: 12, t: 62, b: 44},
    legend: {orientation: "h", x: 1, xanchor: "right", y: 1, yanchor: "bottom", traceorder: "normal", font: {size: 11}},
    showlegend: true,
    hovermode: "x unified",
    dragmode: IS_TOUCH_SCREEN ? false : "zoom",
  };
  const config = {
    responsive: true,
    displaylogo: false,
    modeBarButtons: [["toImage", "zoom2d", "pan2d", "resetScale2d"]],
    displayModeBar: IS_TOUCH_SCREEN ? false : "hover",
  };
  return Plotly.react(element, traces, {...defaultLayout, ...layout}, config);
}
