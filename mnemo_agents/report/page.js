// Filters the timelines and opens a verdict. A row's `line` and `card` are markup in which the
// text is escaped already. Everything else goes in as text.
"use strict";

const PAGE = 300;
const byId = (id) => document.getElementById(id);
const rows = JSON.parse(byId("verdicts").textContent).sort((a, b) => a.order - b.order);
const known = new Map(rows.map((row) => [row.id, row]));
const conversations = grouped();
const total = Number(byId("total").value);
// A filter that finds nothing must not pass for proof that the log has nothing.
const among =
  rows.length < total
    ? ` among the ${rows.length.toLocaleString()} in this report, of ${total.toLocaleString()} in the log`
    : "";
let only = null;
let most = PAGE;
let chosen = null;

// What happens outside a thread belongs to its tenant's conversation, if there is just one.
function grouped() {
  const threads = new Map();
  for (const { tenant, thread } of rows) {
    if (thread !== null) threads.set(tenant, (threads.get(tenant) ?? new Set()).add(thread));
  }
  const found = new Map();
  for (const row of rows) {
    const own = [...(threads.get(row.tenant)?.size === 1 ? threads.get(row.tenant) : [])];
    const thread = row.thread ?? own[0] ?? null;
    const key = JSON.stringify([row.tenant, thread]);
    const parts = [row.tenant || "the gate", thread ?? "outside any conversation"];
    if (!found.has(key)) found.set(key, { name: [...new Set(parts)].join(" · "), rows: [] });
    row.conversation = found.get(key);
    row.conversation.rows.push(row);
  }
  return [...found.values()];
}

function textOf(row) {
  const characters = { amp: "&", lt: "<", gt: ">", quot: '"', "#x27": "'" };
  return (row.text ??= `${row.line} ${row.card}`
    .replace(/<[^>]*>/g, " ")
    .replace(/&(amp|lt|gt|quot|#x27);/g, (_, name) => characters[name])
    .toLowerCase());
}

function wanted() {
  const words = byId("search").value.toLowerCase().split(/\s+/).filter(Boolean);
  const [outcome, tool, rule] = ["outcome", "tool", "rule"].map((id) => byId(id).value);
  const routine = byId("routine").checked;
  return (row) =>
    (routine || !row.routine) &&
    (!outcome || row.outcome === outcome) &&
    (!tool || row.tool === tool) &&
    (!rule || row.rules.includes(rule)) &&
    words.every((word) => textOf(row).includes(word));
}

function element(name, properties, ...children) {
  const made = Object.assign(document.createElement(name), properties);
  made.append(...children);
  return made;
}

function heading(conversation, matching) {
  const all = conversation.rows.filter((row) => !row.routine).length;
  const since = element("span", { className: "quiet" }, `from ${conversation.rows[0].time}`);
  const made = element("h4", {}, conversation.name, " ", since);
  if (matching < all) {
    const button = element("button", { type: "button" }, `Show all ${all.toLocaleString()}`);
    button.onclick = () => showOnly(conversation);
    made.append(button);
  }
  return made;
}

function lineOf(row) {
  const made = element("a", { className: "line", href: `#${row.id}`, innerHTML: row.line });
  made.classList.toggle("chosen", row === chosen);
  return made;
}

function draw() {
  const passes = wanted();
  const parts = [];
  let count = 0;
  for (const conversation of only ? [only] : conversations) {
    const matching = conversation.rows.filter(passes);
    const shown = matching.slice(0, Math.max(0, most - count));
    count += matching.length;
    if (shown.length) {
      const lines = shown.map(lineOf);
      parts.push(element("article", {}, heading(conversation, matching.length), ...lines));
    }
  }
  if (!count) parts.push(element("p", { className: "quiet" }, `No verdict matches${among}.`));
  byId("timelines").replaceChildren(...parts);
  byId("more").hidden = count <= most;
  const first = count > most ? `The first ${most.toLocaleString()} of ` : "";
  const where = only ? " in one conversation" : "";
  byId("count").value = `${first}${count.toLocaleString()} verdict${count === 1 ? "" : "s"}${where}${among}`;
}

function refilter() {
  most = PAGE;
  draw();
  if (byId("explorer").getBoundingClientRect().top < 0) byId("explorer").scrollIntoView();
}

function clear() {
  for (const id of ["search", "outcome", "tool", "rule"]) byId(id).value = "";
  byId("routine").checked = false;
  only = null;
}

function showOnly(conversation) {
  clear();
  only = conversation;
  refilter();
}

function openVerdict() {
  chosen = known.get(location.hash.slice(1)) ?? null;
  if (chosen === null) return;
  byId("detail").innerHTML = chosen.card;
  byId("detail").scrollTop = 0;
  for (const line of document.querySelectorAll("a.line")) {
    line.classList.toggle("chosen", line.hash === location.hash);
  }
}

function offer(id, values) {
  for (const value of [...new Set(values)].sort()) byId(id).add(new Option(value, value));
}

// A rule, a tool or an effect in the tables above leads to its verdicts.
function link(kind, isKnown, follow) {
  for (const span of document.querySelectorAll(`[data-${kind}]`)) {
    const value = span.dataset[kind];
    if (!isKnown(value)) continue;
    const button = element("button", { type: "button", className: "link" }, span.textContent);
    button.onclick = () => {
      follow(value);
      byId("explorer").scrollIntoView();
    };
    span.replaceWith(button);
  }
}

offer("outcome", ["admitted", "escalated", "rejected"]);
offer("tool", rows.map((row) => row.tool));
offer("rule", rows.flatMap((row) => row.rules));
for (const kind of ["tool", "rule"]) {
  const offered = new Set([...byId(kind).options].map((option) => option.value));
  link(kind, (value) => offered.has(value), (value) => {
    clear();
    byId(kind).value = value;
    refilter();
  });
}
link("verdict", (id) => known.has(id), (id) => {
  showOnly(known.get(id).conversation);
  location.hash = id;
});

byId("filter").oninput = refilter;
byId("filter").onsubmit = (event) => event.preventDefault();
byId("filter").onreset = (event) => {
  event.preventDefault();
  showOnly(null);
};
byId("more").onclick = () => {
  most += PAGE;
  draw();
};
window.onhashchange = openVerdict;
draw();
openVerdict();
if (chosen) byId("explorer").scrollIntoView();
