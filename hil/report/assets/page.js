"use strict";

const figures = JSON.parse(document.getElementById("figures").textContent);
const timed = [...document.querySelectorAll(".plot.timed")];
// The buttons are listed, so that no version of plotly.js adds one that uploads the data.
const config = {
  responsive: true,
  displaylogo: false,
  showTips: false,
  doubleClick: "reset",
  modeBarButtons: [["zoom2d", "pan2d", "resetScale2d", "toImage"]],
};

function zoomOthersLike(plot) {
  const range = plot.layout.xaxis.range;
  for (const other of timed) {
    if (String(other.layout.xaxis.range) !== String(range)) {
      // Unlike relayout, update raises no event that would come back here.
      Plotly.update(other, {}, { "xaxis.range": [...range] });
    }
  }
}

async function draw() {
  for (const [id, { data, layout }] of Object.entries(figures)) {
    await Plotly.newPlot(id, data, layout, config);
  }
  for (const plot of timed) {
    plot.on("plotly_relayout", () => zoomOthersLike(plot));
  }
  document.body.dataset.drawn = "true";
}

draw();
