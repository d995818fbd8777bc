// The operator's inbox. A refresh never moves, removes or redraws what is on the screen: it marks
// rows where they stand and adds new ones at the end. Only the operator's own actions redraw.
//
// The token stays in this tab and travels in a header, so no other site can make a browser send it.
"use strict";

const REFRESH_MS = 2000;
const SEARCH_REFRESH_MS = 10000;
const READ_TIMEOUT_MS = 10000;
const WRITE_TIMEOUT_MS = 15000;
// A refresh that has not been answered in this time marks the list as stale.
const STALE_MS = 4000;
const MOST_ROWS = 100;
const MOST_NOTE = 4000;
const INVALID_TOKEN = "That token is not valid.";
// The name in the log where the service has no tokens.
const LOCAL_NAME = "local operator";
const CHOICES = {
  approve: { did: "approved", noun: "approval", word: "approved" },
  reject: { did: "rejected", noun: "rejection", word: "rejected" },
  done: { did: "settled as done", noun: "answer", word: "done" },
  failed: { did: "settled as failed", noun: "answer", word: "failed" },
  retry: { did: "asked to retry", noun: "retry", word: "retry" },
};

const byId = (id) => document.getElementById(id);

let user = null;
let halts = [];
// The gate's clock less the browser's, so that ages are right on a machine whose clock is not.
let clockOffset = 0;
let refreshedAt = 0;
let refreshTimer = null;
let searchTimer = null;
// The list on the screen. An answer that was asked for under another list is ignored.
let list = newList("approvals", "", [""]);
// The item beside it: its `id`, and its `item` once that has loaded.
let opened = null;
// By an item's id: the last notice on it, the decision being sent, and one that got no answer.
const notices = new Map();
const sending = new Set();
const unconfirmed = new Map();

function newList(view, search, cursors) {
  return { view, search, cursors, next: null, rows: new Map() };
}

function element(name, properties, ...children) {
  const made = Object.assign(document.createElement(name), properties);
  made.append(...children);
  return made;
}

// Writing the same text again would clear a selection, and make a screen reader repeat it.
function setText(target, text) {
  if (target.textContent !== text) target.textContent = text;
}

// Requests

// Gives `{ok, status, body, headers}`. The status is 0 if no usable answer came.
async function send(path, body) {
  const token = sessionStorage.getItem("token");
  if (token && !/^[!-~]+$/.test(token)) return { ok: false, status: 401, body: {} };
  const headers = { "Content-Type": "application/json" };
  if (token) headers.Authorization = `Bearer ${token}`;
  const options = { headers, signal: AbortSignal.timeout(body ? WRITE_TIMEOUT_MS : READ_TIMEOUT_MS) };
  if (body) Object.assign(options, { method: "POST", body: JSON.stringify(body) });
  try {
    const answer = await fetch(path, options);
    return { ok: answer.ok, status: answer.status, body: await answer.json(), headers: answer.headers };
  } catch {
    return { ok: false, status: 0, body: {} };
  }
}

const isUnanswered = (answer) => answer.status === 0 || answer.status >= 500;
const fetchItem = (id) => send(`waiting/${encodeURIComponent(id)}`);
const myName = () => user.name ?? LOCAL_NAME;

// Ages

function span(milliseconds) {
  const minutes = Math.floor(milliseconds / 60000);
  if (minutes < 1) return "under a minute";
  if (minutes < 60) return `${minutes} min`;
  if (minutes < 6 * 60) return `${Math.floor(minutes / 60)} h ${minutes % 60} min`;
  if (minutes < 48 * 60) return `${Math.floor(minutes / 60)} h`;
  return `${Math.floor(minutes / (24 * 60))} days`;
}

function age(time) {
  const past = Date.now() + clockOffset - Date.parse(time);
  if (past < -5000) return `in ${span(-past)}`;
  return past < 60000 ? "just now" : `${span(past)} ago`;
}

function showAges() {
  for (const time of document.querySelectorAll("time[datetime]")) setText(time, age(time.dateTime));
}

// Signing in and out

function askForToken(answer) {
  let problem = answer.status === 403 ? answer.body.detail : "";
  if (answer.status === 401 && sessionStorage.getItem("token")) problem = INVALID_TOKEN;
  sessionStorage.removeItem("token");
  list = newList(list.view, list.search, list.cursors);
  byId("halts").close();
  byId("starting").hidden = byId("inbox").hidden = true;
  byId("sign-in").hidden = false;
  setText(byId("token-problem"), problem);
  byId("token").focus();
}

