const blankCharts = byId("charts").textContent;

// One after the other, since a chart must not be drawn twice at once.
function draw(chart, name, rows) {
  if (!window.vegaEmbed) return;
  working(1);
  const spec = JSON.parse(blankCharts)[name];
  for (const dataset of Object.keys(spec.datasets)) spec.datasets[dataset] = structuredClone(rows);
  const turn = (chart.turn = (chart.turn ?? 0) + 1);
  chart.drawing = (chart.drawing ?? Promise.resolve())
    .then(async () => {
      if (turn !== chart.turn || !chart.clientWidth) return;
      await embed(chart, spec);
      chart.shown.view.addEventListener("click", (_, item) => item?.datum?.key && openProfile(item.datum.key));
    })
    .catch(console.error)
    .finally(() => working(-1));
}

const alertOf = (text) => make("p", { className: "alert" }, text);
const link = (row) => make("button", { className: "link", onclick: () => openProfile(row.id) }, row.label);

// A scenario's results. The pinned one is a second panel.
class Panel {
  constructor(root, title, action, act) {
    root.append(byId("panel").content.cloneNode(true));
    this.root = root;
    this.at = (query) => root.querySelector(query);
    this.at("h2").textContent = title;
    Object.assign(this.at(".pin"), { textContent: action, onclick: act });
    this.at(".start").onclick = () => this.step();
    this.at(".steps input").oninput = () => this.showRound();
    this.at(".copy").onclick = () => this.copy();
    this.at(".download").onclick = () => this.download();
  }

  show({ question, about, reply }) {
    Object.assign(this, { question, about, reply, rounds: null });
    latest[`rounds${this.root.id}`]?.abort();
    this.root.hidden = false;
    this.at(".about").textContent = `${about} ${reply.note}`;
    this.at(".alerts").replaceChildren(...reply.alerts.map(alertOf));
    Object.assign(this.at(".what-if"), { textContent: reply.what_if, hidden: !reply.what_if });
    this.at(".ratios").hidden = reply.ratios.length === 0;
    this.at(".command").textContent = reply.command;
    this.at(".warnings").hidden = reply.warnings.length === 0;
    this.at(".warnings summary").textContent = `Warnings (${reply.warnings.length})`;
    this.at(".warnings ul").replaceChildren(...reply.warnings.map((text) => make("li", {}, text)));
    this.at(".steps").setAttribute("aria-busy", "false");
    this.at(".steps input").hidden = true;
    this.at(".start").hidden = false;
    this.at(".done").textContent = this.at(".failures").style.minHeight = "";
    this.showRound();
  }

  // Undefined at the end, which comes after the last round that is listed.
  get round() {
    return this.rounds?.[this.at(".steps input").value];
  }

  showRound() {
    const { round, reply } = this;
    const { figures, failures, failed } = round ?? reply;
    const line = ([name, figure]) => make("tr", {}, make("th", { scope: "row" }, name), make("td", { className: "n" }, figure));
    this.at(".figures tbody").replaceChildren(...figures.map(line));
    const more = failed - failures.length;
    const names = failures.flatMap((row, at) => (at ? [" · ", link(row)] : [link(row)]));
    this.at(".failures").replaceChildren(...names, more ? ` and ${more} more` : "", failed ? "" : `None among ${reply.whose}.`);
    const text = round ? `${round.text} The command and its tables give the end.` : "The end.";
    this.at(".steps span").textContent = this.at(".steps input").ariaValueText = this.rounds ? text : "";
    this.at(".steps").classList.toggle("midway", Boolean(round));
    this.drawCharts();
  }

  drawCharts() {
    if (this.root.hidden) return;
    const { round } = this;
    const atRound = (row, at) => (at < round.stress.length ? { ...row, stress: round.stress[at], defaulted: round.defaulted[at] } : row);
    draw(this.at(".network .chart"), "network", round ? this.reply.network.map(atRound) : this.reply.network);
    draw(this.at(".ratios .chart"), "ratios", (round ?? this.reply).ratios);
  }

  async step() {
    const { rounds, error } = await ask("rounds", this.question, [this.at(".steps")], this.root.id);
    if (error) return (this.at(".steps span").textContent = error);
    this.rounds = rounds;
    this.at(".failures").style.minHeight = `${this.at(".failures").clientHeight}px`; // so that the network stays put
    this.at(".start").hidden = true;
    Object.assign(this.at(".steps input"), { hidden: false, max: rounds.length, value: 0 }).focus();
    this.showRound();
  }

  async copy() {
    getSelection().selectAllChildren(this.at(".command"));
    const copying = navigator.clipboard.writeText(this.reply.command);
    this.at(".done").textContent = await copying.then(() => "Copied.", () => "It is selected, for you to copy.");
  }

  async download() {
    this.at(".done").textContent = "Making the tables…";
    const { file, error } = await ask("tables", this.question, [], this.root.id);
    this.at(".done").textContent = error ?? "";
    if (!file) return;
    const href = URL.createObjectURL(file);
    make("a", { href, download: "stress.zip" }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60_000);
  }
}
