// Runs calls to the node, each with a card that shows its progress.

const LINGER_MS = 5000; // How long a finished job stays in sight.
const RATE_MS = 5000; // The time over which a rate is taken.

export const byId = (id) => document.getElementById(id);
let running = 0;

addEventListener("beforeunload", (event) => running && event.preventDefault());

export function size(bytes) {
  const power = Math.min(4, Math.floor(Math.log2(bytes || 1) / 10));
  return power ? `${(bytes / 1024 ** power).toFixed(1)} ${"KMGT"[power - 1]}iB` : `${bytes} B`;
}

function duration(seconds) {
  if (seconds < 90) return `${Math.ceil(seconds)} s`;
  return seconds < 5400 ? `${Math.round(seconds / 60)} min` : `${(seconds / 3600).toFixed(1)} h`;
}

// Shows a card for some work. `work` gets a way to report, and gives the words for its end.
export async function job(title, work) {
  const card = byId("job").content.firstElementChild.cloneNode(true);
  const [heading, button, bar, line] = card.children;
  const cancel = new AbortController();
  heading.textContent = title;
  button.onclick = () => (cancel.abort(), card.remove());
  byId("jobs").append(card);
  let steps = [];
  const report = (doing, done, total) => {
    const now = performance.now();
    steps = [...steps.filter((step) => step.doing === doing), { doing, done, time: now }];
    while (steps.length > 2 && now - steps[1].time > RATE_MS) steps.shift();
    const rate = (1000 * (done - steps[0].done)) / (now - steps[0].time);
    const pace = rate > 0 ? `, ${size(Math.round(rate))}/s${total ? `, ${duration((total - done) / rate)} left` : ""}` : "";
    if (total) bar.value = done / total;
    else bar.removeAttribute("value");
    line.textContent = `${doing}: ${size(done)}${total ? ` of ${size(total)}` : ""}${pace}`;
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
  dispatchEvent(new Event("job-ended"));
}

// Posts a call, and gives the last line of JSON in its answer. Lines before that are progress.
export function post(call, body, report, signal) {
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
