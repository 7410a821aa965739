// Plotly helpers that all charts share. The server has already binned, scaled and labelled the data.

const PLOTLY_CONFIG = {
  displaylogo: false,
  // Listed in full, so that no release of plotly can add a button that uploads the data.
  modeBarButtons: [["zoom2d", "pan2d", "autoScale2d", "toImage"]],
  doubleClick: "autosize",
  showTips: false,
};

// Return the value of the CSS custom property `--name`.
export const getColour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`).trim();

export const getTranslucentColour = (name) => `${getColour(name)}40`;

// Plotly parses labels as HTML, and an axis's name and unit come from the user.
export const escapeHtml = (text) => text.replace(/[&<>]/g, (character) => `&#${character.charCodeAt(0)};`);

export const buildAxis = (label, overrides = {}) => ({
  title: { text: escapeHtml(label), standoff: 8, font: { size: 14 } },
  gridcolor: getColour("border"),
  linecolor: getColour("border"),
  showline: true,
  zeroline: false,
  automargin: true,
  exponentformat: "e",
  hoverformat: ".7~g",
  ...overrides,
});

export const buildErrorBars = (color, array, arrayminus = array) =>
  ({ type: "data", symmetric: false, array, arrayminus, color, thickness: 1.3, width: 0 });

export const buildHorizontalBand = (yref, y0, y1, fillcolor) =>
  ({ type: "rect", xref: "paper", x0: 0, x1: 1, yref, y0, y1, fillcolor, line: { width: 0 }, layer: "below" });

export const buildHorizontalLine = (yref, y, color, lineStyle = {}) =>
  ({ type: "line", xref: "paper", x0: 0, x1: 1, yref, y0: y, y1: y, line: { color, width: 1.5, ...lineStyle }, layer: "below" });

export const buildCentredAnnotation = (text) =>
  [{ text, xref: "paper", yref: "paper", x: 0.5, y: 0.6, showarrow: false, font: { size: 15 } }];

// Plotly keeps the user's zoom for as long as `zoomKey` is unchanged.
export function drawChart(element, zoomKey, traces, layout) {
  // Plotly cannot lay out an axis that no trace uses.
  const axes = Object.keys(layout).filter((name) => name.startsWith("yaxis"));
  const placeholderTraces = axes.map((name) => ({ yaxis: name.replace("axis", ""), x: [null], y: [null], showlegend: false }));
  return Plotly.react(element, [...traces, ...placeholderTraces], {
    uirevision: zoomKey,
    height: element.clientHeight,
    width: element.clientWidth,
    margin: { l: 60, r: 10, t: 30, b: 44 },
    paper_bgcolor: getColour("card"),
    plot_bgcolor: getColour("card"),
    font: { family: getComputedStyle(document.body).fontFamily, size: 13, color: getColour("muted") },
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal" },
    showlegend: true,
    hovermode: "closest",
    ...layout,
  }, PLOTLY_CONFIG);
}
