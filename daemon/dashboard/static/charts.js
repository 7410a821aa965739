// Draws the charts of one curve: switching probability, histogram, and drift of the midpoint.

import { buildAxis, buildErrorBars, getColour, drawChart, buildHorizontalLine, getTranslucentColour, escapeHtml, buildHorizontalBand, buildCentredAnnotation } from "./drawing.js";

function buildDotTrace(dots, shotNoun) {
  const [colourName, symbol] = { fitted: ["text", "circle"], stray: ["error", "x"], unused: ["muted", "circle-open"] }[dots.role];
  return {
    name: dots.legend,
    mode: "markers",
    x: dots.heights,
    y: dots.fractions,
    error_y: buildErrorBars(getColour(colourName), dots.above, dots.below),
    marker: { color: getColour(colourName), symbol, size: dots.role === "stray" ? 8 : dots.sizes, opacity: 1, line: { width: dots.role === "unused" ? 1 : 0 } },
    customdata: dots.pulses,
    hovertemplate: `%{y:.4f} of %{customdata:,} ${shotNoun} at %{x}<extra></extra>`,
  };
}

export function drawCurve(element, zoomKey, curve) {
  const { line, partner, dots, polarity, are_ramps, next_heights: nextHeights } = curve;
  const traces = [];
  if (line) {
    traces.push({
      name: "95 % band",
      mode: "none",
      x: [...line.heights, ...[...line.heights].reverse()],
      y: [...line.lower, ...[...line.upper].reverse()],
      fill: "toself",
      fillcolor: getTranslucentColour(polarity),
      hoverinfo: "skip",
    }, {
      name: `${escapeHtml(curve.link)} fit`,
      mode: "lines",
      x: line.heights,
      y: line.probabilities,
      line: { color: getColour(polarity), width: 2 },
      hoverinfo: "skip",
    });
  }
  if (partner) {
    traces.push({
      name: `${partner.name} fit`,
      mode: "lines",
      x: line.heights,
      y: partner.probabilities,
      line: { color: getColour(partner.name), width: 1.5, dash: "dot" },
      hoverinfo: "skip",
    });
  }
  if (nextHeights.length) {
    traces.push({
      name: are_ramps ? "Next top" : "Next heights",
      mode: "lines+markers", // Plotly pads the axis range only around markers.
      marker: { size: 1 },
      x: nextHeights.flatMap((height) => [height, height, null]),
      y: nextHeights.flatMap(() => [0, 1, null]),
      line: { color: getColour("success"), width: 1.5, dash: "dash" },
      hoverinfo: "x",
    });
  }
  traces.push(...dots.map((group) => buildDotTrace(group, are_ramps ? "ramps" : "pulses")));
  const buildRange = (low, high) => ({ range: [low, high], autorangeoptions: { minallowed: low, maxallowed: high } });
  const layout = {
    xaxis: buildAxis(curve.label),
    yaxis: buildAxis("Switching probability", buildRange(-0.03, 1.03)),
    shapes: curve.plateaus.map((plateau) => buildHorizontalLine("y", plateau, getColour(polarity), { width: 1, dash: "dash" })),
    annotations: line ? [] : buildCentredAnnotation("No estimate"),
  };
  // The dots of ramps are cumulative, so their residuals are correlated and are not drawn.
  if (curve.are_binned) return drawChart(element, zoomKey, traces, layout);

  const fittedDots = line && dots.find((group) => group.role === "fitted");
  const residuals = fittedDots ? fittedDots.residuals : [];
  const residualLimit = Math.max(3.5, ...residuals.map((residual) => 1.2 * Math.abs(residual)));
  traces.push({
    name: "Residuals",
    mode: "markers",
    x: fittedDots ? fittedDots.heights : [],
    y: residuals,
    yaxis: "y2",
    marker: { color: getColour("text"), size: fittedDots ? fittedDots.sizes : 6, opacity: 1, line: { width: 0 } },
    showlegend: false,
    hovertemplate: "%{y:.1f} σ at %{x}<extra></extra>",
  });
  layout.xaxis.anchor = "y2";
  layout.yaxis.domain = [0.27, 1];
  layout.yaxis2 = buildAxis("Residual (σ)", { domain: [0, 0.22], ...buildRange(-residualLimit, residualLimit) });
  if (fittedDots) layout.shapes.push(buildHorizontalBand("y2", -2, 2, getColour("page")), buildHorizontalLine("y2", 0, getColour(polarity)));
  return drawChart(element, zoomKey, traces, layout);
}

export function drawHistogram(element, zoomKey, histogram) {
  const { edges, densities, switches, expected, polarity } = histogram;
  const expectedText = expected.length ? ", %{customdata[1]:,.0f} by the fit" : "";
  return drawChart(element, zoomKey, [{
    name: `${histogram.total.toLocaleString("en")} ramps`,
    type: "bar",
    x: densities.map((_, bin) => (edges[bin] + edges[bin + 1]) / 2),
    width: densities.map((_, bin) => edges[bin + 1] - edges[bin]),
    y: densities,
    marker: { color: getColour(polarity), opacity: 0.35, line: { width: 0 } },
    customdata: switches.map((count, bin) => [count, expected[bin]]),
    hovertemplate: `%{customdata[0]:,} switched near %{x:.5~g}${expectedText}<extra></extra>`,
  }, {
    name: "Fit",
    mode: "lines",
    x: histogram.heights,
    y: histogram.line,
    line: { color: getColour(polarity), width: 2 },
    hoverinfo: "skip",
  }], { xaxis: buildAxis(histogram.label), yaxis: buildAxis(histogram.density_label, { rangemode: "tozero" }) });
}

export function drawDrift(element, zoomKey, drift) {
  if (!drift.times?.length) {
    const hiddenAxis = { visible: false };
    return drawChart(element, zoomKey, [], { xaxis: hiddenAxis, yaxis: { ...hiddenAxis }, annotations: buildCentredAnnotation("Nothing to show") });
  }
  const { average, average_error: error, polarity } = drift;
  return drawChart(element, zoomKey, [{
    mode: "markers",
    x: drift.times,
    y: drift.midpoints,
    error_y: buildErrorBars(getColour("muted"), drift.errors),
    marker: { color: getColour("text"), size: 6 },
    hoverinfo: "x+y",
  }], {
    showlegend: false,
    xaxis: buildAxis(drift.time_label),
    yaxis: buildAxis(drift.label),
    shapes: average === null ? [] : [buildHorizontalBand("y", average - error, average + error, getTranslucentColour(polarity)), buildHorizontalLine("y", average, getColour(polarity))],
  });
}
