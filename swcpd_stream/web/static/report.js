// Sorts and filters the lists of findings, and opens the one that a link leads to.
(() => {
  const form = document.getElementById("choose"), lists = document.querySelectorAll(".findings");
  const names = new Intl.Collator(undefined, {numeric: true});
  const inTime = (a, b) => names.compare(a.time, b.time) || a.index - b.index;
  const ORDERS = {
    score: (a, b) => a.rank - b.rank,
    oldest: inTime,
    newest: (a, b) => inTime(b, a),
    device: (a, b) => names.compare(a.device, b.device) || inTime(a, b),
  };

  function choose() {
    const words = form.elements.words.value.toLowerCase().split(/\s+/), order = ORDERS[form.elements.order.value];
    for (const list of lists) {
      const rows = [...list.querySelectorAll(".finding")].sort((a, b) => order(a.dataset, b.dataset));
      for (const row of rows) {
        const text = `${row.firstElementChild.textContent} ${row.dataset.features}`.toLowerCase();
        row.hidden = !words.every(word => text.includes(word));
      }
      if (rows.some((row, n) => row !== list.children[n + 1])) list.append(...rows);
      const shown = rows.filter(row => !row.hidden).length, count = list.querySelector("[role=status]");
      count.textContent = shown < rows.length ? `${shown} of ${rows.length} match.` : "";
    }
  }

  function reveal(id) {
    const row = document.getElementById(id);
    if (!row?.matches(".finding")) return;
    if (row.hidden) form.reset();
    row.hidden = false;
    row.open = true;
    row.scrollIntoView();
  }

  if (!form) return;
  form.hidden = false;
  form.elements.words.addEventListener("input", choose);
  form.elements.order.addEventListener("change", choose);
  form.addEventListener("reset", () => setTimeout(choose));
  form.addEventListener("submit", event => event.preventDefault());
  addEventListener("hashchange", () => reveal(location.hash.slice(1)));
  reveal(location.hash.slice(1));
})();
