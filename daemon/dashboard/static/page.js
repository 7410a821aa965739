// Polls the server and updates the page. Text from users is inserted only as text nodes, never as HTML.

import { drawCurve, drawDrift, drawHistogram } from "./charts.js";
import { drawSweep } from "./sweep.js";

const POLL_INTERVAL_MS = 400;
const RELOAD_INTERVAL_MS = 3000; // The store can change without any message on the stream.
const REQUEST_TIMEOUT_MS = 8000;

const getElement = (id) => document.getElementById(id);
const capitalize = (text) => text[0].toUpperCase() + text.slice(1);
const renderedContent = new Map();
let newestListedRun = null;
let listing = {};
let selectedLayer = "";
let alarm = "";
let lastLoad = { key: null, time: 0 };
let cancelDelay = () => {};
let isRefreshRequested = false;

function createElement(tag, className, ...children) {
  const element = Object.assign(document.createElement(tag), { className });
  element.append(...children);
  return element;
}

// Unchanged text is not rewritten, so that the user can select and copy it during a run.
function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

function setTexts(texts) {
  for (const [id, text] of Object.entries(texts)) setText(getElement(id), text);
}

// Show `text` in the element `id`, or hide the element if `text` is empty.
function setBanner(id, text) {
  setTexts({ [id]: text });
  getElement(id).hidden = !text;
}

function setPill(id, text, styleClass = text) {
  setTexts({ [id]: text });
  getElement(id).className = `pill ${styleClass}`;
}

// Call `render` only if `content` differs from what was last rendered under `name`.
async function renderIfChanged(name, content, render) {
  const key = JSON.stringify(content);
  if (renderedContent.get(name) !== key) await render();
  renderedContent.set(name, key);
}

// Format a Unix time in seconds as local "YYYY-MM-DD hh:mm".
function formatTimestamp(seconds) {
  const local = new Date(1000 * (seconds - 60 * new Date(1000 * seconds).getTimezoneOffset()));
  return local.toISOString().slice(0, 16).replace("T", " ");
}

const buildPointHash = (run, point) => `#run=${run}&point=${point}`;

// Return the run and the point that the URL's hash selects. Either may be undefined.
function getSelectionFromHash() {
  const [, run, point] = /^#run=([1-9]\d{0,8})(?:&point=(\d{1,9}))?$/.exec(location.hash) ?? [];
  return { run, point };
}

