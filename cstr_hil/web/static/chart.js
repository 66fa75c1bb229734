// One trend. Titles and legends are our own elements, so the chart library sees no user's text.

import { h, setText } from "./dom.js";
import { brief, isFlag, reading } from "./format.js";
import { LIMIT_LABELS } from "./readout.js";

// Pens differ in dash and width as well as in tone. The legend's swatches are in process.css.
const STYLES = {
  main: { color: "#1d252d", width: 1.8 },
  estimate: { color: "#33608c", width: 1.8, dash: "7px,2px" },
  target: { color: "#4d565f", width: 1.3, dash: "4px,4px", shape: "hv" },
  minor: { color: "#4d565f", width: 1.3, dash: "1px,3px" },
  plan: { color: "#2b7a78", width: 1.8, dash: "2px,3px" },
  limit: { color: "#9a4a00", width: 1.3, dash: "9px,3px,2px,3px" },
  truth: { color: "#b4bbc2", width: 5 },
};
const GRID = "#dfe2e5";
const INK = "#4d565f";
const ON_OFF_TICKS = { tickvals: [0, 1], ticktext: ["Off", "On"] };
const CONFIG = { displayModeBar: false, doubleClick: false, showTips: false };
// Less than this share of a tag's range is never stretched to fill a chart.
const LEAST_SPAN = 0.005;
// A law's limit widens a chart only from within this share of the range, or it would flatten it.
const NEAR_A_LIMIT = 0.1;

/** Resolves once `Plotly` exists. It is large, so the rest of the page does not wait for it. */
export const libraryLoaded = new Promise((resolve) => {
  (function load() {
    const onerror = (event) => {
      event.target.remove();
      setTimeout(load, 2000);
    };
    document.head.append(h("script", { src: "static/plotly.min.js", onload: resolve, onerror }));
  })();
});

function spanOf(tag) {
  return tag.low === null || tag.high === null ? 0 : tag.high - tag.low;
}

function rangeOf(series, tag) {
  if (isFlag(tag)) return [-0.2, 1.2];
  let [low, high] = [Infinity, -Infinity];
  const near = NEAR_A_LIMIT * spanOf(tag);
  const widen = (value) => ([low, high] = [Math.min(low, value), Math.max(high, value)]);
  const valuesOf = (limits) =>
    series.flatMap(({ y, meta }) => ((meta === "limit") === limits ? y : []));
  for (const value of valuesOf(false)) if (value !== null) widen(value);
  for (const limit of valuesOf(true)) if (limit > low - near && limit < high + near) widen(limit);
  if (low > high) return [tag.low ?? 0, tag.high ?? 1];
  const least = spanOf(tag) ? LEAST_SPAN * spanOf(tag) : 0.01 * Math.abs(high) || 1e-3;
  const half = 0.56 * Math.max(high - low, least);
  return [(low + high) / 2 - half, (low + high) / 2 + half];
}

/** A curve's value at a time before its point `next`, or that point's at any later one. */
function startOf({ time, value }, next, now) {
  if (!next || now >= time[next]) return value[next];
  const share = (time[next] - now) / (time[next] - time[next - 1]);
  return value[next] + share * (value[next - 1] - value[next]);
}

export class Chart {
  #tag;
  #pens;
  #limits;
  #plot = h("div.plot", { "aria-hidden": true });
  #drawn = null;

