// Keeps the server's HTML fresh, and runs the commands of its forms.
// Views are swapped in place, so that work goes on while the user looks around.
// Text from the node or the user goes only into textContent and value.

import { byId, job, post, size } from "./jobs.js";
import "./upload.js";

const REFRESH_MS = 2000;
const NOTES_SHOWN = 3;

const sources = new WeakMap(); // The HTML that each live part last had.
let visits = 0; // Counts navigations, so that a late answer for an earlier view is dropped.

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

const identity = (control) => control.href ?? control.form?.dataset.call;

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
    const focused = part.contains(document.activeElement) && identity(document.activeElement);
    sources.set(part, fresh.outerHTML);
    part.className = fresh.className;
    part.replaceChildren(...fresh.childNodes);
    [...part.querySelectorAll("a, button")].find((it) => identity(it) === focused)?.focus({ preventScroll: true });
  }
}

// What to do and to say when each command is done.
const ENDINGS = {
  backup: ({ files, added }) => `Files in the snapshot: ${files}. New data: ${size(added)}.`,
  config: ({ quota }, form) => (form.dataset.call.endsWith("=quota") ? `This machine now lends ${size(quota)}.` : "Saved."),
  unschedule: () => "It no longer repeats. Its snapshots stay.",
  share: ({ folder }) => (visit(`folder?folder=${folder}`), "Shared. The others find it under Folders."),
  enter: ({ recovery_phrase: phrase, page }, form) => {
    byId("next").hidden = !form.dataset.call.endsWith("recover");
    byId("choices").remove();
    byId("phrase").textContent = phrase;
    [byId("entered").hidden, byId("keep").hidden, byId("onward").hidden] = [false, !phrase, !page];
    byId("onward").href = page;
    byId("entered").focus();
    return "Done.";
  },
  fetch: ({ path, size: bytes, source }) => `Wrote ${path} (${size(bytes)})${source ? ` from a snapshot of ${source}` : ""}, verified.`,
  folder: ({ path, waiting }) => (document.querySelector("main [name=path]:required") && visit(location.href, false), !path ? "Done." : waiting ? `It waits ${waiting}.` : "Up to date."),
  unpublish: () => (visit("files"), "Withdrawn."),
  invite: ({ invite }, form) => {
    for (const part of form.querySelectorAll("[hidden]")) part.hidden = false;
    const field = form.querySelector("input");
    field.value = `nines join ${invite}`;
    field.select();
    return "Run this command on the other machine, or paste it into its page.";
  },
};

document.addEventListener("submit", (event) => {
  event.preventDefault();
  const form = event.target;
  const fields = new URLSearchParams(new FormData(form));
  if (!form.dataset.call) return visit(`${form.action}?${fields}`);
  if (form.dataset.confirm && !confirm(form.dataset.confirm)) return;
  const [command, given = ""] = form.dataset.call.split("?");
  const flags = form.querySelector("[data-flags]")?.value ?? "";
  job(form.dataset.title, async (report, signal) => {
    const reply = await post(`${command}?progress&${given}&${flags}&${fields}`, null, report, signal);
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
  const link = event.target.closest("a:not([download], [data-leaves], .skip)");
  if (!link || event.ctrlKey || event.metaKey || event.shiftKey || event.altKey) return;
  event.preventDefault();
  visit(link.href);
});

document.addEventListener("input", async ({ target }) => {
  if (target.list?.id !== "paths") return;
  const start = target.value;
  const answer = await fetch(`api/v1/paths?${new URLSearchParams({ start: start || "~/" })}`).catch(() => null);
  const paths = answer?.ok ? await answer.json() : [];
  if (target.value === start) target.list.replaceChildren(...paths.map((path) => new Option(path)));
});

// A picture that cannot be made small is shown by its name.
document.addEventListener("error", ({ target }) => target.matches?.(".tiles img, .entry img") && target.remove(), true);

document.addEventListener("keydown", (event) => {
  if (event.key !== "/" || event.target.matches("input, select")) return;
  event.preventDefault();
  document.querySelector("header input")?.select();
});

addEventListener("job-ended", refresh);
addEventListener("popstate", () => location.hash || visit(location.href, false));

for (;;) {
  if (!document.hidden) await refresh();
  await new Promise((resolve) => setTimeout(resolve, REFRESH_MS));
}
