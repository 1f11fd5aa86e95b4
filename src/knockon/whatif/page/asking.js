const byId = (id) => document.getElementById(id);
const token = new URLSearchParams(location.search).get("token");
const asker = String(Math.random()).slice(2);
const NEVER = new Promise(() => {});
const latest = {};
let waiting = 0;

// The reply, or an object with only an error. If a newer request takes this one's place, nothing ever follows.
async function ask(route, question, busy, channel = "") {
  const key = route + channel;
  latest[key]?.abort();
  const mine = (latest[key] = new AbortController());
  busy.forEach((element) => element.setAttribute("aria-busy", "true"));
  working(1);
  let reply;
  try {
    const body = JSON.stringify({ ...question, asker: asker + channel });
    const response = await fetch(route, { method: "POST", headers: { "X-Token": token }, body, signal: mine.signal });
    reply = route === "tables" && response.ok ? { file: await response.blob() } : await response.json();
  } catch {
    reply = { error: "Knockon does not answer. Start knockon explore again, and open the address that it prints." };
  }
  setTimeout(() => working(-1)); // once the caller has shown it
  if (mine.signal.aborted) return NEVER;
  busy.forEach((element) => element.setAttribute("aria-busy", "false"));
  return reply;
}

function working(more) {
  waiting += more;
  document.body.dataset.ready = String(waiting === 0);
}
