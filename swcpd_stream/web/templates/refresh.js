// Keeps <main> up to date, and says so when the server no longer answers.
(() => {
  const banner = document.getElementById("unanswered"), every = 1000 * banner.dataset.seconds;
  const TIMEOUT = 10_000;
  let answered = new Date();

  function show(fresh) {
    const main = document.querySelector("main"), focused = document.activeElement;
    const typing = main.contains(focused) && focused.matches("input, select, textarea");
    if (typing || !getSelection().isCollapsed) return;
    const href = main.contains(focused) && focused.getAttribute("href");
    main.replaceChildren(...fresh.querySelector("main").childNodes);
    document.title = fresh.title;
    const link = href && main.querySelector(`a[href="${CSS.escape(href)}"]`);
    if (link) link.focus({preventScroll: true});
    answered = new Date();
  }

  async function refresh() {
    try {
      const response = await fetch(location.href, {signal: AbortSignal.timeout(TIMEOUT)});
      if (!response.ok) throw new Error(response.statusText);
      show(new DOMParser().parseFromString(await response.text(), "text/html"));
      banner.hidden = true;
    } catch {
      const since = Object.assign(document.createElement("time"), {dateTime: answered.toISOString()});
      if (banner.hidden) banner.querySelector("span").replaceChildren(since);
      banner.hidden = false;
    }
    document.body.classList.toggle("stale", !banner.hidden);
  }

  const again = () => setTimeout(() => (document.hidden ? again() : refresh().then(again)), every);
  again();
  document.addEventListener("visibilitychange", () => document.hidden || refresh());
})();
