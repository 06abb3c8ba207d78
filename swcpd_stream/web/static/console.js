// Keeps the console's pages up to date, and says so when the server no longer answers.
const banner = document.getElementById("unanswered"), EVERY = 5000, TIMEOUT = 10_000;
let answered = new Date();

// Only what differs is touched, so a selection, a zoom and a half-written note all stay.
function show(fresh) {
  const part = document.querySelector("#content[data-still]") ? "#troubles" : "main";
  localise(fresh);
  Idiomorph.morph(document.querySelector(part), fresh.querySelector(part), {callbacks: {
    beforeAttributeUpdated: name => name !== "open",
    beforeNodeMorphed(old, wanted) {
      if (!old.matches?.("line-chart")) return !old.matches?.("form:not(.withdraw)");
      for (const {name, value} of wanted.attributes) old.setAttribute(name, value);
      return false;
    },
  }});
  if (part === "main") document.title = fresh.title;
  answered = new Date();
}

async function refresh() {
  try {
    const response = await fetch(location.href, {signal: AbortSignal.timeout(TIMEOUT)});
    if (!response.ok && response.status !== 404) throw new Error(response.statusText);
    show(new DOMParser().parseFromString(await response.text(), "text/html"));
    banner.hidden = true;
  } catch {
    banner.querySelector("span").textContent = moment(answered);
    banner.hidden = false;
  }
  document.body.classList.toggle("stale", !banner.hidden);
}

if (banner) {
  const again = () => setTimeout(() => (document.hidden ? again() : refresh().then(again)), EVERY);
  again();
  document.addEventListener("visibilitychange", () => document.hidden || refresh());
}

// A form's times are shown and typed in the reader's zone, whichever a link gave them in.
for (const field of document.querySelectorAll("input[data-time]")) {
  field.defaultValue = moment(new Date(field.dataset.time)).replace(" ", "T");
}
addEventListener("formdata", ({target, formData}) => {
  if (target.querySelector("[type=datetime-local]")) formData.set("zone", ZONE);
}, true);