function showUser(signedIn) {
  // What one person has typed or been told is not for the next.
  const identity = JSON.stringify([signedIn.name, signedIn.tenant]);
  if ((sessionStorage.getItem("user") ?? identity) !== identity) {
    forgetAllBut(sessionStorage.getItem("token"));
    return;
  }
  sessionStorage.setItem("user", identity);
  user = signedIn;
  byId("starting").hidden = byId("sign-in").hidden = true;
  byId("inbox").hidden = false;
  byId("sign-out").hidden = user.name === null;
  byId("halt-open").hidden = !user.rights.includes("halt");
  setText(byId("user"), user.name === null ? "No tokens: every tenant" : `${user.name} · ${user.tenant}`);
}

function forgetAllBut(token) {
  sessionStorage.clear();
  unconfirmed.clear();
  if (token) sessionStorage.setItem("token", token);
  location.reload();
}

byId("sign-in").onsubmit = (event) => {
  event.preventDefault();
  const token = byId("token").value.trim();
  setText(byId("token-problem"), token ? "" : "Paste your token.");
  if (!token) return;
  sessionStorage.setItem("token", token);
  byId("token").value = "";
  showList(list.view, list.search, [""]);
};

byId("sign-out").onclick = () => {
  const hasNotes = Object.keys(sessionStorage).some((key) => key.startsWith("note:"));
  const mayLose = hasNotes || unconfirmed.size > 0 || sending.size > 0;
  if (mayLose && !confirm("You have a note or a decision that is not recorded. Sign out anyway?")) return;
  sending.clear();
  forgetAllBut(null);
};

// The list

function showList(view, search, cursors) {
  list = newList(view, search, cursors);
  for (const tab of document.querySelectorAll("nav button")) {
    tab.setAttribute("aria-current", tab.dataset.view === view);
  }
  byId("rows").replaceChildren(element("p", { className: "quiet" }, "Loading…"));
  return refresh();
}

async function refresh() {
  clearTimeout(refreshTimer);
  const asked = list;
  const askedAt = performance.now();
  const query = new URLSearchParams({ view: asked.view, search: asked.search, after: asked.cursors.at(-1) });
  const overdue = setTimeout(() => asked === list && markStale("The service is not answering."), STALE_MS);
  const answer = await send(`waiting?${query}`);
  clearTimeout(overdue);
  if (asked !== list) return;
  if (answer.status === 401 || answer.status === 403) {
    askForToken(answer);
    return;
  }
  clearTimeout(refreshTimer);
  refreshTimer = setTimeout(refresh, asked.search ? SEARCH_REFRESH_MS : REFRESH_MS);
  if (!answer.ok) {
    markStale(answer.status === 503 ? "The store is down." : "The service cannot be reached.");
    return;
  }
  refreshedAt = Date.now();
  clockOffset = Date.parse(answer.body.now) - refreshedAt;
  byId("inbox").classList.remove("stale");
  setText(byId("freshness"), "Live");
  showUser(answer.body.user);
  showHalts(answer.body.halts);
  if (answer.body.rows) mergeRows(answer.body, askedAt);
  else byId("rows").replaceChildren(element("p", { className: "quiet" }, "This token may halt, and not approve."));
  showAges();
}

function markStale(cause) {
  if (byId("inbox").hidden) {
    setText(byId(byId("sign-in").hidden ? "starting" : "token-problem"), `${cause} Trying again…`);
    return;
  }
  byId("inbox").classList.add("stale");
  setText(byId("freshness"), `Stale since ${new Date(refreshedAt).toLocaleTimeString()}. ${cause}`);
}

