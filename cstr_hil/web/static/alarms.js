// Alarms. A priority is shown three ways at once: by colour, shape and number.

import { command } from "./controls.js";
import { arrange, h, panel, setText } from "./dom.js";
import { amount, wallClock } from "./format.js";

const STATES = {
  unacknowledged: "Active, not acknowledged",
  acknowledged: "Active, acknowledged",
  "returned-unacknowledged": "Not acknowledged",
};

export function priorityOf({ severity }) {
  return severity >= 900 ? 1 : severity >= 600 ? 2 : 3;
}

export function isActive(alarm) {
  return alarm.state !== "returned-unacknowledged";
}

/** Orders alarms: active ones first, then by severity, then those that are not acknowledged. */
export function byGravity(a, b) {
  const waits = needsAcknowledging(b) - needsAcknowledging(a);
  return isActive(b) - isActive(a) || b.severity - a.severity || waits;
}

export function gravest(alarms) {
  return [...alarms].sort(byGravity)[0];
}

function needsAcknowledging(alarm) {
  return alarm.state !== "acknowledged";
}

/** Why our own plant has tripped, or "". The controller does not know, so `plant` is asked. */
export function tripCause(plant) {
  const tag = plant?.values && !plant.problem && plant.tags.get(plant.values.trip_cause);
  if (!tag) return "";
  const [value, limit] = ["trip_value", "trip_limit"].map((name) => amount(plant.values[name], tag));
  return `${tag.name} reached ${value}, and its trip limit is ${limit}`;
}

/** An alarm's text is in the present tense, so one that does not hold now is only quoted. */
function describe(feed, plant, alarm) {
  const { description } = feed.tags.get(alarm.tag);
  if (!isActive(alarm)) return `Cleared: “${description}”`;
  if (feed.problem) return `Last known: “${description}”`;
  const cause = alarm.tag === "alarm.trip" && tripCause(plant);
  return cause ? `${description}: ${cause}` : description;
}

/** The symbol of whichever alarm `find()` gives, and nothing if it gives none. */
export function badge(feed, find) {
  const element = h("span.badge", { role: "img" });
  feed.watch(() => {
    const alarm = find();
    element.hidden = !alarm;
    if (!alarm) return;
    Object.assign(element.dataset, { priority: priorityOf(alarm), state: alarm.state });
    const label = `Priority ${priorityOf(alarm)} alarm${isActive(alarm) ? "" : ", cleared"}`;
    element.setAttribute("aria-label", label);
    setText(element, String(priorityOf(alarm)));
  });
  return element;
}

/** The gravest of the standing alarms on a variable, such as "cb". */
export function badgeOn(feed, variable) {
  const tags = feed.service.alarms.filter((rule) => rule.variable === variable).map((r) => r.tag);
  return badge(feed, () => gravest(feed.alarms.filter((alarm) => tags.includes(alarm.tag))));
}

function summary(alarms) {
  const waiting = alarms.filter(needsAcknowledging).length;
  const count = `${alarms.filter(isActive).length} active`;
  return waiting ? `${count}, ${waiting} not acknowledged` : count;
}

/** The most urgent alarm, in a line that is always in view. */
export function alarmBanner(feed, plant) {
  const text = h("span.text", { role: "status" });
  const count = h("span.hint");
  const enabled = () => feed.alarms.some(needsAcknowledging);
  const all = command(feed, "Acknowledge all", { acknowledge_all: true }, { enabled });
  const none = feed.service.loops > 1 ? `No alarms in loop ${feed.loop}` : "No alarms";
  const first = badge(feed, () => feed.alarms[0]);
  const element = h("div.banner", {}, first, text, count, all);
  feed.watch(() => {
    const [alarm] = feed.alarms;
    const quiet = feed.quality("time") === "stale" ? "Alarm state unknown" : none;
    setText(text, alarm ? describe(feed, plant, alarm) : quiet);
    setText(count, alarm ? summary(feed.alarms) : "");
    element.classList.toggle("quiet", !alarm || !isActive(alarm));
  });
  return element;
}

function alarmRow(feed, plant, rule) {
  const current = () => feed.alarms.find((alarm) => alarm.tag === rule.tag);
  const { description } = feed.tags.get(rule.tag);
  const what = h("span");
  const state = h("div.hint");
  const changes = { [rule.acknowledge_tag]: true };
  const acknowledge = command(feed, "Ack", changes, {
    "aria-label": `Acknowledge: ${description}`,
    enabled: () => current() !== undefined && needsAcknowledging(current()),
  });
  feed.watch(() => {
    const alarm = current();
    if (!alarm) return;
    setText(what, describe(feed, plant, alarm));
    setText(state, `${wallClock(alarm.since)} · ${STATES[alarm.state]}`);
  });
  const text = h("div.text", {}, what, state);
  return h("li", { "data-tag": rule.tag }, badge(feed, current), text, acknowledge);
}

export function alarmList(feed, plant) {
  const rows = new Map(feed.service.alarms.map((r) => [r.tag, alarmRow(feed, plant, r)]));
  const none = h("li.hint");
  const list = h("ul.rows.alarms");
  feed.watch(() => {
    setText(none, feed.quality("time") === "stale" ? "Unknown" : "None");
    arrange(list, feed.alarms.length ? feed.alarms.map((alarm) => rows.get(alarm.tag)) : [none]);
  });
  return panel("Alarms", list);
}
