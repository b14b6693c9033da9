"use strict";

const figures = JSON.parse(document.getElementById("figures").textContent);
const plots = [...document.querySelectorAll(".plot")];
const timed = plots.filter((plot) => plot.classList.contains("timed"));
const showAllButton = document.getElementById("show-all");
const LEAST_SWIPE_PX = 30;
const DOUBLE_TAP_MS = 400;
// The buttons are listed, so that no version of plotly.js adds one that uploads the data.
const reset = { name: "reset", title: "Reset axes", icon: Plotly.Icons.home, click: showAll };
const config = {
  displaylogo: false,
  showTips: false,
  doubleClick: false,
  modeBarButtons: [["zoom2d", "pan2d", reset, "toImage"]],
};
const zoomed = new Set();

// Unlike relayout, update raises no event that would come back here.
const change = (plot, layout) => Plotly.update(plot, {}, layout);

function zoomOthersLike(plot) {
  const range = plot.layout.xaxis.range;
  for (const other of timed.includes(plot) ? timed : [plot]) {
    zoomed.add(other);
    if (String(other.layout.xaxis.range) !== String(range)) change(other, { "xaxis.range": [...range] });
  }
  showAllButton.hidden = false;
}

function showAll() {
  for (const plot of zoomed) {
    const axes = Object.entries(figures[plot.id].layout).filter(([name]) => /^[xy]axis\d*$/.test(name));
    const first = axes.map(([name, { range, autorange = true }]) =>
      range ? [`${name}.range`, [...range]] : [`${name}.autorange`, autorange],
    );
    change(plot, Object.fromEntries(first));
  }
  zoomed.clear();
  showAllButton.hidden = true;
}

// The browser counts the clicks. plotly.js times them itself, and misses a double-click while the page is busy.
function showAllOnDoubleClick({ detail, target }) {
  if (detail === 2 && target.closest(".draglayer")) addEventListener("mouseup", showAll, { once: true });
}

// plotly.js takes any touch for a zoom, so it gets none. A swipe up then scrolls, and a tap comes as a click.
function zoomBySwipingSideways(plot) {
  let start = null;
  let tappedMs = -Infinity;
  plot.addEventListener("touchstart", (event) => event.stopPropagation(), { capture: true, passive: true });
  plot.addEventListener("pointerdown", (event) => (start = event.pointerType === "touch" ? event : null));
  plot.addEventListener("pointerup", (event) => {
    if (!start) return;
    if (Math.abs(event.clientX - start.clientX) < LEAST_SWIPE_PX) {
      if (event.timeStamp - tappedMs < DOUBLE_TAP_MS) showAll();
      tappedMs = event.timeStamp;
      return;
    }
    const area = plot.querySelector(".nsewdrag").getBoundingClientRect();
    const [low, high] = plot.layout.xaxis.range;
    const shares = [start, event].map(({ clientX }) => Math.min(Math.max((clientX - area.left) / area.width, 0), 1));
    const range = shares.sort((a, b) => a - b).map((share) => low + share * (high - low));
    if (range[0] !== range[1]) Plotly.relayout(plot, { "xaxis.range": range });
  });
}

// A legend of several lines makes its plot taller, and takes nothing from the curves.
async function makeRoomForLegend(plot) {
  const { height, margin } = figures[plot.id].layout;
  const legend = plot.querySelector(".legend .bg")?.getBoundingClientRect().height ?? 0;
  const extra = Math.max(Math.ceil(legend) - margin.t, 0);
  plot.style.height = `${height + extra}px`;
  if (plot.layout.height !== height + extra || plot.layout.margin.t !== margin.t + extra) {
    await change(plot, { height: height + extra, "margin.t": margin.t + extra });
  }
}

async function resize() {
  for (const plot of plots.filter((plot) => plot.layout.width !== plot.clientWidth)) {
    await change(plot, { width: plot.clientWidth });
    await makeRoomForLegend(plot);
  }
}

function sortBy(heading) {
  const body = heading.closest("table").tBodies[0];
  const sign = heading.ariaSort === "ascending" ? -1 : 1;
  const value = (row) => parseFloat(row.cells[heading.cellIndex].textContent.replace("Cell", ""));
  for (const other of heading.parentElement.cells) other.ariaSort = null;
  heading.ariaSort = sign > 0 ? "ascending" : "descending";
  const unknownLast = (a, b) => Number.isNaN(value(a)) - Number.isNaN(value(b));
  body.append(...[...body.rows].sort((a, b) => unknownLast(a, b) || sign * (value(a) - value(b))));
  heading.closest(".scroll").scrollTop = 0;
}

async function draw() {
  for (const button of document.querySelectorAll("th button")) {
    button.addEventListener("click", () => sortBy(button.parentElement));
  }
  showAllButton.addEventListener("click", showAll);
  for (const plot of plots) {
    // plotly.js writes into a layout, and the first ranges are needed again.
    const { data, layout } = figures[plot.id];
    await Plotly.newPlot(plot, data, { ...structuredClone(layout), width: plot.clientWidth }, config);
    await makeRoomForLegend(plot);
    plot.addEventListener("mousedown", showAllOnDoubleClick, { capture: true });
    plot.on("plotly_relayout", (changes) => {
      if (Object.keys(changes).some((key) => key.includes("range"))) zoomOthersLike(plot);
    });
    zoomBySwipingSideways(plot);
  }
  let pending;
  addEventListener("resize", () => {
    clearTimeout(pending);
    pending = setTimeout(resize, 100);
  });
  await resize();
  document.body.dataset.drawn = "true";
}

draw();