function mergeRows({ rows, next, counts }, askedAt) {
  for (const [view, count] of Object.entries(counts)) setText(byId(`count-${view}`), count);
  document.title = `Inbox (${counts.approvals} to approve, ${counts.doubts} in doubt)`;

  // The history has its latest at the top, where a new row would push the others down.
  const mayAdd = list.view !== "history" || list.rows.size === 0;
  let withheld = 0;
  for (const row of rows) {
    const shown = list.rows.get(row.id);
    if (shown) {
      // A slow answer may be older than what a decision has drawn since.
      const hasChanged = row.erased !== shown.row.erased || row.waits !== shown.row.waits;
      if (hasChanged && askedAt > shown.drawnAt) drawRow(row);
    } else if (mayAdd && list.rows.size < MOST_ROWS) {
      addRow(row);
    } else {
      withheld += 1;
    }
  }
  if (list.rows.size === 0) byId("rows").replaceChildren(element("p", { className: "quiet" }, emptyText(next)));
  // While rows are withheld, the next page starts after those on the screen.
  if (!withheld) list.next = next;
  showPlace(withheld);

  const listed = new Set(rows.map((row) => row.id));
  const missing = new Set(unconfirmed.keys());
  for (const { row } of list.rows.values()) if (row.waits) missing.add(row.id);
  if (opened?.item?.waits) missing.add(opened.id);
  for (const id of missing) if (!listed.has(id)) checkOn(id);
}

function emptyText(next) {
  if (next) return "Nothing matches so far. The next page searches further.";
  if (list.search) return "Nothing matches.";
  if (list.cursors.length > 1) return "Nothing is left on this page.";
  return list.view === "history" ? "Nothing has been decided yet." : "Nothing waits.";
}

function showPlace(withheld) {
  const ended = [...list.rows.values()].filter(({ row }) => !row.waits).length;
  let label = "Update list";
  if (withheld) label = `Show ${withheld} new`;
  else if (ended && list.view !== "history") label = `Clear ${ended} finished`;
  setText(byId("tidy"), label);
  byId("tidy").classList.toggle("due", label !== "Update list");
  setText(byId("place"), `Page ${list.cursors.length}`);
  byId("previous").disabled = list.cursors.length === 1;
  byId("next").disabled = list.next === null;
}

function addRow(row) {
  if (list.rows.size === 0) byId("rows").replaceChildren();
  const button = element("button", { type: "button", className: "row", onclick: () => openItem(row.id) });
  button.dataset.id = row.id;
  list.rows.set(row.id, { row, button });
  byId("rows").append(button);
  drawRow(row);
  markOpenRow();
}

function drawRow(row) {
  const shown = list.rows.get(row.id);
  if (!shown) return;
  shown.row = row;
  shown.drawnAt = performance.now();
  const badges = [];
  if (unconfirmed.has(row.id)) badges.push(element("b", { className: "badge escalated" }, "Not recorded?"));
  if (row.state) badges.push(element("b", { className: `badge ${row.look}` }, row.state));
  if (row.erased && row.state !== "Erased") badges.push(element("b", { className: "badge" }, "erased"));
  shown.button.classList.toggle("ended", !row.waits && list.view !== "history");
  shown.button.replaceChildren(
    element("span", {}, element("b", {}, row.title), row.who ? ` · ${row.who}` : ""),
    element("time", { className: "quiet", dateTime: row.time, title: row.time }, age(row.time)),
    element("span", {}, row.gist),
    element("span", { className: "quiet" }, ...badges, row.why),
  );
}

// One row at a time takes the Tab key, so that the item is one stop away from the list.
function markOpenRow() {
  const stop = list.rows.has(opened?.id) ? opened.id : list.rows.keys().next().value;
  for (const [id, { button }] of list.rows) {
    button.setAttribute("aria-current", id === opened?.id);
    button.tabIndex = id === stop ? 0 : -1;
  }
}

for (const tab of document.querySelectorAll("nav button")) {
  tab.onclick = () => showList(tab.dataset.view, list.search, [""]);
}
byId("search").oninput = () => {
  clearTimeout(searchTimer);
  searchTimer = setTimeout(() => showList(list.view, byId("search").value.trim(), [""]), 250);
};
byId("next").onclick = () => list.next && showList(list.view, list.search, [...list.cursors, list.next]);
byId("previous").onclick = () => {
  if (list.cursors.length > 1) showList(list.view, list.search, list.cursors.slice(0, -1));
};
byId("tidy").onclick = () => showList(list.view, list.search, list.cursors);

// The item

const nameOf = (item) => `${item.title}${item.gist ? ` (${item.gist})` : ""}${item.who ? ` for ${item.who}` : ""}`;
const noteOn = (id) => sessionStorage.getItem(`note:${id}`) ?? "";

