// Shows times in the reader's zone: in <time> elements, in .zone elements, and on charts' axes.
// It also treats whatever is added to the page later.
(() => {
  const SECOND = 1000, MINUTE = 60 * SECOND, HOUR = 60 * MINUTE, DAY = 24 * HOUR;
  const STEPS = [
    1, 2, 5, 10, 20, 50, 100, 200, 500,
    ...[1, 2, 5, 10, 15, 30].flatMap(n => [n * SECOND, n * MINUTE]),
    ...[1, 2, 3, 6, 12].map(n => n * HOUR),
    ...[1, 2, 4, 7, 14, 31, 62, 93, 186, 372].map(n => n * DAY),
  ].sort((a, b) => a - b);
  const LABEL_WIDTH = 68, LETTER = 7, OVERHANG = 12;  // In pixels.

  const pad = (number, width = 2) => String(number).padStart(width, "0");
  const date = t => `${pad(t.getFullYear(), 4)}-${pad(t.getMonth() + 1)}-${pad(t.getDate())}`;
  const minute = t => `${pad(t.getHours())}:${pad(t.getMinutes())}`;
  const second = t => `${minute(t)}:${pad(t.getSeconds())}`;
  const day = new Intl.DateTimeFormat("en", {month: "short", day: "numeric"});
  const month = new Intl.DateTimeFormat("en", {month: "short", year: "numeric"});

  // Round times are counted on the wall clock, so that they stay round through daylight saving.
  function roundTimes(from, to, step) {
    const start = new Date(from), [year, mon, dayOf] = [start.getFullYear(), start.getMonth(), start.getDate()];
    const months = Math.round(step / (31 * DAY));
    const first = step < DAY ? Math.floor((from - new Date(year, mon, dayOf)) / step) - Math.ceil(HOUR / step) * (step >= MINUTE) : 0;
    const nth = step >= 31 * DAY ? n => new Date(year, mon - mon % months + n * months, 1)
      : step >= MINUTE ? n => new Date(year, mon, dayOf, 0, (first + n) * step / MINUTE)
      : n => new Date((Math.ceil(from / step) + n) * step);
    const times = new Map();
    for (let n = 0, time; (time = nth(n)) <= to; n++) if (time >= from) times.set(+time, time);
    return [...times.values()];
  }

  function label(time, step) {
    if (step >= 31 * DAY) return month.format(time);
    if (step >= DAY || second(time) === "00:00:00" && step >= MINUTE) return day.format(time);
    if (step >= MINUTE) return minute(time);
    return step >= SECOND ? second(time) : `${second(time).slice(3)}.${pad(time.getMilliseconds(), 3)}`;
  }

  function labelAxis(axis, width) {
    const from = Number(axis.dataset.from), to = Number(axis.dataset.to);
    const rough = (to - from) / Math.min(Math.max(width / LABEL_WIDTH, 2), 10);
    const step = STEPS.find(one => one >= rough) ?? Math.ceil(rough / (372 * DAY)) * 372 * DAY;
    const share = time => (time - from) / (to - from);
    const fits = time => Math.min(share(time), 1 - share(time)) * width + OVERHANG >= LETTER * label(time, step).length / 2;
    const times = to > from && width ? roundTimes(from, to, step).filter(fits) : [];
    if (!times.length) return;
    axis.replaceChildren(...times.map(time => {
      const text = document.createElementNS(axis.namespaceURI, "text");
      text.setAttribute("x", `${100 * share(time)}%`);
      text.setAttribute("text-anchor", "middle");
      text.textContent = label(time, step);
      return text;
    }));
  }

  const resizing = new ResizeObserver(entries => {
    for (const {target, contentRect} of entries) {
      if (target.isConnected) labelAxis(target.querySelector("[data-from]"), contentRect.width);
      else resizing.unobserve(target);
    }
  });

  const done = new WeakSet();
  function localise() {
    for (const element of document.querySelectorAll("time[datetime], .zone, .chart [data-from]")) {
      if (done.has(element)) continue;
      done.add(element);
      if (element.matches("time")) {
        const time = new Date(element.dateTime);
        element.title = element.textContent;
        if (!isNaN(time)) element.textContent = `${date(time)} ${second(time)}`;
      } else if (element.matches(".zone")) {
        element.textContent = Intl.DateTimeFormat().resolvedOptions().timeZone;
      } else {
        resizing.observe(element.ownerSVGElement);
      }
    }
  }
  localise();
  new MutationObserver(localise).observe(document.body, {childList: true, subtree: true});
})();
