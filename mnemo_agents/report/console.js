"use strict";
// The token stays in this tab and travels in a header, so no other site can make a browser send it.
const form = document.querySelector("form");
const told = document.getElementById("told");
const list = document.getElementById("waiting");
let shown = null;
let movedAt = 0;

function send(path, body) {
  const token = sessionStorage.getItem("token");
  const headers = { "Content-Type": "application/json" };
  if (token) headers.Authorization = `Bearer ${token}`;
  return fetch(path, body ? { method: "POST", headers, body: JSON.stringify(body) } : { headers });
}

async function refresh() {
  try {
    const answer = await send("waiting");
    const text = await answer.text();
    form.hidden = ![401, 403].includes(answer.status);
    if (!answer.ok) throw new Error(JSON.parse(text).detail);
    if (shown === null) told.textContent = "";
    if (text !== shown) show((shown = text));
  } catch (error) {
    told.textContent = error.message;
    shown = null;
    list.replaceChildren();
  }
}

function show(html) {
  const typed = [...list.querySelectorAll(".waits input")].map((input) => ({
    id: input.closest(".waits").id,
    value: input.value,
    focused: input === document.activeElement,
  }));
  if (list.querySelector(".waits")) movedAt = Date.now();
  list.innerHTML = html; // The service has escaped all text in it.
  for (const { id, value, focused } of typed) {
    const input = document.getElementById(id)?.querySelector("input");
    if (input) input.value = value;
    if (input && focused) input.focus();
  }
  // Another card may have slid under the pointer, so a click that is on its way must miss.
  const buttons = [...list.querySelectorAll("button")];
  for (const button of buttons) button.disabled = Date.now() - movedAt < 100;
  setTimeout(() => buttons.forEach((button) => (button.disabled = false)), 700);
}

list.addEventListener("click", async ({ target }) => {
  const { path, ending } = target.dataset;
  if (!path) return;
  const card = target.closest(".waits");
  const message = card.querySelector("input")?.value || undefined;
  target.disabled = true;
  try {
    const answer = await send(path, { ending, message });
    told.textContent = answer.ok ? `Recorded for ${card.id}.` : (await answer.json()).detail;
  } catch (error) {
    told.textContent = `${error.message}. It may not have been recorded.`;
  }
  target.disabled = false;
  refresh();
});

form.addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", form.token.value.trim());
  form.reset();
  refresh();
});

refresh();
setInterval(refresh, 2000);
