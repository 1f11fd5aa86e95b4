// The scenario is a list of parts. Each has a kind, the ids that it is about, its words, and perhaps a value.
let parts = [];
let current = null; // the agent on show
const CHANGES_THE_NETWORK = ["capital", "exposures"];
const PERCENT = { min: 0, max: 100 };
const SHARES = { groups: PERCENT, default_rates: PERCENT, rwa_growth: { min: -99, max: 100 }, stops: PERCENT, firm_stops: PERCENT };
const LIMITS = { ...SHARES, exposures: { min: 0 } };

// Moving the point in the text keeps 14.25% exactly equal to 0.1425.
const share = (percent) => Number(`${Number(percent).toFixed(10)}e-2`);
const of = (kind) => parts.filter((part) => part.kind === kind);
const valued = (kind, read = Number) => of(kind).map((part) => [...part.ids, read(part.value)]);

function network() {
  return {
    date: byId("date").value || null,
    preset: byId("preset").value,
    model: byId("model").value,
    recovery: byId("recovery").disabled ? 0 : share(byId("recovery").value),
    run: byId("run").disabled ? null : share(byId("run").value), // a column gives it
    flight: byId("flight").disabled ? null : Number(byId("flight").value),
    capital: valued("capital"),
    exposures: valued("exposures"),
  };
}

const now = new Panel(byId("now"), "This scenario", "Pin it", () => {
  pinned.show(now);
  now.drawCharts();
});
const pinned = new Panel(byId("pinned"), "Pinned", "Unpin", () => {
  pinned.root.hidden = true;
  now.drawCharts();
  now.at(".pin").focus();
});

function fail(error) {
  Object.assign(byId("problem"), { textContent: error ?? "", hidden: !error });
  if (error) now.root.hidden = true; // so that no old figure passes for a new one
}

async function solve() {
  latest.scenario?.abort();
  const hasShock = network().run !== 0 || parts.some((part) => !CHANGES_THE_NETWORK.includes(part.kind));
  byId("hint").hidden = byId("standing").hidden = hasShock; // a scenario has its own alerts
  const bad = all(document, "#settings input, #parts input").find((input) => !input.checkValidity());
  if (bad) return fail(`${bad.labels[0].firstChild.textContent.trim()}: ${bad.validationMessage}`);
  if (!hasShock) {
    now.root.hidden = true;
    fail(null);
    const { alerts = [] } = await ask("before_any_shock", network(), [byId("standing")]);
    return byId("standing").replaceChildren(...alerts.map(alertOf));
  }
  const shocks = { defaults: of("defaults").map((part) => part.ids[0]), losses: valued("losses") };
  const shares = Object.fromEntries(Object.keys(SHARES).map((kind) => [kind, valued(kind, share)]));
  const question = { ...network(), ...shocks, ...shares, scenario: of("scenario")[0]?.ids[0] ?? null };
  const settings = [`Model ${question.model}`, `preset ${question.preset}`, `recovery ${+(100 * question.recovery).toFixed(10)}%`];
  settings.push(question.run && `run ${byId("run").value}%`, question.flight && `flight ${question.flight}`, question.date);
  const about = [settings.filter(Boolean).join(", "), ...parts.map((part) => `${part.words} ${part.value ?? ""}`.trim())];
  const reply = await ask("scenario", question, [now.root]);
  fail(reply.error);
  if (!reply.error) now.show({ question, about: `${about.join(". ")}.`, reply });
}

function changed(kind) {
  solve();
  if (current && (!kind || CHANGES_THE_NETWORK.includes(kind))) fillProfile();
}

// A part that is there already takes the new value, and one scenario of the table replaces another.
function add(kind, ids, words, value) {
  const key = JSON.stringify([kind, kind === "scenario" || ids]);
  parts = [...parts.filter((part) => part.key !== key), { key, kind, ids, words, value }];
  listParts();
  changed(kind);
}

function listParts() {
  const item = (part) => {
    const limits = LIMITS[part.kind];
    const input = make("input", { type: "number", step: "any", required: true, value: part.value ?? "", ...limits });
    input.oninput = () => ((part.value = input.value), changed(part.kind));
    const remove = make("button", { ariaLabel: `Remove: ${part.words}` }, "Remove");
    remove.onclick = () => {
      parts = parts.filter((other) => other !== part);
      listParts();
      byId("group").querySelector("select").focus();
      changed(part.kind);
    };
    return make("li", {}, part.value === undefined ? part.words : make("label", {}, `${part.words} `, input), remove);
  };
  byId("parts").replaceChildren(...parts.map(item));
}

async function search() {
  const { rows = [], note, error } = await ask("search", { date: network().date, text: byId("search").value }, []);
  const item = (row) => {
    const button = link(row);
    button.append(" ", make("small", {}, row.id === row.label ? row.layer : `${row.layer}, ${row.id}`));
    return make("li", {}, button);
  };
  byId("found").hidden = false;
  byId("found").querySelector("ul").replaceChildren(...rows.map(item));
  byId("found").querySelector("p").textContent = error ?? note;
}

function openProfile(id) {
  current = { id, label: id };
  latest.search?.abort();
  byId("found").hidden = true;
  byId("profile").hidden = false;
  all(byId("profile"), "table, ol, dl, .to, .small, #rank p").forEach((element) => element.replaceChildren());
  Object.assign(byId("agent").querySelector("h2"), { textContent: id }).focus();
  fillProfile();
}

