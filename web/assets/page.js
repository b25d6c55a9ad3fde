// Keeps the server's HTML fresh, and runs uploads and commands with their progress.
// Views are swapped in place, so that work goes on while the user looks around.
// Text from the node or the user goes only into textContent and value.

const REFRESH_MS = 2000;
const LINGER_MS = 5000; // How long a finished job stays in sight.
const NOTES_SHOWN = 3;

const byId = (id) => document.getElementById(id);
const sources = new WeakMap(); // The HTML that each live part last had.
let visits = 0; // Counts navigations, so that a late answer for an earlier view is dropped.
let running = 0;
let uploads = Promise.resolve();

async function load(url) {
  try {
    const response = await fetch(url, { headers: { "nines-zone": -new Date().getTimezoneOffset() } });
    const page = new DOMParser().parseFromString(await response.text(), "text/html");
    if (response.status === 401) location.reload();
    byId("silence").hidden = page.getElementById("main") !== null;
    return byId("silence").hidden ? page : null;
  } catch {
    byId("silence").hidden = false;
    return null;
  }
}

async function visit(url, remember = true) {
  const nth = ++visits;
  document.body.setAttribute("aria-busy", "true");
  const page = await load(url);
  if (nth !== visits) return;
  document.body.removeAttribute("aria-busy");
  if (!page) return;
  visits++;
  if (remember) history.pushState(null, "", url);
  document.title = page.title;
  for (const id of ["header", "main", "footer"]) byId(id).replaceWith(page.getElementById(id));
  byId("main").focus();
  scrollTo(0, 0);
}

async function refresh() {
  const nth = visits;
  // Search results and a folder's contents do not change, and are dear to ask for.
  const isLive = document.querySelector("main [data-live]:not(#warnings)");
  const page = isLive && (await load(location.href));
  if (!page || nth !== visits) return;
  if (page.getElementById("failure")) return byId("main").replaceWith(page.getElementById("main"));
  for (const part of document.querySelectorAll("[data-live]")) {
    const fresh = page.getElementById(part.id);
    const selection = getSelection();
    const isSelected = !selection.isCollapsed && selection.containsNode(part, true);
    if (!fresh || isSelected || fresh.outerHTML === (sources.get(part) ?? part.outerHTML)) continue;
    const focused = part.contains(document.activeElement) && document.activeElement.href;
    sources.set(part, fresh.outerHTML);
    part.className = fresh.className;
    part.replaceChildren(...fresh.childNodes);
    [...part.querySelectorAll("a")].find((link) => link.href === focused)?.focus({ preventScroll: true });
  }
}

function size(bytes) {
  const power = Math.min(4, Math.floor(Math.log2(bytes || 1) / 10));
  return power ? `${(bytes / 1024 ** power).toFixed(1)} ${"KMGT"[power - 1]}iB` : `${bytes} B`;
}

// Shows a card for some work. `work` gets a way to report, and gives the words for its end.
async function job(title, work) {
  const card = byId("job").content.firstElementChild.cloneNode(true);
  const [heading, button, bar, line] = card.children;
  const cancel = new AbortController();
  heading.textContent = title;
  button.onclick = () => (cancel.abort(), card.remove());
  byId("jobs").append(card);
  const report = (doing, done, total) => {
    if (total) bar.value = done / total;
    else bar.removeAttribute("value");
    line.textContent = `${doing}: ${size(done)}${total ? ` of ${size(total)}` : ""}`;
  };
  running++;
  try {
    line.textContent = await work(report, cancel.signal);
    setTimeout(() => card.remove(), LINGER_MS);
  } catch (error) {
    line.textContent = error.message;
    card.classList.add("failed");
  }
  running--;
  bar.remove();
  button.textContent = "Close";
  refresh();
}

// Posts a call, and gives the last line of JSON in its answer. Lines before that are progress.
function post(call, body, report, signal) {
  return new Promise((resolve, reject) => {
    signal.throwIfAborted();
    const request = new XMLHttpRequest();
    const lastLine = (text) => JSON.parse(text.slice(text.lastIndexOf("\n") + 1) || "{}");
    request.open("POST", `api/v1/${call}`);
    request.upload.onprogress = ({ loaded, total }) => report("Uploading", loaded, total);
    request.onprogress = () => {
      const text = request.responseText;
      const { progress } = lastLine(text.slice(0, Math.max(0, text.lastIndexOf("\n"))));
      if (progress) report(progress.phase.replace(/./, (first) => first.toUpperCase()), progress.done, progress.total);
    };
    request.onload = () => {
      if (request.status === 401) return reject(new Error(request.responseText));
      const last = lastLine(request.responseText.trimEnd());
      if (last.error) reject(new Error(last.error));
      else resolve(last.reply ?? last);
    };
    request.onerror = request.onabort = () => reject(new Error("The call broke off. Is the node running?"));
    signal.onabort = () => request.abort();
    request.send(body);
  });
}

