const MOST_FOUND = 500;
const selector = document.getElementById("date");
const isFolded = (element) => element.closest("details:not([open])") !== null;

// A section that was run at fewer dates shows its last one.
function dateOf(element) {
  const dates = element.closest("section").dataset.dates.split(" ");
  return selector && dates.includes(selector.value) ? selector.value : dates.at(-1);
}

async function draw(chart) {
  const text = chart.nextElementSibling.textContent;
  const date = dateOf(chart);
  const state = `${chart.clientWidth} ${text.includes('"_date"') ? date : ""}`;
  if (isFolded(chart) || chart.state === state) return;
  const spec = JSON.parse(text);
  for (const [name, rows] of Object.entries(spec.datasets ?? {})) {
    spec.datasets[name] = rows.filter((row) => !row._date || row._date === date);
  }
  await embed(chart, spec);
  chart.state = state;
}

const plainly = (text) => text.normalize("NFKD").replace(/\p{M}/gu, "").toLowerCase();

function sorted(rows, heading) {
  if (!heading) return rows;
  const text = (row) => row[heading.cellIndex];
  const value = (row) => parseFloat(text(row).replaceAll(",", "").replace("inf", "Infinity"));
  const compare = heading.matches(".n")
    ? (a, b) => value(a) - value(b)
    : (a, b) => text(a).localeCompare(text(b), undefined, { numeric: true });
  const sign = heading.getAttribute("aria-sort") === "ascending" ? 1 : -1;
  return [...rows].sort((a, b) => !text(a) - !text(b) || sign * compare(a, b));
}

function fill(listing) {
  if (isFolded(listing)) return;
  listing.byDate ??= JSON.parse(listing.querySelector("script").textContent);
  const [held, note] = listing.byDate[dateOf(listing)] ?? listing.byDate[""];
  const search = listing.querySelector("input");
  const wanted = plainly(search?.value.trim() ?? "");
  if (search) search.hidden = held.length <= 8 && !wanted;
  const found = wanted ? held.filter((row) => row.some((cell) => plainly(cell).includes(wanted))) : held;
  const most = listing.isWhole ? Infinity : wanted ? MOST_FOUND : +listing.dataset.shown;
  const rows = sorted(found, listing.querySelector("[aria-sort]")).slice(0, most);
  const numeric = all(listing, "th").map((heading) => heading.matches(".n"));
  const cell = (text, at) => make("td", { className: numeric[at] ? "n" : text.length < 26 ? "short" : "" }, text);
  listing.querySelector("tbody").replaceChildren(...rows.map((row) => make("tr", {}, ...row.map(cell))));
  const showAll = () => ((listing.isWhole = true), fill(listing), listing.querySelector(".scroll").focus());
  const more = make("button", { onclick: showAll }, `Show all ${found.length.toLocaleString("en")}`);
  const cut = rows.length < found.length ? [`The first ${rows.length} rows. `, more, " "] : [];
  listing.querySelector(".small").replaceChildren(...cut, wanted && !rows.length ? "No row matches. " : "", note);
}

function sortBy(listing, heading) {
  const before = heading.getAttribute("aria-sort");
  const rising = before ? before === "descending" : !heading.matches(".n");
  all(listing, "th").forEach((other) => other.removeAttribute("aria-sort"));
  heading.setAttribute("aria-sort", rising ? "ascending" : "descending");
  fill(listing);
}

for (const listing of all(document, ".listing:not(.plain)")) {
  const search = make("input", { type: "search", placeholder: "Search", oninput: () => fill(listing) });
  search.setAttribute("aria-label", "Search this table");
  listing.querySelector(".bar").append(search);
  for (const heading of all(listing, "th")) {
    heading.tabIndex = 0;
    heading.addEventListener("click", () => sortBy(listing, heading));
    heading.addEventListener("keydown", (event) => event.key === "Enter" && sortBy(listing, heading));
  }
}

let drawing = Promise.resolve();
function refresh() {
  document.body.dataset.ready = "false";
  all(document, ".findings[data-date]").forEach((block) => (block.hidden = block.dataset.date !== dateOf(block)));
  all(document, ".listing").forEach(fill);
  const mine = (drawing = drawing.then(async () => {
    for (const chart of window.vegaEmbed ? all(document, ".chart") : []) await draw(chart).catch(console.error);
    if (mine === drawing) document.body.dataset.ready = "true";
  }));
}

function markPlace() {
  const links = all(document, "nav a");
  const passed = (link) => document.querySelector(link.hash).getBoundingClientRect().top < innerHeight / 3;
  const current = links.findLast(passed) ?? links[0];
  if (!current || current.hasAttribute("aria-current")) return;
  links.forEach((link) => link.removeAttribute("aria-current"));
  current.setAttribute("aria-current", "true");
  current.parentElement.scrollLeft = current.offsetLeft - current.parentElement.clientWidth / 2;
}

selector?.addEventListener("change", refresh);
all(document, "details").forEach((folded) => folded.addEventListener("toggle", refresh));
addEventListener("scroll", markPlace, { passive: true });
onResize(refresh);
refresh();
markPlace();