  /**
   * A pen has `feed`, `tag` (a name), `label` and `style`. One with `unlessLike` is left out
   * while it lies within `within` (a share of the range) of that tag. A limit has its `law`.
   */
  constructor(tag, pens, limits = []) {
    this.#tag = tag;
    this.#limits = limits;
    this.#pens = pens.map((pen) => {
      const figure = h("b");
      const key = h("span.key", {}, h(`i.${pen.style}`), pen.label, figure);
      key.hidden = ["truth", "plan", "limit"].includes(pen.style) || Boolean(pen.unlessLike);
      pen.feed?.watch(() => {
        if (pen.feed.tags.has(pen.tag) && pen.style !== "plan")
          setText(figure, reading(pen.feed.usableValue(pen.tag), tag));
      });
      return { ...pen, key };
    });
    const title = h("span.title", {}, tag.description, h("span.unit", {}, tag.unit));
    const legend = h(
      "span.legend",
      {},
      this.#pens.map((pen) => pen.key),
    );
    const caption = h("figcaption", {}, title, legend);
    this.element = h("figure.chart", { "data-chart": tag.name }, caption, this.#plot);
    this.element.classList.toggle("on-off", isFlag(tag));
  }

  /** `axis` has `from`, `now` and `to` in process seconds, `unit`, `unitSeconds` and `showsTruth`. */
  draw(axis) {
    const box = this.#plot.getBoundingClientRect();
    if (box.bottom < -200 || box.top > innerHeight + 200 || !box.width) return;
    const revisions = this.#pens.map(({ feed }) => feed?.trace.revision);
    const state = JSON.stringify([axis, box.width, box.height, revisions]);
    if (state === this.#drawn) return;
    this.#drawn = state;
    const series = this.#pens.flatMap((pen) => this.#series(pen, axis));
    Plotly.react(this.#plot, series.reverse(), this.#layout(series, axis, box), CONFIG);
  }

  discard() {
    if (this.#drawn) Plotly.purge(this.#plot);
  }

  /** The part of the forecast that is still to come. */
  #plan(pen, axis) {
    const curve = pen.feed.forecast[pen.tag];
    const next = curve?.time.findIndex((time) => time > axis.now) ?? -1;
    pen.key.hidden = next < 0;
    if (pen.key.hidden) return [];
    const x = [axis.now, ...curve.time.slice(next)].map((time) => time / axis.unitSeconds);
    const isHeld = pen.tag.startsWith("mv.");
    const y = [startOf(curve, next, isHeld ? Infinity : axis.now), ...curve.value.slice(next)];
    const line = { ...STYLES.plan, shape: isHeld ? "vh" : "linear" };
    return [{ x, y, line, mode: "lines", name: pen.label, hovertemplate: "%{y:.5~g}" }];
  }

  #limit({ feed, tag, law, key, label }, axis) {
    key.hidden = feed.values.law !== law;
    if (key.hidden) return [];
    const x = [axis.from, axis.to].map((time) => time / axis.unitSeconds);
    const [y, line] = [x.map(() => feed.values[tag]), { ...STYLES.limit }];
    return [{ x, y, line, mode: "lines", name: label, meta: "limit", hoverinfo: "skip" }];
  }

  #series(pen, axis) {
    if (pen.style === "limit") return this.#limit(pen, axis);
    if (pen.style === "plan") return this.#plan(pen, axis);
    const columns = pen.feed?.trace.columns;
    const all = columns?.[pen.tag];
    pen.key.hidden = !all || (pen.style === "truth" && !axis.showsTruth);
    if (pen.key.hidden) return [];
    const inView = columns.time.findIndex((time) => time >= axis.from);
    const first = inView < 0 ? all.length : Math.max(0, inView - 1);
    const y = all.slice(first);
    if (pen.unlessLike) {
      const tolerance = pen.within * spanOf(this.#tag);
      const other = columns[pen.unlessLike].slice(first);
      const apart = (value, row) => value !== null && Math.abs(value - other[row]) > tolerance;
      pen.key.hidden = y.filter(apart).length < 3; // one scan's lag after a step is no news
      if (pen.key.hidden) return [];
    }
    const x = columns.time.slice(first).map((time) => time / axis.unitSeconds);
    const line = { ...STYLES[pen.style], ...(isFlag(this.#tag) && { shape: "hv" }) };
    return [{ x, y, line, mode: "lines", name: pen.label, hovertemplate: "%{y:.5~g}" }];
  }

  #layout(series, axis, { width, height }) {
    const range = rangeOf(series, this.#tag);
    const limits = this.#limits.filter(({ limit }) => limit > range[0] && limit < range[1]);
    const isSmall = range.every((end) => Math.abs(end) < 1);
    const ticks = isFlag(this.#tag) ? ON_OFF_TICKS : { nticks: 6 };
    const common = { fixedrange: true, zeroline: false, gridcolor: GRID, exponentformat: "e" };
    return {
      width,
      height,
      margin: { l: 58, r: 12, t: 4, b: 20 },
      font: { size: 11, color: INK, family: getComputedStyle(this.element).fontFamily },
      paper_bgcolor: "rgba(0,0,0,0)",
      plot_bgcolor: "#f6f7f8",
      showlegend: false,
      dragmode: false,
      hovermode: "x unified",
      hoverlabel: { bgcolor: "#f6f7f8" },
      xaxis: {
        ...common,
        range: [axis.from / axis.unitSeconds, axis.to / axis.unitSeconds],
        ticksuffix: ` ${axis.unit}`,
        tickangle: 0,
        nticks: Math.round(width / 70),
        hoverformat: ".4~g",
      },
      yaxis: { ...common, ...ticks, range, minexponent: isSmall ? 3 : 6, ticklabelstandoff: 3 },
      shapes: limits.map(({ kind, limit }) => ({
        type: "line",
        xref: "paper",
        ...{ x0: 0, x1: 1, y0: limit, y1: limit },
        line: { color: INK, width: 1, dash: "9px,3px,2px,3px" },
        label: {
          text: `${LIMIT_LABELS[kind]} ${brief(limit)}`,
          textposition: "middle",
          yanchor: 2 * limit > range[0] + range[1] ? "top" : "bottom",
        },
      })),
    };
  }
}
