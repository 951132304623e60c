// Sends each form's request to the service, and shows the answer beside the same request for curl.
"use strict";

function shellQuoted(text) {
  return `'${text.replaceAll("'", "'\\''")}'`;
}

// Numbers keep their own digits, because JavaScript would round an integer id above 2^53.
function indented(text) {
  if (!JSON.rawJSON) return text;
  const exact = (key, value, context) =>
    typeof value === "number" ? JSON.rawJSON(context.source) : value;
  try {
    const spread = JSON.stringify(JSON.parse(text, exact), null, 2);
    return spread.replace(/\n {5,}|\n {4}(?=\})/g, " ");
  } catch {
    return text;
  }
}

function requestOf(form) {
  const url = new URL(form.dataset.path, document.baseURI);
  url.username = url.password = "";
  for (const [name, value] of new FormData(form)) {
    for (const line of value.split(/\r?\n/).filter(Boolean)) url.searchParams.append(name, line);
  }
  const options = { method: form.dataset.method, headers: {} };
  const command = ["curl", shellQuoted(url.href)];
  const token = document.getElementById("token");
  if (token) {
    options.headers.Authorization = `Bearer ${token.value}`;
    command.push('-H "Authorization: Bearer $BIGTRACE_TOKEN"');
  }
  const body = form.querySelector(".body");
  if (body) {
    options.headers["Content-Type"] = "application/json";
    options.body = body.value;
    command.push("-H 'Content-Type: application/json' -d", shellQuoted(body.value));
  }
  return { url, options, command: command.join(" ") };
}

async function send(form) {
  const show = (selector, text) =>
    Object.assign(form.querySelector(selector), { textContent: text, hidden: !text });
  const { url, options, command } = requestOf(form);
  show(".command", command);
  try {
    const response = await fetch(url, options);
    show(".answer", indented(await response.text()));
    show(".status", `${response.status} ${response.statusText}`).dataset.ok = response.ok;
  } catch (error) {
    show(".answer", "");
    show(".status", `No answer: ${error.message}`).dataset.ok = false;
  }
}

document.addEventListener("submit", (event) => {
  event.preventDefault();
  send(event.target);
});
document.querySelector("details").open = true;
