// What every page needs: times in the reader's zone, and the charts that charts.py describes.
const pad = (number, width = 2) => String(number).padStart(width, "0");
const minute = t => `${pad(t.getHours())}:${pad(t.getMinutes())}`;
const second = t => `${minute(t)}:${pad(t.getSeconds())}`;
const moment = t => `${pad(t.getFullYear(), 4)}-${pad(t.getMonth() + 1)}-${pad(t.getDate())} ${second(t)}`;
const ZONE = Intl.DateTimeFormat().resolvedOptions().timeZone;
const make = (tag, properties) => Object.assign(document.createElement(tag), properties);

function localise(root) {
  for (const element of root.querySelectorAll("time[datetime]")) {
    const time = new Date(element.dateTime);
    element.title = element.textContent;
    if (!isNaN(time)) element.textContent = moment(time);
  }
  for (const element of root.querySelectorAll(".zone")) element.textContent = ZONE;
}
localise(document);

const DAY = 86_400_000, LANE = 40, LETTER = 7.5;  // Milliseconds, and pixels.
const day = new Intl.DateTimeFormat("en", {month: "short", day: "numeric"});
const month = new Intl.DateTimeFormat("en", {month: "short", year: "numeric"});

function timeLabel(at, step) {
  const time = new Date(at);
  if (step >= 28 * DAY) return month.format(time);
  if (step >= DAY || second(time) === "00:00:00" && step >= 60_000) return day.format(time);
  if (step >= 60_000) return minute(time);
  return step >= 1000 ? second(time) : `${second(time).slice(3)}.${pad(time.getMilliseconds(), 3)}`;
}

function number(value) {
  const size = Math.abs(value), isPlain = !size || size >= 1e-5 && size < 1e12;
  return isPlain ? (value + 0).toLocaleString("en", {maximumSignificantDigits: 12}) : String(+value.toPrecision(6));
}

