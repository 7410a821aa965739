// Draws the chart of a sweep: stacked panels for one swept axis, and a colour map for two.

import { buildAxis, buildErrorBars, getColour, drawChart, escapeHtml } from "./drawing.js";

const SERIES_STYLES = [["positive", "circle"], ["negative", "triangle-down"]];
const COLOUR_SCALES = { midpoint: "Viridis", "diode efficiency": "RdBu" };

const buildSweepAxis = ({ label, is_log }, overrides) =>
  buildAxis(label, { ...(is_log ? { type: "log", dtick: 1, tickformat: "~g" } : { type: "linear" }), ...overrides });

function buildMarker({ series, trust, x }, sweep, quantity) {
  const [seriesColour, symbol] = quantity === "diode efficiency" ? ["text", "circle"] : SERIES_STYLES[sweep.styles[series] % SERIES_STYLES.length];
  const size = x.length > 100 ? 4 : 7;
  return {
    sound: { color: getColour(seriesColour), symbol, size },
    borrowed: { color: getColour("muted"), symbol: "circle-open", size: 4 },
    doubtful: { color: getColour(sweep.series.length > 1 ? seriesColour : "warning"), symbol: "square-open", size },
    missing: { color: getColour("error"), symbol: "x", size: 8 },
  }[trust];
}

function drawLines(element, zoomKey, sweep) {
  const domains = sweep.panels.length > 2 ? [[0.62, 1], [0.29, 0.55], [0, 0.25]] : [[0.42, 1], [0, 0.35]];
  const layout = { xaxis: buildSweepAxis(sweep.axes[0], { anchor: `y${domains.length}` }) };
  const legendNames = new Set();
  const traces = sweep.panels.flatMap(({ quantity, label, marks }, panelIndex) => {
    const suffix = panelIndex ? panelIndex + 1 : "";
    layout[`yaxis${suffix}`] = buildAxis(label, { domain: domains[panelIndex], rangemode: quantity === "diode efficiency" ? "tozero" : "normal" });
    return marks.filter(({ trust }) => trust !== "missing" || !panelIndex).map((group) => {
      const name = escapeHtml((group.trust === "sound" && sweep.series[group.series]) || sweep.legends[group.trust]);
      const marker = buildMarker(group, sweep, quantity);
      const trace = { name, marker, mode: "markers", x: group.x, customdata: group.points, showlegend: !legendNames.has(name) };
      legendNames.add(name);
      return group.trust === "missing"
        ? { ...trace, y: group.x.map(() => 0), yaxis: "y4", hovertemplate: "point %{customdata}: no estimate<extra></extra>" }
        : { ...trace, y: group.values, yaxis: `y${suffix}`, error_y: buildErrorBars(marker.color, group.errors), hovertemplate: "point %{customdata}: %{y} at %{x}<extra></extra>" };
    });
  });
  const [[topPanelBottom], [x] = []] = [domains[0], sweep.place ?? []];
  const cursor = { type: "line", x0: x, x1: x, yref: "paper", y0: 0, y1: 1, line: { color: getColour("muted"), width: 1, dash: "dot" } };
  return drawChart(element, zoomKey, traces, {
    ...layout,
    yaxis4: { domain: [topPanelBottom - 0.06, topPanelBottom - 0.01], visible: false, fixedrange: true },
    shapes: sweep.place ? [cursor] : [],
  });
}

function drawMap(element, zoomKey, sweep) {
  const { quantity, label, limits: [low, high], grid, dots, trouble } = sweep.layers[sweep.layer];
  const colourOptions = {
    colorscale: COLOUR_SCALES[quantity] ?? "Cividis",
    colorbar: { title: { text: escapeHtml(label), side: "right" }, thickness: 14, outlinewidth: 0 },
  };
  const buildHoverTemplate = (value) => `point %{customdata}: %{${value}:.6~g} at %{x}, %{y}<extra></extra>`;
  const buildMarkerTrace = ({ x, y, points }, overrides) => ({ mode: "markers", x, y, customdata: points, ...overrides });
  const traces = [grid
    ? { type: "heatmap", x: grid.x, y: grid.y, z: grid.values, customdata: grid.points, zmin: low, zmax: high, hoverongaps: false, hovertemplate: buildHoverTemplate("z"), ...colourOptions }
    : buildMarkerTrace(dots, { marker: { color: dots.values, cmin: low, cmax: high, size: 11, ...colourOptions }, showlegend: false, hovertemplate: buildHoverTemplate("marker.color") })];
  for (const [trust, colourName, symbol, size] of [["doubtful", "warning", "square", 5], ["missing", "error", "x", 8]]) {
    if (!trouble[trust].x.length) continue;
    const marker = { color: getColour(colourName), symbol, size, line: { color: getColour("card"), width: 1 } };
    traces.push(buildMarkerTrace(trouble[trust], { name: sweep.legends[trust], marker, hovertemplate: "point %{customdata}<extra></extra>" }));
  }
  if (sweep.place) {
    const [x, y] = sweep.place;
    const marker = { color: "rgba(0,0,0,0)", size: 15, line: { color: getColour("error"), width: 2 } };
    traces.push({ name: "Shown", mode: "markers", x: [x], y: [y], marker, hoverinfo: "skip" });
  }
  const [xaxis, yaxis] = sweep.axes.map((sweepAxis) => buildSweepAxis(sweepAxis, { showgrid: !grid }));
  return drawChart(element, zoomKey, traces, { xaxis, yaxis });
}

export async function drawSweep(element, zoomKey, sweep, onPointClick) {
  await (sweep.layers ? drawMap : drawLines)(element, zoomKey, sweep);
  element.removeAllListeners("plotly_click");
  element.on("plotly_click", (event) => onPointClick(event.points[0].customdata));
}