async function openItem(id) {
  const mine = (opened = { id, item: null });
  markOpenRow();
  byId("inbox").classList.add("reading");
  byId("hint").hidden = true;
  byId("item").hidden = false;
  // The last item's buttons go at once, so that none is pressed for the wrong one.
  byId("decide").hidden = true;
  setText(byId("title"), list.rows.get(id)?.row.title ?? "");
  byId("content").replaceChildren(element("p", { className: "quiet" }, "Loading…"));
  if (getComputedStyle(byId("side")).visibility === "hidden") byId("title").focus();

  const answer = await fetchItem(id);
  if (opened !== mine) return;
  // With no connection, a decision that got no answer can still be read and sent again.
  const item = answer.ok ? answer.body : unconfirmed.get(id)?.item;
  if (!item) {
    const problem = answer.body.detail ?? "The service cannot be reached.";
    const again = element("button", { type: "button", onclick: () => openItem(id) }, "Try again");
    byId("content").replaceChildren(element("p", { className: "note" }, `This cannot be shown. ${problem}`), again);
    return;
  }
  mine.item = item;
  drawContent(item);
  byId("content").scrollTop = 0;
  byId("note").value = noteOn(id);
  setText(
    byId("note-label"),
    item.kind === "doubt" ? "Result: what you found, for the model" : "Note for the log, and for the model if you reject",
  );
  for (const group of document.querySelectorAll(".choices")) group.hidden = group.dataset.kind !== item.kind;
  byId("controls").hidden = !item.waits && !noteOn(id);
  if ((item.waits || item.erased) && !unconfirmed.has(id) && !sending.has(id)) notices.delete(id);
  if (unconfirmed.get(id)?.isRefused) unconfirmed.delete(id);
  if (answer.ok) learn(item);
  drawRow(item);
  showNotice();
  byId("decide").hidden = false;
}

function drawContent(item) {
  setText(byId("title"), item.who ? `${item.title} · ${item.who}` : item.title);
  byId("content").innerHTML = item.html; // The service has escaped all text in it.
  showAges();
}

function tell(id, look, text) {
  notices.set(id, { look, text });
  showNotice();
}

function showNotice() {
  const notice = notices.get(opened?.id);
  byId("notice").className = notice?.look ?? "";
  setText(byId("notice"), notice?.text ?? "");
  // A button that is really disabled would lose the focus, and swallow a click in silence.
  const isOff = !opened?.item?.waits || sending.has(opened.id);
  for (const button of document.querySelectorAll("[data-choice]")) button.setAttribute("aria-disabled", isOff);
  byId("note").readOnly = sending.has(opened?.id) || (isOff && !noteOn(opened?.id));
  byId("unconfirmed").hidden = unconfirmed.size === 0;
  setText(byId("unconfirmed"), `${unconfirmed.size} decision${unconfirmed.size === 1 ? "" : "s"} to check`);
}

// Find out what has become of an item that has left its list.
async function checkOn(id) {
  const answer = await fetchItem(id);
  if (sending.has(id)) return;
  if (answer.ok) learn(answer.body);
  const last = list.rows.get(id)?.row ?? (opened?.id === id ? opened.item : null);
  if (answer.status === 404 && last) learn({ ...last, waits: false, state: "Removed from the log" });
}

// Show how an item stands: in its row, and in a notice if it ended while it was open or being sent.
function learn(item) {
  if (item.waits) return;
  const attempt = unconfirmed.get(item.id);
  const isOpen = opened?.id === item.id && opened.item !== null;
  if (attempt && item.by === myName() && item.look === CHOICES[attempt.choice].word) {
    if ((item.message ?? "") === attempt.note) {
      recorded(item, attempt.choice);
    } else {
      tell(item.id, "escalated", overtaken(item, attempt.choice));
    }
  } else if (attempt || (isOpen && opened.item.waits) || (isOpen && noteOn(item.id))) {
    tell(item.id, "escalated", overtaken(item, attempt?.choice));
  }
  if (isOpen) {
    // A warning is put away only once it has been on the screen.
    unconfirmed.delete(item.id);
    if (item.erased && !opened.item.erased) drawContent(item);
    opened.item = item;
  }
  drawRow(item);
  showNotice();
}

