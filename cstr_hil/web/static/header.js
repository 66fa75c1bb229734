// The top line: the scenario, the loop that is shown, the plant's condition, time and the login.

import { byGravity, gravest, isActive, priorityOf } from "./alarms.js";
import { hasLogin, request, sleep } from "./api.js";
import { h, select, setText } from "./dom.js";
import { duration, processClock, words } from "./format.js";

const OVERVIEW_POLL = 2000;

/** Of the loops with the gravest alarm, the next after `shown`. */
function mostUrgent(loops, shown) {
  const worst = gravest(loops.flatMap(({ alarms }) => alarms));
  const tied = loops.filter(({ alarms }) => byGravity(gravest(alarms), worst) === 0);
  return tied.find(({ loop }) => loop > shown) ?? tied[0];
}

/** Such as "3 alarms, P1": how many are active, and the highest priority among them. */
function alarmsOf({ alarms }) {
  const active = alarms.filter(isActive);
  if (!active.length) return alarms.length ? "Cleared alarm" : "";
  const priority = `P${priorityOf(gravest(active))}`;
  return active.length > 1 ? `${active.length} alarms, ${priority}` : `${priority} alarm`;
}

function leadTo(link, others, shown) {
  link.hidden = !others.length;
  if (link.hidden) return;
  const next = mostUrgent(others, shown);
  const alarm = gravest(next.alarms);
  const more = others.length - 1;
  const rest = more ? ` · ${more} more loop${more > 1 ? "s" : ""}` : "";
  setText(link, `Loop ${next.loop}: ${alarmsOf(next)}${rest}`);
  link.href = `#loop=${next.loop}`;
  link.dataset.priority = isActive(alarm) ? priorityOf(alarm) : "";
}

/** `elsewhere` is the link to the alarms of the other loops. */
function loopPicker(feed, elsewhere) {
  const loops = Array.from({ length: feed.service.loops }, (_, i) => [i + 1, `Loop ${i + 1}`]);
  const picker = select("Loop", loops, () => {
    location.hash = `loop=${picker.value}`;
  });
  picker.value = feed.loop;

  async function keepLabelling() {
    while (!feed.stopped) {
      const overview = await request("loops").catch(() => []); // the feed reports the cause
      loops.forEach(([, name], place) => {
        const known = overview[place];
        const parts = known ? [words(known.values.actual_mode), alarmsOf(known)] : ["unknown"];
        setText(picker.options[place], [name, ...parts].filter(Boolean).join(" · "));
      });
      const others = overview.filter(({ loop, alarms }) => loop !== feed.loop && alarms.length);
      leadTo(elsewhere, others, feed.loop);
      await sleep(OVERVIEW_POLL);
    }
  }
  keepLabelling();
  return picker;
}

/** Why the process is not moving on, or "". With no `plant`, only its clock tells. */
function conditionOf(feed, plant) {
  if (feed.problem) return "";
  if (plant?.problem && !plant.isForbidden) return "Plant not answering";
  if (plant?.values && plant.usableValue("pause")) return "Plant paused";
  if (!feed.values["scan.running"]) return "";
  if (!feed.values.link_up) return "No link to the plant";
  return feed.standsStill ? "Plant time stopped" : "";
}

function fact(feed, label, tagName, format) {
  const figure = h("strong", { "data-fact": tagName });
  feed.watch(() => {
    setText(figure, format(feed.values[tagName]));
    const isUnseen = tagName === "time" && !feed.values.link_up;
    figure.classList.toggle("doubtful", isUnseen || feed.quality(tagName) === "stale");
  });
  return h("span.fact", {}, label, figure);
}

export function header(feed, plant, onLogIn, onLogOut) {
  const { scenario, description, model, loops, user, role } = feed.service;
  const condition = h("span.flag.abnormal", { "data-fact": "plant", role: "status" });
  const elsewhere = h("a.flag", { hidden: "" });
  const logIn = h("button", { hidden: "", onclick: onLogIn }, "Log in");
  feed.watch(() => {
    setText(condition, conditionOf(feed, plant));
    // The controller may have no logins while the plant has.
    logIn.hidden = hasLogin() || !(plant?.isForbidden || plant?.service?.user);
  });
  const about = h("span.about", { title: description }, description || model);
  const login = [
    user && h("span.fact", {}, words(role), h("strong", {}, user)),
    logIn,
    hasLogin() && h("button", { onclick: onLogOut }, "Log out"),
  ];
  return h(
    loops > 1 ? "header" : "header.one-loop",
    {},
    h(
      "div.first",
      {},
      h("h1", {}, scenario),
      loops > 1 && loopPicker(feed, elsewhere),
      about,
      h("div.who", {}, login),
    ),
    h(
      "div.second",
      {},
      h("div.flags", {}, condition, elsewhere),
      fact(feed, "Process time", "time", processClock),
      fact(feed, "Scan", "scan.period", duration),
      fact(feed, "Link", "link_up", (up) => (up ? "up" : "down")),
    ),
  );
}