// Uploads go one at a time, since a browser opens only a few connections.
function publish(file) {
  const query = new URLSearchParams({ name: file.name, private: byId("private").checked });
  job(file.name, async (report, signal) => {
    report("Waiting", 0, file.size);
    const upload = uploads.then(() => post(`publish?${query}`, file, report, signal));
    uploads = upload.catch(() => {});
    await upload;
    return "Published.";
  });
}

// What to do and to say when each command is done.
const ENDINGS = {
  backup: ({ files, added }) => `Files in the snapshot: ${files}. New data: ${size(added)}.`,
  config: ({ quota }) => `This machine now lends ${size(quota)}.`,
  fetch: ({ path, size: bytes, source }) => `Wrote ${path} (${size(bytes)})${source ? ` from a snapshot of ${source}` : ""}, verified.`,
  folder: ({ path, waiting }) => (document.querySelector("main [name=path]:required") && visit(location.href, false), !path ? "Done." : waiting ? `It waits ${waiting}.` : "Up to date."),
  unpublish: () => (visit("files"), "Withdrawn."),
  invite: ({ invite }, form) => {
    for (const part of form.querySelectorAll("[hidden]")) part.hidden = false;
    const field = form.querySelector("input");
    field.value = `nines join ${invite}`;
    field.select();
    return "Run this command on the other machine.";
  },
};

document.addEventListener("submit", (event) => {
  event.preventDefault();
  const form = event.target;
  const fields = new URLSearchParams(new FormData(form));
  if (!form.dataset.call) return visit(`${form.action}?${fields}`);
  if (form.dataset.confirm && !confirm(form.dataset.confirm)) return;
  const [command, given = ""] = form.dataset.call.split("?");
  job(form.dataset.title, async (report, signal) => {
    const reply = await post(`${command}?progress&${given}&${fields}`, null, report, signal);
    if (reply.failed) throw new Error(`Done, except for ${reply.failed} of the paths: ${reply.notes.join("; ")}`);
    const ending = ENDINGS[command](reply, form);
    // A warning stays in sight, as a failure does.
    if (reply.warnings) throw new Error(`${ending} But ${reply.warnings.join("; ")}`);
    return [ending, ...(reply.notes ?? []).slice(0, NOTES_SHOWN)].join(" ");
  });
});

document.addEventListener("click", (event) => {
  const copy = event.target.closest("[data-copy]");
  if (copy) {
    const field = byId(copy.dataset.copy);
    field.select();
    navigator.clipboard?.writeText(field.value).then(() => (copy.textContent = "Copied"));
  }
  const link = event.target.closest("a:not([download], .skip)");
  if (!link || event.ctrlKey || event.metaKey || event.shiftKey || event.altKey) return;
  event.preventDefault();
  visit(link.href);
});

document.addEventListener("change", ({ target }) => {
  if (target.id !== "chooser") return;
  [...target.files].forEach(publish);
  target.value = "";
});

// Only the view that offers "private" takes drops, so nothing is published without that choice.
document.addEventListener("dragover", (event) => {
  if (!event.dataTransfer.types.includes("Files")) return;
  event.preventDefault();
  event.dataTransfer.dropEffect = byId("drop") ? "copy" : "none";
  document.body.classList.add("dragging");
});
document.addEventListener("dragleave", () => document.body.classList.remove("dragging"));
document.addEventListener("drop", (event) => {
  document.body.classList.remove("dragging");
  if (!byId("drop") || !event.dataTransfer.files.length) return;
  event.preventDefault();
  for (const item of event.dataTransfer.items) {
    const file = item.getAsFile();
    const why = "A browser cannot hand over a whole folder. Run: nines publish FOLDER";
    if (item.webkitGetAsEntry()?.isDirectory) job(file.name, () => Promise.reject(new Error(why)));
    else if (file) publish(file);
  }
});

document.addEventListener("keydown", (event) => {
  if (event.key !== "/" || event.target.matches("input, select")) return;
  event.preventDefault();
  document.querySelector("header input").select();
});

addEventListener("popstate", () => location.hash || visit(location.href, false));
addEventListener("beforeunload", (event) => running && event.preventDefault());

for (;;) {
  if (!document.hidden) await refresh();
  await new Promise((resolve) => setTimeout(resolve, REFRESH_MS));
}
