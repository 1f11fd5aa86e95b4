const all = (root, query) => [...root.querySelectorAll(query)];

// Children that are strings become text, never markup.
function make(tag, properties = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

async function embed(chart, spec) {
  spec.width = chart.clientWidth - 10;
  spec.autosize = { type: "fit-x", contains: "padding" };
  if (chart.clientWidth < 560) {
    Object.assign(spec.config.axis, { labelLimit: 105, labelFontSize: 10, titleFontSize: 10, titleLimit: 240 });
    Object.assign(spec.config.legend, { columns: 2, labelLimit: 95 });
  }
  chart.shown?.finalize();
  chart.style.minHeight = `${chart.clientHeight}px`; // so that the page does not jump while it is redrawn
  const holder = make("div");
  chart.replaceChildren(holder);
  chart.shown = await vegaEmbed(holder, spec, { actions: false, renderer: "svg", mode: "vega-lite" });
  chart.style.minHeight = "";
}

function onResize(redraw) {
  let width = innerWidth;
  let timer;
  addEventListener("resize", () => {
    clearTimeout(timer);
    if (innerWidth !== width) timer = setTimeout(() => ((width = innerWidth), redraw()), 200);
  });
}