function list(root, { rows = [], note, error }, headings, last) {
  const heading = (text, at) => make("th", { scope: "col", className: at ? "n" : "" }, text);
  const figures = (row) => [row.amount, row.share, last?.(row)].filter(Boolean).map((cell) => make("td", { className: "n" }, cell));
  const lines = rows.map((row) => make("tr", {}, make("td", {}, link(row)), ...figures(row)));
  root.querySelector("table").replaceChildren(...(rows.length ? [make("tr", {}, ...headings.map(heading)), ...lines] : []));
  root.querySelector("p").textContent = error ?? note;
}

async function fillVictims(target = "") {
  const root = byId("victims");
  const reply = await ask("victims", { ...network(), id: current.id, target }, [root]);
  const chainsTo = (row) => make("button", { onclick: () => fillVictims(row.id), ariaLabel: `Chains to ${row.label}` }, "Chains");
  if (!target || reply.error) list(root, reply, ["Name", "Loss", "Of buffer", ""], chainsTo);
  const steps = ([channel, label]) => [make("span", { className: "small" }, ` → ${channel} → `), label];
  const chain = ([part, source, rest]) => make("li", {}, make("strong", {}, `${part} `), source, ...rest.flatMap(steps));
  root.querySelector(".to").textContent = reply.to ?? "";
  root.querySelector("ol").replaceChildren(...(reply.chains ?? []).map(chain));
}

async function fillProfile() {
  const self = current;
  const question = { ...network(), id: self.id };
  ["rank", "victims", "threats"].forEach((route) => latest[route]?.abort());
  const reply = await ask("agent", question, [byId("profile")]);
  const root = byId("agent");
  root.querySelector("h2").textContent = self.label = reply.label ?? self.id;
  root.querySelector("dl").replaceChildren(...(reply.facts ?? []).map(([name, fact]) => make("div", {}, make("dt", {}, name), make("dd", {}, fact))));
  root.querySelector("p").textContent = reply.error ?? "";
  all(byId("profile"), ":scope > :not(#agent)").forEach((section) => (section.hidden = Boolean(reply.error)));
  if (reply.error) return;
  byId("stop").hidden = !reply.can_stop;
  for (const side of ["debtors", "creditors"]) {
    const change = (row) => {
      const [creditor, debtor] = side === "debtors" ? [self, row] : [row, self];
      const onclick = () => {
        add("exposures", [creditor.id, debtor.id], `The claim of ${creditor.label} on ${debtor.label} is`, row.exact);
        all(byId("parts"), "input").at(-1).select();
      };
      return make("button", { onclick, ariaLabel: `Change the exposure with ${row.label}` }, "Change");
    };
    list(byId(side), reply[side], ["Name", "Amount", ""], change);
  }
  all(byId("profile"), "#rank p, #victims .small, #threats .small").forEach((line) => (line.textContent ||= "Working it out…"));
  ask("rank", question, [byId("rank")]).then(({ note, error }) => (byId("rank").firstChild.textContent = error ?? note));
  ask("threats", question, [byId("threats")]).then((found) => list(byId("threats"), found, ["Name", "Loss", "Of buffer"]));
  fillVictims();
}

function onSubmit(id, act) {
  byId(id).onsubmit = (event) => {
    event.preventDefault();
    act(byId(id).querySelector("[type=number]")?.value, byId(id).querySelector("select")?.selectedOptions[0]);
  };
}

onSubmit("settings", () => {});
onSubmit("group", (value, group) => {
  const [measure] = byId("measure").selectedOptions;
  add(measure.value, [group.value], `${group.text}, ${measure.text}:`, value);
});
byId("measure").oninput = ({ target }) => Object.assign(byId("group").querySelector("[type=number]"), LIMITS[target.value]);
onSubmit("table", (_, chosen) => add("scenario", [chosen.value], `The scenario ${chosen.text}`));
onSubmit("loss", (value) => add("losses", [current.id], `${current.label} loses`, value));
onSubmit("capital", (value) => add("capital", [current.id], `${current.label} has more capital by`, value));
onSubmit("claim", (value) => {
  const debtor = byId("claim").querySelector(".debtor").value.trim();
  add("exposures", [current.id, debtor], `The claim of ${current.label} on ${debtor} is`, value);
});
byId("default").onclick = () => add("defaults", [current.id], `${current.label} defaults`);
byId("stop").onclick = () => add("firm_stops", [current.id], `${current.label}, % of capacity that stops:`, "100");

function fitRecovery() {
  byId("recovery").disabled = byId("model").value === "clearing"; // where payments follow from the balance sheets
}
byId("settings").oninput = (event) => {
  fitRecovery();
  if (event.target.id === "preset") byId("recovery").value = event.target.selectedOptions[0].dataset.recovery;
  if (event.target.id === "date" && !byId("found").hidden) search();
  changed();
};
let searching = search();
byId("search").oninput = () => (searching = search());
byId("lookup").onkeydown = (event) => {
  const stops = [byId("search"), ...all(byId("found"), "button")];
  const at = stops.indexOf(event.target);
  const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
  if (event.key === "Enter" && at === 0) searching.then(() => byId("found").querySelector("button")?.click());
  if (step && at >= 0) {
    event.preventDefault();
    stops[at + step]?.focus();
  }
};
onResize(() => [now, pinned].forEach((panel) => panel.drawCharts()));
fitRecovery();
solve();