function overtaken(item, choice) {
  const parts = [`${item.state}${item.by ? " first" : ""}: ${nameOf(item)}.`];
  if (item.message) parts.push(`Their note: “${item.message}”`);
  if (choice) parts.push(`Your ${CHOICES[choice].noun} was not recorded.`);
  if (noteOn(item.id)) parts.push("Your note was not used.");
  return parts.join(" ");
}

function recorded(item, choice) {
  unconfirmed.delete(item.id);
  sessionStorage.removeItem(`note:${item.id}`);
  tell(item.id, "state", `You ${CHOICES[choice].did} ${nameOf(item)}.`);
}

// Why a click cannot be sent, if it cannot.
function objection(item, choice, note) {
  if (!item.waits && item.by === myName()) return `${item.state} already: ${nameOf(item)}.`;
  if (!item.waits) return overtaken(item, choice);
  if (note.length > MOST_NOTE) return `Nothing was sent. Shorten the note to ${MOST_NOTE} characters.`;
  if (choice === "retry" && note) return "Nothing was sent. A retry takes no result, so empty the field first.";
  return null;
}

async function decide(choice) {
  const { id, item } = opened;
  if (sending.has(id)) return;
  const note = noteOn(id).trim();
  const problem = objection(item, choice, note);
  if (problem) {
    tell(id, "escalated", problem);
    return;
  }

  sending.add(id);
  tell(id, "", `Sending your ${CHOICES[choice].noun} of ${nameOf(item)}…`);
  const by = myName();
  const text = note || undefined;
  const answer =
    item.kind === "doubt"
      ? await send(`effects/${id}/settle`, { by, ending: choice, result: text, attempts: item.attempts })
      : await send(`approvals/${id}/${choice}`, { by, message: text });

  if (answer.ok && answer.headers.get("Mnemo-Decision") !== "earlier") {
    const { word, did } = CHOICES[choice];
    const state = `${did[0].toUpperCase()}${did.slice(1)} by ${by}`;
    const ended = { ...item, waits: false, by, look: word, state, why: note };
    sending.delete(id);
    if (opened?.id === id && opened.item) opened.item = ended;
    recorded(item, choice);
    drawRow(ended);
    refresh();
    return;
  }

  const now = isUnanswered(answer) ? answer : await fetchItem(id);
  sending.delete(id);
  unconfirmed.set(id, { item, choice, note });
  const what = `Your ${CHOICES[choice].noun} of ${nameOf(item)}`;
  if (now.ok && !now.body.waits) {
    learn(now.body);
  } else if (isUnanswered(answer)) {
    tell(id, "rejected", `${what} got no answer, and may not have been recorded. It is safe to send it again.`);
  } else {
    if (opened?.id === id) unconfirmed.delete(id);
    else unconfirmed.get(id).isRefused = true;
    tell(id, "rejected", `${what} was not recorded. ${answer.body.detail ?? "Someone else was first."}`);
  }
  if (list.rows.has(id)) drawRow(list.rows.get(id).row);
}

// Open the row before or after the open one. Past the last, go on to whatever still waits.
async function step(direction, { onlyWaiting = false } = {}) {
  const ids = [...list.rows.keys()];
  const index = ids.indexOf(opened?.id);
  const ahead = direction > 0 ? ids.slice(index + 1) : ids.slice(0, Math.max(index, 0)).reverse();
  let id = ahead.find((one) => !onlyWaiting || list.rows.get(one).row.waits);
  if (id === undefined && onlyWaiting) {
    await showList(list.view, list.search, list.next ? [...list.cursors, list.next] : [""]);
    id = list.rows.keys().next().value;
    if (id === undefined) backToList();
  }
  if (id === undefined) return;
  list.rows.get(id).button.focus();
  openItem(id);
}

function backToList() {
  byId("inbox").classList.remove("reading");
  (list.rows.get(opened?.id)?.button ?? document.querySelector(".row"))?.focus();
}

for (const button of document.querySelectorAll("[data-choice]")) {
  // The second half of a double tap on a row must not press the button that has appeared there.
  button.onclick = (event) => event.detail < 2 && decide(button.dataset.choice);
}
byId("note").oninput = () => {
  const key = `note:${opened.id}`;
  if (byId("note").value) sessionStorage.setItem(key, byId("note").value);
  else sessionStorage.removeItem(key);
};
byId("back").onclick = backToList;
byId("onward").onclick = () => step(1, { onlyWaiting: list.view !== "history" });
byId("unconfirmed").onclick = () => openItem(unconfirmed.keys().next().value);