// <line-chart> is drawn once it comes into view. A change of `data-chart` keeps the zoom.
class LineChart extends HTMLElement {
  static observedAttributes = ["data-chart"];
  static #sight = new IntersectionObserver(
    entries => entries.forEach(({target, isIntersecting}) => isIntersecting && !target.plot && target.draw()),
    {rootMargin: "600px"},
  );
  static #width = new ResizeObserver(entries => entries.forEach(({target}) => {
    if (target.clientWidth && target.plot && target.plot.width !== target.clientWidth) target.draw();
  }));
  #zoom = null;  // The range of x that the reader chose.
  #pointed = null;  // The x that the cursor was last at.

  connectedCallback() {
    LineChart.#sight.observe(this);
    LineChart.#width.observe(this);
  }

  disconnectedCallback() {
    LineChart.#sight.unobserve(this);
    LineChart.#width.unobserve(this);
    this.plot?.destroy();
    this.plot = null;
  }

  attributeChangedCallback(name, old, fresh) {
    if (this.plot && old !== fresh) this.draw();
  }

  draw() {
    const chart = this.chart = JSON.parse(this.dataset.chart), isSmall = chart.size === "small";
    let at = 0;
    this.x = chart.steps.map(step => at += step);
    this.plot?.destroy();
    this.readout = make("div", {className: "readout", hidden: true});
    this.replaceChildren(...isSmall ? [] : [this.readout, this.#buttons()]);

    const {data, series, bands} = this.#series(), [low, high] = chart.limits;
    const axis = {stroke: this.#colour("muted"), font: "12px system-ui, sans-serif", ticks: {show: false}, gap: 5};
    const longest = labels => LETTER * Math.max(0, ...(labels ?? []).map(label => label.length));
    this.plot = new uPlot({
      width: this.clientWidth, height: this.clientHeight, ms: 1, series, bands,
      padding: isSmall ? [3, 3, 3, 3] : [8, 22, 0, chart.lines.length ? 0 : 22],
      legend: {show: false},
      cursor: {show: !isSmall, y: false, points: {show: false}, drag: {setScale: false, dist: 4}, bind: {dblclick: () => () => this.#show(null)}},
      scales: {
        x: {time: chart.timed, range: () => this.#zoom ?? chart.extent},
        y: {range: (plot, least, most) => (this.#zoom && least !== null ? uPlot.rangeNum(least, most, 0.08, true) : [low, high])},
      },
      axes: [
        {...axis, show: !isSmall, size: 22, grid: {show: false},
         space: chart.timed ? 64 : 16 + longest(chart.extent.map(end => number(+end.toPrecision(3)))),
         values: (plot, ticks, _, space, step) => ticks.map(tick => (chart.timed ? timeLabel(tick, step) : number(tick)))},
        {...axis, show: !isSmall && chart.lines.length > 0, space: 24, grid: {stroke: this.#colour("line"), width: 1},
         size: (plot, labels) => Math.max(48, 8 + longest(labels)), values: (plot, ticks) => ticks.map(number)},
      ],
      hooks: {
        draw: [plot => this.#annotate(plot)],
        setCursor: [plot => this.#read(plot)],
        setSelect: [plot => {
          const {left, width} = plot.select;
          if (width) this.#show([left, left + width].map(place => plot.posToVal(place, "x")));
          plot.setSelect({width: 0}, false);
        }],
      },
    }, data, this);
  }

  #colour(name, opacity = "") {
    return getComputedStyle(this).getPropertyValue(`--${name}`).trim() + opacity;
  }

  #series() {
    const {lines, low, high, marks} = this.chart, data = [this.x], series = [{}], bands = [];
    // A point between two gaps has no line, and would not be seen without a dot.
    const lone = (plot, n) => plot.data[n].flatMap((y, i, ys) => (y !== null && (ys[i - 1] ?? ys[i + 1] ?? null) === null ? [i] : []));
    const add = (values, style, options) => {
      const colour = this.#colour(style), points = {show: false, filter: lone, size: 4, width: 0, fill: colour, ...options?.points};
      data.push(values);
      return series.push({stroke: colour, width: 1.4, pxAlign: 0, ...options, points}) - 1;
    };
    const area = (top, bottom, style, opacity, width) => {
      const edge = {stroke: this.#colour(style, "66"), width, points: {filter: null}};
      bands.push({series: [add(top, style, edge), add(bottom, style, edge)], fill: this.#colour(style, opacity)});
    };
    if (low) area(high, low, "good", "30", 1);
    for (const {values, style, least, most, shape} of lines) {
      if (least) area(most, least, style, "44", 0.5);
      add(values, style, {
        dashed: {dash: [5, 4]},
        line: style === "peer" ? {width: 1} : lines.length > 2 ? {width: 2.2} : {},
        bars: {paths: uPlot.paths.stepped({align: 1}), fill: this.#colour(style, "55"), width: 1},
        dots: {paths: () => null, points: {show: true, filter: null, size: 5, fill: this.#colour(style, "aa")}},
      }[shape]);
    }
    if (low) {
      const {values, least, most} = lines[0];
      const incidents = marks.filter(({tone}) => tone === "warning" || tone === "critical");
      const outside = values.map((value, i) => {
        const [from, to] = [this.x[i], this.x[i + 1] ?? Infinity];
        if (value === null || !incidents.some(({start, end}) => from <= end && to > start)) return null;
        const isOut = y => y !== null && (y > (high[i] ?? Infinity) || y < (low[i] ?? -Infinity));
        return [value, most?.[i] ?? null, least?.[i] ?? null].find(isOut) ?? null;
      });
      add(outside, "bad", {label: "outside", width: 2});
    }
    return {data, series, bands};
  }

  // Marks are elements, so that they are links and have names.
  #annotate(plot) {
    const {marks, lanes, worst} = this.chart, width = plot.bbox.width / uPlot.pxRatio, parts = [];
    const place = x => Math.min(Math.max(plot.valToPos(x, "x"), 0), width), {min, max} = plot.scales.x;
    const put = (element, style) => parts.push(element) && Object.assign(element.style, style);
    lanes.forEach((name, n) => put(make("span", {className: "lane", textContent: name}), {top: `${n * LANE}px`}));
    for (const {start, end, caption, tone, href, lane} of marks) {
      if (start > max || (end ?? start) < min) continue;
      const mark = make(href ? "a" : "span", {className: `mark ${tone}`, title: caption, ...href && {href}});
      const row = lane === null ? {} : {top: `${lane * LANE + 18}px`};
      put(mark, {left: `${place(start)}px`, width: `${place(end ?? start) - place(start)}px`, ...row});
    }
    if (worst && worst[0] >= min && worst[0] <= max) {
      put(make("span", {className: "worst"}), {left: `${place(worst[0])}px`, top: `${plot.valToPos(worst[1], "y")}px`});
    }
    plot.over.querySelectorAll(".lane, .mark, .worst").forEach(part => part.remove());
    plot.over.append(...parts);
  }

  #read(plot) {
    const {idx: i, left, top} = plot.cursor, {lines, low, high, marks, timed} = this.chart;
    this.readout.hidden = left < 0;
    if (left < 0) return;
    const x = this.#pointed = plot.posToVal(left, "x"), at = lines.length ? this.x[i] : x;
    const away = line => Math.abs(plot.valToPos(line.values[i], "y") - top);
    const shown = lines.filter(line => line.values[i] !== null).sort((a, b) => away(a) - away(b));
    const range = (least, most) => `${number(least)} to ${number(most)}`;
    const texts = shown.slice(0, lines.length > 2 ? 1 : 2).map(({name, values, least, most}) =>
      `${name} ${least && least[i] < most[i] ? range(least[i], most[i]) : number(values[i])}`);
    if (low && low[i] !== null) texts.push(`expected ${range(low[i], high[i])}`);
    const isUnder = ({start, end}) => plot.valToPos(start, "x") < left + 5 && plot.valToPos(end ?? start, "x") > left - 5;
    texts.push(...marks.filter(isUnder).slice(0, 2).map(mark => mark.caption));
    const heading = make("b", {textContent: timed ? moment(new Date(at)) : number(+at.toPrecision(10))});
    this.readout.replaceChildren(heading, ...texts.map(textContent => make("div", {textContent})));
    this.readout.classList.toggle("right", left < plot.over.clientWidth / 2);
  }

  // Dragging zooms too, but a finger and a keyboard cannot do that.
  #buttons() {
    const box = make("div", {className: "zoom"});
    for (const [textContent, title, factor] of [["+", "Zoom in", 1 / 3], ["−", "Zoom out", 3]]) {
      box.append(make("button", {type: "button", textContent, title, ariaLabel: title, onclick: () => {
        const [first, last] = this.chart.extent, [from, to] = this.#zoom ?? this.chart.extent;
        const centre = Math.min(Math.max(this.#pointed ?? this.chart.worst?.[0] ?? to, from), to);
        const wanted = [from, to].map(end => centre + (end - centre) * factor);
        const isAll = wanted[1] - wanted[0] > 0.99 * (last - first);
        this.#show(isAll ? null : [Math.max(wanted[0], first), Math.min(wanted[1], last)]);
      }}));
    }
    return box;
  }

  #show(zoom) {
    this.#zoom = zoom;
    const [min, max] = zoom ?? this.chart.extent;
    this.plot.setScale("x", {min, max});
  }
}
customElements.define("line-chart", LineChart);

const drawAll = chosen => [...document.querySelectorAll("line-chart")].filter(chosen).forEach(chart => chart.draw());
addEventListener("beforeprint", () => drawAll(chart => chart.checkVisibility()));
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => drawAll(chart => chart.plot));
// Back must not bring back what was typed, beside a list that it did not choose.
addEventListener("pageshow", () => document.querySelectorAll("form[role=search]").forEach(form => form.reset()));
