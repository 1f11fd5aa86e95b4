"use strict";
(() => {
  const PRINTED_ROWS = 15;
  const selector = document.getElementById("date");
  const all = (root, query) => [...root.querySelectorAll(query)];

  // A section that was run at fewer dates shows its last one.
  function dateOf(element) {
    const dates = element.closest("section").dataset.dates.split(" ");
    return selector && dates.includes(selector.value) ? selector.value : dates.at(-1);
  }

  async function draw(chart) {
    const spec = JSON.parse(chart.nextElementSibling.textContent);
    const date = dateOf(chart);
    for (const [name, rows] of Object.entries(spec.datasets ?? {})) {
      spec.datasets[name] = rows.filter((row) => !row._date || row._date === date);
    }
    spec.width = chart.clientWidth - 10;
    spec.autosize = { type: "fit-x", contains: "padding" };
    if (chart.clientWidth < 560) {
      Object.assign(spec.config.axis, { labelLimit: 105, labelFontSize: 10, titleFontSize: 10, titleLimit: 240 });
      Object.assign(spec.config.legend, { columns: 2, labelLimit: 95 });
    }
    chart.shown?.finalize();
    chart.style.minHeight = `${chart.clientHeight}px`; // so that the page does not jump while it is redrawn
    const holder = document.createElement("div");
    chart.replaceChildren(holder);
    chart.shown = await vegaEmbed(holder, spec, { actions: false, renderer: "svg", mode: "vega-lite" });
    chart.style.minHeight = "";
  }

  function filterRows(listing) {
    const date = dateOf(listing);
    const wanted = listing.querySelector("input")?.value.toLowerCase() ?? "";
    let shown = 0;
    for (const row of all(listing, "tbody tr")) {
      row.hidden = (row.dataset.date ?? date) !== date || !row.textContent.toLowerCase().includes(wanted);
      row.classList.toggle("late", !row.hidden && ++shown > PRINTED_ROWS && !listing.matches(".plain"));
    }
  }

  function sortRows(listing, heading) {
    const numeric = heading.matches(".n");
    const before = heading.getAttribute("aria-sort");
    const rising = before ? before === "descending" : !numeric;
    all(listing, "th").forEach((other) => other.removeAttribute("aria-sort"));
    heading.setAttribute("aria-sort", rising ? "ascending" : "descending");
    const text = (row) => row.cells[heading.cellIndex].textContent;
    const value = (row) => parseFloat(text(row).replaceAll(",", ""));
    const compare = numeric
      ? (a, b) => value(a) - value(b)
      : (a, b) => text(a).localeCompare(text(b), undefined, { numeric: true });
    const rows = all(listing, "tbody tr");
    rows.sort((a, b) => !text(a) - !text(b) || (rising ? compare(a, b) : compare(b, a)));
    listing.querySelector("tbody").append(...rows);
    filterRows(listing);
  }

  for (const listing of all(document, ".listing:not(.plain)")) {
    const date = dateOf(listing);
    if (all(listing, "tbody tr").filter((row) => (row.dataset.date ?? date) === date).length > 8) {
      const search = Object.assign(document.createElement("input"), { type: "search", placeholder: "Search" });
      search.setAttribute("aria-label", "Search this table");
      search.addEventListener("input", () => filterRows(listing));
      listing.querySelector(".bar").append(search);
    }
    for (const heading of all(listing, "th")) {
      heading.tabIndex = 0;
      heading.addEventListener("click", () => sortRows(listing, heading));
      heading.addEventListener("keydown", (event) => event.key === "Enter" && sortRows(listing, heading));
    }
  }

  let drawing = Promise.resolve();
  function refresh(charts) {
    document.body.dataset.ready = "false";
    all(document, ".findings[data-date]").forEach((block) => (block.hidden = block.dataset.date !== dateOf(block)));
    all(document, ".listing").forEach(filterRows);
    const mine = (drawing = drawing.then(async () => {
      for (const chart of charts) await draw(chart).catch(console.error);
      if (mine === drawing) document.body.dataset.ready = "true";
    }));
  }

  const charts = window.vegaEmbed ? all(document, ".chart") : [];
  const dated = charts.filter((chart) => chart.nextElementSibling.textContent.includes('"_date"'));
  selector?.addEventListener("change", () => refresh(dated));
  let width = innerWidth;
  let timer;
  addEventListener("resize", () => {
    clearTimeout(timer);
    if (innerWidth !== width) timer = setTimeout(() => ((width = innerWidth), refresh(charts)), 200);
  });
  refresh(charts);
})();
