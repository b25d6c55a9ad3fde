// Publishes the files and folders that are chosen or dropped.

import { byId, job, post } from "./jobs.js";

let uploads = Promise.resolve();

// Uploads go one at a time, since a browser opens only a few connections.
function upload(route, name, body) {
  const query = new URLSearchParams({ name, private: byId("private").checked });
  job(name, async (report, signal) => {
    report("Waiting", 0);
    const turn = uploads.then(async () => post(`${route}?${query}`, await body(), report, signal));
    uploads = turn.catch(() => {});
    await turn;
    return "Published.";
  });
}

const publishFile = (file) => upload("publish", file.name, () => file);

// `files` gives each file with its path in the folder.
function publishFolder(name, files) {
  upload("publish-folder", name, async () => {
    const form = new FormData();
    for await (const [path, file] of files) form.append(file.lastModified, file, encodeURIComponent(path));
    return form;
  });
}

async function* walk(folder, above = "") {
  const reader = folder.createReader();
  const next = () => new Promise((resolve, reject) => reader.readEntries(resolve, reject));
  for (let entries = await next(); entries.length; entries = await next()) {
    for (const entry of entries) {
      if (entry.isDirectory) yield* walk(entry, `${above}${entry.name}/`);
      else yield [above + entry.name, await new Promise((resolve, reject) => entry.file(resolve, reject))];
    }
  }
}

document.addEventListener("change", ({ target }) => {
  const files = [...(target.files ?? [])];
  if (!files.length) return;
  if (target.id === "chooser") files.forEach(publishFile);
  else {
    const [name] = files[0].webkitRelativePath.split("/");
    publishFolder(name, files.map((file) => [file.webkitRelativePath.slice(name.length + 1), file]));
  }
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
    const [entry, file] = [item.webkitGetAsEntry(), item.getAsFile()];
    if (entry?.isDirectory) publishFolder(entry.name, walk(entry));
    else if (file) publishFile(file);
  }
});