// No single key decides anything, since a stray one must not move money.
document.onkeydown = (event) => {
  if (byId("inbox").hidden || byId("halts").open || event.ctrlKey || event.metaKey || event.altKey) return;
  const isTyping = event.target.matches("input, textarea");
  const isInList = event.target.matches(".row, #search");
  if (event.key === "Escape") backToList();
  else if (isInList && event.key === "ArrowDown") step(1);
  else if (isTyping) return;
  else if (event.key === "j") step(1);
  else if (event.key === "k" || (isInList && event.key === "ArrowUp")) step(-1);
  else if (event.key === "/") byId("search").focus();
  else return;
  event.preventDefault();
};

window.onbeforeunload = (event) => {
  if (sending.size || unconfirmed.size) event.preventDefault();
};

// Halts

function reachOf(halt) {
  const tools = halt.tools.length ? halt.tools.join(", ") : "every write";
  return `${tools}, for ${halt.tenant ?? "every tenant"}`;
}

function showHalts(inForce) {
  halts = inForce;
  byId("halted").hidden = halts.length === 0;
  setText(byId("halted"), `Halted: ${halts.map(reachOf).join("; ")}`);
}

// The dialog is drawn when it opens and after its own actions, and never by a refresh.
function drawHalts() {
  const mayHalt = user.rights.includes("halt");
  const parts = halts.map((halt) => {
    const since = element("p", { className: "quiet" }, `By ${halt.by}, ${age(halt.time)}. ${halt.message ?? ""}`);
    const made = element("div", { className: "reason" }, element("b", {}, `Halted: ${reachOf(halt)}`), since);
    if (mayHalt && (user.tenant === null || user.tenant === halt.tenant)) {
      made.append(element("button", { type: "button", onclick: () => lift(halt) }, "Lift"));
    } else if (mayHalt) {
      made.append(element("p", { className: "quiet" }, "It is on every tenant, so this token cannot lift it."));
    }
    return made;
  });
  if (!parts.length) parts.push(element("p", { className: "quiet" }, "No halt is in force."));
  byId("in-force").replaceChildren(...parts);
  byId("halt").hidden = !mayHalt;
  setText(byId("halt-reach"), `New writes of ${user.tenant ?? "every tenant"} are rejected until the halt is lifted.`);
}

async function sendHalt(path, body, success) {
  const notice = byId("halt-notice");
  notice.className = "";
  setText(notice, "Sending…");
  const answer = await send(path, { ...body, by: myName() });
  const inForce = await send("halts");
  if (inForce.ok) showHalts(inForce.body);
  drawHalts();
  notice.className = answer.ok ? "state" : "rejected";
  if (answer.ok) setText(notice, success);
  else if (isUnanswered(answer)) setText(notice, "No answer came, so it may not have been recorded. Send it again.");
  else setText(notice, `It was not recorded. ${answer.body.detail}`);
  if (!answer.ok && !byId("halts").open) byId("halts").showModal();
}

// What a lifting leaves out matches any halt, so the operator is told of all that will go.
function lift(halt) {
  const isLifted = (other) =>
    (halt.tools.length === 0 || String(other.tools) === String(halt.tools)) &&
    (halt.tenant === null || other.tenant === halt.tenant);
  const named = halts.filter(isLifted).map(reachOf).join("; ") || reachOf(halt);
  if (!confirm(`Lift the halt on ${named}?`)) return;
  sendHalt("halts/lift", { tools: halt.tools, tenant: halt.tenant }, `You lifted the halt on ${named}.`);
}

byId("halt").onsubmit = (event) => {
  event.preventDefault();
  const tools = byId("halt-tools").value.split(/[\s,]+/).filter(Boolean);
  const message = byId("halt-message").value.trim() || undefined;
  sendHalt("halts", { tools, message }, `You halted ${reachOf({ tools, tenant: user.tenant })}.`);
};
byId("halt-open").onclick = byId("halted").onclick = () => {
  drawHalts();
  setText(byId("halt-notice"), "");
  byId("halts").showModal();
};
byId("halts-close").onclick = () => byId("halts").close();

showList("approvals", "", [""]);
