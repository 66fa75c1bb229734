// The top line: the scenario, the loop that is shown, process time and the login.

import { priorityOf } from "./alarms.js";
import { hasLogin, request, sleep } from "./api.js";
import { h, select, setText } from "./dom.js";
import { duration, processClock, words } from "./format.js";

const OVERVIEW_POLL = 2000;
const MAX_SEVERITY = 1000;

/** Of the loops whose first alarm is the most urgent, the next after `shown`. */
function mostUrgent(loops, shown) {
  const urgency = ({ alarms: [{ state, severity }] }) =>
    severity + (state === "unacknowledged" ? MAX_SEVERITY : 0);
  const most = Math.max(...loops.map(urgency));
  const tied = loops.filter((entry) => urgency(entry) === most);
  return tied.find(({ loop }) => loop > shown) ?? tied[0];
}

function loopPicker(feed) {
  const loops = Array.from({ length: feed.service.loops }, (_, i) => [i + 1, `Loop ${i + 1}`]);
  const picker = select("Loop", loops, () => {
    location.hash = `loop=${picker.value}`;
  });
  picker.value = feed.loop;
  const elsewhere = h("a.flag.abnormal");

  async function keepLabelling() {
    while (!feed.stopped) {
      const overview = await request("loops").catch(() => []); // the feed reports the cause
      for (const { loop, values, alarms } of overview.slice(0, loops.length)) {
        const alarm = alarms.length && `P${priorityOf(alarms[0])} alarm`;
        const parts = [`Loop ${loop}`, words(values.actual_mode), alarm];
        setText(picker.options[loop - 1], parts.filter(Boolean).join(" · "));
      }
      const others = overview.filter(({ loop, alarms }) => loop !== feed.loop && alarms.length);
      const which = others.length === 1 ? `loop ${others[0].loop}` : `${others.length} other loops`;
      setText(elsewhere, others.length ? `Alarms in ${which}` : "");
      const next = mostUrgent(others, feed.loop);
      if (next) elsewhere.href = `#loop=${next.loop}`;
      await sleep(OVERVIEW_POLL);
    }
  }
  keepLabelling();
  return [picker, elsewhere];
}

function fact(feed, label, tagName, format) {
  const figure = h("strong", { "data-fact": tagName });
  feed.watch(() => {
    setText(figure, format(feed.values[tagName]));
    figure.classList.toggle("doubtful", feed.quality(tagName) === "stale");
  });
  return h("span.fact", {}, label, figure);
}

/** `paused` and `logIn` are hidden until the plant gives a reason to show them. */
export function header(feed, onLogIn, onLogOut) {
  const { scenario, description, model, loops, user, role } = feed.service;
  const paused = h("span.flag.abnormal", { hidden: "" }, "Plant paused");
  const logIn = h("button", { hidden: "", onclick: onLogIn }, "Log in");
  const element = h(
    "header",
    {},
    h("h1", {}, scenario),
    loops > 1 && loopPicker(feed),
    h("span.about", { title: description }, description || model),
    paused,
    fact(feed, "Process time", "time", processClock),
    fact(feed, "Scan", "scan.period", duration),
    fact(feed, "Link", "link_up", (up) => (up ? "up" : "down")),
    user && h("span.fact", {}, words(role), h("strong", {}, user)),
    logIn,
    hasLogin() && h("button", { onclick: onLogOut }, "Log out"),
  );
  return { element, paused, logIn };
}