async function fetchJson(route, parameters = {}) {
  const query = new URLSearchParams(Object.entries(parameters).filter(([, value]) => value));
  const response = await fetch(`api/${route}?${query}`, { signal: AbortSignal.timeout(REQUEST_TIMEOUT_MS) });
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

function showStatus(status) {
  const state = status.live ? status.state : "not live";
  const percent = status.progress == null ? "" : `${Math.floor(100 * status.progress)} %`;
  const isRunning = ["searching", "measuring"].includes(state);
  setPill("state", state, status.live ? state : "stale");
  setBanner("notice", status.notice);
  // An alarm stays visible while the server is unreachable.
  if ("alarm" in status) alarm = status.alarm || (!status.live && listing.alarm) || "";
  setBanner("alarm", alarm);
  setTexts({
    detail: status.detail ?? "",
    "active-run-label": `Run ${status.run}`,
    "time-left": [percent, isRunning && status.left && `${status.left} left`].filter(Boolean).join(" · "),
  });
  getElement("active-run").hidden = !status.run;
  if (percent) getElement("progress").value = status.progress;
  else getElement("progress").removeAttribute("value");
  document.body.classList.toggle("stale", !status.live);
  document.title = [alarm && "OUTPUT MAY BE ON ·", percent, state, "· jjswitch"].join(" ");
}

async function showRun(response) {
  const { shown } = response;
  const advice = "Give the daemon's data folder with --data. If it is on another PC, only the live state can be shown.";
  setBanner("no-history", response.no_history && `History is missing. ${response.no_history} ${advice}`);
  setBanner("absent", shown ? "" : response.absent ?? "That run cannot be shown without the store.");
  getElement("pinned").hidden = !getSelectionFromHash().run;
  getElement("run-view").hidden = !shown;
  if (!shown) return;

  const { numbers, sweep, partner } = shown;
  setPill("outcome", shown.outcome);
  getElement("simulated").hidden = !shown.simulated;
  getElement("asymmetry-card").hidden = !shown.asymmetry;
  for (const tile of document.querySelectorAll(".moment")) tile.hidden = !numbers?.mean;
  getElement("other-polarity").hidden = !partner;
  if (partner) getElement("partner").href = buildPointHash(shown.run, partner.point);
  getElement("run-view").classList.toggle("unfinished", shown.outcome === "running");
  setTexts({
    title: `Run ${shown.run}${shown.name && `: ${shown.name}`}`,
    "run-details": [shown.started && formatTimestamp(shown.started), shown.reason].filter(Boolean).join(" · "),
    notes: shown.notes,
    settings: shown.settings,
    "diode-efficiency": shown.diode_efficiency,
    asymmetry: shown.asymmetry,
    midpoint: numbers?.midpoint ?? "no estimate",
    width: numbers?.width ?? "no estimate",
    "midpoint-note": numbers?.midpoint_remark ?? "",
    "width-note": numbers?.width_remark ?? "",
    mean: numbers?.mean ?? "",
    deviation: numbers?.deviation ?? "",
    partner: partner ? `Show the ${partner.name} polarity` : "",
    noun: capitalize(shown.noun),
    pulses: shown.pulses,
    stages: `${shown.stages} stage${shown.stages === 1 ? "" : "s"}`,
    time: shown.time,
    points: sweep && !response.no_history ? `${sweep.done} of ${sweep.count} points` : "",
  });
  for (const captionElement of document.querySelectorAll(".point-caption")) setText(captionElement, sweep ? `at ${sweep.caption}` : "");
  const warnings = [...(sweep?.trouble ? [{ code: `point ${sweep.point}`, message: sweep.trouble }] : []), ...shown.warnings];
  await renderIfChanged("warnings", warnings, () => getElement("warnings").replaceChildren(
    ...warnings.map(({ code, message }) => createElement("li", "", createElement("b", "", code), message))));
  await showCharts(shown);
}

async function showCharts({ run, started, polarity, are_ramps, curve, histogram, drift, sweep }) {
  const renderChart = (id, zoomKey, content, draw, ...extraArguments) => {
    const element = getElement(id);
    const appearance = [element.clientWidth, element.clientHeight, getComputedStyle(element).color];
    return renderIfChanged(id, [zoomKey, content, appearance], () => draw(element, zoomKey, content, ...extraArguments));
  };
  getElement("sweep-card").hidden = !sweep?.axes;
  getElement("histogram-card").hidden = !histogram;
  getElement("drift-card").hidden = Boolean(histogram);
  getElement("charts").classList.toggle("of-sweep", Boolean(sweep?.axes));
  getElement("charts").classList.toggle("binned", Boolean(histogram));
  getElement("charts").classList.toggle("tall", sweep?.panels?.length > 2);
  const hiddenBurstCount = curve.out_of_view;
  const dotsCaption = histogram ? "Each dot is the fraction of ramps that had switched by that height." : `A larger dot holds more ${are_ramps ? "ramps" : "pulses"}.`;
  setTexts({ "curve-note": `${dotsCaption} Bars are one standard deviation.${hiddenBurstCount ? ` Out of view, and as predicted: ${hiddenBurstCount} burst${hiddenBurstCount === 1 ? "" : "s"}.` : ""}` });
  const zoomKey = `${run} ${started} ${sweep?.point}`;
  await renderChart("curve", `${zoomKey} ${curve.label}`, { ...curve, polarity, are_ramps }, drawCurve);
  if (histogram) {
    const outOfViewCount = histogram.out_of_view;
    setTexts({ "histogram-note": outOfViewCount ? `${outOfViewCount.toLocaleString("en")} more switched outside this range.` : "" });
    await renderChart("histogram", `${zoomKey} ${histogram.label}`, { ...histogram, polarity }, drawHistogram);
  } else {
    await renderChart("drift", `${zoomKey} ${drift?.time_label}`, { ...drift, polarity }, drawDrift);
  }
  if (!sweep?.axes) return;

  const annotations = [...(sweep.thinned ? ["thinned: not every point is drawn"] : []), ...sweep.remarks];
  setTexts({
    "sweep-title": sweep.layers ? "Map" : "Sweep",
    "sweep-note": ["Click a point to see its curve.", ...annotations.map((text) => `${capitalize(text)}.`)].join(" "),
  });
  const layers = (sweep.layers ?? []).map(({ quantity, series }) => capitalize(`${quantity}${series && `, ${series}`}`));
  const layer = Math.max(layers.indexOf(selectedLayer), 0);
  getElement("layer").hidden = !layers.length;
  await renderIfChanged("layer", layers, () => getElement("layer").replaceChildren(
    ...layers.map((name, index) => new Option(name, name, false, index === layer))));
  for (const [id, point] of [["previous-point", sweep.point - 1], ["next-point", sweep.point + 1]]) {
    if (point >= 0 && point < sweep.done) getElement(id).href = buildPointHash(run, point);
    else getElement(id).removeAttribute("href");
  }
  await renderChart("sweep", `${run} ${started} ${JSON.stringify(sweep.axes)}`, { ...sweep, layer }, drawSweep, (point) => { location.hash = buildPointHash(run, point); });
}

const buildRow = (...cells) => createElement("tr", "", ...cells.map((cell) => createElement("td", "", ...[cell].flat())));

function buildRunRow(run, selectedRun) {
  const runLink = Object.assign(createElement("a", "", run.run), { href: `#run=${run.run}` });
  const pills = [
    createElement("span", `pill ${run.outcome}`, run.outcome),
    ...(run.simulated ? [createElement("span", "pill", "simulated")] : []),
    ...run.warnings.map((code) => createElement("span", "pill warning", code)),
  ];
  const element = buildRow(runLink, formatTimestamp(run.started), run.name, run.midpoint, run.width, pills);
  element.classList.toggle("selected", run.run === selectedRun);
  element.addEventListener("click", () => {
    location.hash = runLink.hash;
    scrollTo({ top: 0 });
  });
  return element;
}

async function showLists(response, status, selectedRun) {
  listing = response;
  const { runs = [], queue = [], queued = status.queued, last = 0 } = response;
  const [top, bottom] = [runs[0]?.run ?? 0, runs.at(-1)?.run ?? 0];
  const unlistedText = queued > queue.length ? `, ${queued - queue.length} not listed` : "";
  setTexts({
    page: last ? `${bottom < top ? `${bottom} to ` : ""}${top} of ${last}` : "",
    queued: queued === undefined ? "" : queued ? `${queued} waiting${unlistedText}` : "is empty",
  });
  getElement("newer").disabled = top >= last;
  getElement("older").disabled = bottom <= 1;
  await renderIfChanged("runs", [runs, selectedRun], () => getElement("runs").replaceChildren(...runs.map((run) => buildRunRow(run, selectedRun))));
  await renderIfChanged("queue", queue, () => getElement("queue").replaceChildren(
    ...queue.map((job) => buildRow(job.job, formatTimestamp(job.submitted), job.name))));
}

async function refreshPage() {
  const status = await fetchJson("status");
  const key = JSON.stringify([status.revision, getSelectionFromHash(), newestListedRun]);
  // Show an alarm or a lost daemon at once. Show any other status only after its data is loaded.
  if (status.alarm || (!status.live && !document.body.classList.contains("unreachable"))) showStatus(status);
  if (key !== lastLoad.key || performance.now() - lastLoad.time > RELOAD_INTERVAL_MS) {
    const [run, runs] = await Promise.all([fetchJson("run", getSelectionFromHash()), fetchJson("runs", { newest: newestListedRun })]);
    await showRun(run);
    await showLists(runs, status, run.shown?.run);
    lastLoad = { key, time: performance.now() };
  }
  showStatus(status);
}

function requestRefresh() {
  lastLoad.key = null;
  isRefreshRequested = true;
  cancelDelay();
}

function changePage(direction) {
  const top = listing.runs[0].run + direction * listing.page_size;
  newestListedRun = top < listing.last ? Math.max(top, 1) : null;
  requestRefresh();
}

getElement("newer").addEventListener("click", () => changePage(1));
getElement("older").addEventListener("click", () => changePage(-1));
getElement("go-to-run").addEventListener("change", ({ target }) => {
  const run = Math.floor(target.valueAsNumber);
  if (!(run >= 1 && run < 1e9)) return;
  newestListedRun = run < listing.last ? run : null;
  location.hash = `#run=${run}`;
  target.value = "";
  scrollTo({ top: 0 });
});
getElement("layer").addEventListener("change", ({ target }) => {
  selectedLayer = target.value;
  requestRefresh();
});
addEventListener("hashchange", requestRefresh);
addEventListener("resize", requestRefresh);
document.addEventListener("visibilitychange", requestRefresh);

for (;;) {
  const startTime = performance.now();
  isRefreshRequested = false;
  let isReachable = true;
  try {
    await refreshPage();
  } catch (error) {
    isReachable = false;
    lastLoad.key = null;
    showStatus({ live: false, notice: `Stale: this page cannot be updated (${error.message}). Is "jjswitch dashboard" still running?` });
  }
  document.body.classList.toggle("unreachable", !isReachable);
  // The delay grows with the refresh time, so that a slow PC keeps its CPU for the measurement.
  const delayMs = isRefreshRequested ? 0 : Math.min(Math.max(POLL_INTERVAL_MS, 3 * (performance.now() - startTime)), RELOAD_INTERVAL_MS);
  await new Promise((resolve) => {
    cancelDelay = resolve;
    setTimeout(resolve, delayMs);
  });
}
