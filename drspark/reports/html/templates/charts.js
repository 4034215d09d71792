"use strict";
// Okabe and Ito's palette, which colour-blind readers can tell apart.
const COLOURS = ["#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#333333"];
const PIXELS_A_LETTER = 8;
const opened = new Map();

function block(id) {
  if (!opened.has(id)) opened.set(id, JSON.parse(document.getElementById(id).textContent));
  return opened.get(id);
}

// Plotly reads tags and templates in its labels.
const plain = (text) => String(text).replace(/[&<>%]/g, (mark) => `&#${mark.charCodeAt(0)};`);

function trace(series, number, chart) {
  const colour = COLOURS[(series.colour ?? number) % COLOURS.length];
  const labelled = typeof series.x[0] === "string";
  const x = labelled ? series.x.map((_, at) => at) : series.x;
  const found = {
    name: plain(series.name),
    showlegend: !series.unlisted,
    [chart.horizontal ? "y" : "x"]: x,
    [chart.horizontal ? "x" : "y"]: series.y,
    customdata: series.x.map(plain),
    hovertemplate: `%{customdata}: %{${chart.horizontal ? "x" : "y"}:,.4~r}`,
    marker: { color: colour, size: x.length > 60 ? 5 : 7, opacity: series.faint ? 0.45 : 1, symbol: number % 2 ? "diamond" : "circle" },
  };
  if (series.error) found.error_y = { array: series.error, color: series.kind === "bar" ? "#1b2733" : `${colour}70`, thickness: 1.2, width: x.length > 30 ? 0 : 3 };
  if (series.kind === "bar") return { ...found, type: "bar", orientation: chart.horizontal ? "h" : "v" };
  const line = { color: colour, width: 2, dash: series.kind === "dashed" ? "5px,4px" : "solid" };
  return { ...found, type: "scatter", mode: series.kind === "dots" ? "markers" : "lines", line };
}

// Labels are placed by position, so that two events or hours with one name stay apart.
function labelAxis(labels, all, width) {
  const fitting = (width - 70) / PIXELS_A_LETTER / (1 + Math.min(12, Math.max(...labels.map((label) => label.length))));
  const wanted = all || labels.length <= 12 ? 1 : Math.ceil(labels.length / fitting);
  const step = [1, 2, 3, 4, 6, 12].find((each) => each >= wanted) ?? wanted;
  const tickvals = labels.map((_, at) => at).filter((at) => at % step === 0);
  const ticktext = tickvals.map((at) => plain(labels[at].length > 40 ? `${labels[at].slice(0, 39)}…` : labels[at]));
  return { tickvals, ticktext, range: all ? [labels.length - 0.5, -0.5] : [-0.6, labels.length - 0.4], showgrid: false, zeroline: false };
}

async function saveImage(figure) {
  const { data, layout } = plotOf(figure.chart, 900, 500);
  const title = { text: plain(figure.chart.title), x: 0.02, y: 0.97, font: { size: 16 } };
  const titled = { ...layout, title, margin: { l: 20, r: 30, t: 90, b: 20 } };
  download(figure.chart.title, "png", await Plotly.toImage({ data, layout: titled }, { format: "png", scale: 2, width: 900, height: layout.height }));
}

function draw(figure, chart) {
  if (!figure.plot) {
    figure.caption = figure.appendChild(document.createElement("figcaption"));
    figure.plot = figure.appendChild(document.createElement("div"));
    figure.appendChild(Object.assign(document.createElement("div"), { className: "tools" })).append(button("Save as image", () => saveImage(figure)));
  }
  figure.chart = chart;
  figure.caption.textContent = chart.title;
  figure.drawnWidth = figure.clientWidth;
  const { data, layout } = plotOf(chart, figure.clientWidth || 400, isPrinting() ? (figure.id === "overview" ? 205 : 235) : 260);
  Plotly.react(figure.plot, data, layout, { displayModeBar: false });
}

function plotOf(chart, width, usualHeight) {
  const series = chart.series.filter((each) => each.y?.some((value) => value !== null));
  const labels = series.length && typeof series[0].x[0] === "string" ? series[0].x : null;
  const axis = (title) => ({ title: { text: plain(title), standoff: 8, font: { size: 12 } }, automargin: true, ticklabelstandoff: 4, gridcolor: "#e8ecf0", zerolinecolor: "#8a96a3", fixedrange: true, visible: series.length > 0 });
  const along = { ...axis(chart.x_title), ...(labels ? labelAxis(labels, chart.horizontal, width) : { zeroline: false }) };
  const across = { ...axis(chart.y_title), rangemode: "tozero", range: chart.range, separatethousands: true, exponentformat: "none" };
  const height = chart.horizontal ? 100 + 22 * (labels?.length ?? 5) : usualHeight;
  const layout = {
    width,
    height,
    margin: { l: 10, r: 10, t: 28, b: 10 },
    font: { family: getComputedStyle(document.body).fontFamily, size: 12, color: "#1b2733" },
    xaxis: chart.horizontal ? across : along,
    yaxis: chart.horizontal ? along : across,
    showlegend: series.length > 1,
    legend: { orientation: "h", x: 0, y: chart.shaded?.length ? 1.09 : 1.02, yanchor: "bottom" },
    bargap: 0.3,
    barmode: chart.series_take_turns ? "overlay" : "group",
    shapes: [],
    annotations: series.length ? [] : [{ text: plain(chart.absent ?? "Nothing was measured here."), showarrow: false, xref: "paper", yref: "paper" }],
  };
  if (series.length && chart.shaded?.length) {
    const [x0, x1] = [chart.shaded[0] - 0.5, chart.shaded[1] + 0.5];
    layout.shapes.push({ type: "rect", x0, x1, yref: "paper", y0: 0, y1: 1, fillcolor: "#55626f", opacity: 0.12, line: { width: 0 }, layer: "below" });
    layout.annotations.push({ text: "Event", x: (x0 + x1) / 2, yref: "paper", y: 1, yanchor: "bottom", showarrow: false, font: { color: "#55626f" } });
  }
  if (series.length && chart.level) layout.shapes.push({ type: "line", xref: "paper", x0: 0, x1: 1, y0: chart.level, y1: chart.level, line: { color: "#D55E00", width: 1, dash: "dot" } });
  return { data: series.map((each, at) => trace(each, at, chart)), layout };
}

function fitCharts() {
  for (const figure of document.querySelectorAll("figure")) if (figure.chart && figure.drawnWidth !== figure.clientWidth) draw(figure, figure.chart);
}

// Printing does not wait for a chart to follow its box. So the page takes the paper's layout first, and draws them at once.
const isPrinting = () => document.documentElement.classList.contains("printing");
function layOutFor(paper) {
  document.documentElement.classList.toggle("printing", paper);
  wrapWideTables();
  fitCharts();
}
addEventListener("beforeprint", () => layOutFor(true));
addEventListener("afterprint", () => layOutFor(matchMedia("print").matches));
matchMedia("print").addEventListener("change", (query) => layOutFor(query.matches));
addEventListener("resize", fitCharts);

document.querySelectorAll("figure.fixed").forEach((figure) => draw(figure, JSON.parse(figure.firstElementChild.textContent)));
