// Alarms. A priority is shown three ways at once: by colour, shape and number.

import { Refusal, command } from "./controls.js";
import { arrange, h, panel, setText } from "./dom.js";
import { brief, wallClock } from "./format.js";

const STATES = {
  unacknowledged: "Active, not acknowledged",
  acknowledged: "Active, acknowledged",
  "returned-unacknowledged": "Cleared, not acknowledged",
};

export function priorityOf({ severity }) {
  return severity >= 900 ? 1 : severity >= 600 ? 2 : 3;
}

function needsAcknowledging(alarm) {
  return alarm.state !== "acknowledged";
}

/** Why our own plant has tripped, or "". The controller does not know, so `plant` is asked. */
export function tripCause(plant) {
  const tag = plant?.values && !plant.problem && plant.tags.get(plant.values.trip_cause);
  if (!tag) return "";
  const [value, limit] = [plant.values.trip_value, plant.values.trip_limit].map((number) =>
    `${brief(number)}\u00a0${tag.unit}`.trim(),
  );
  return `${tag.name} reached ${value}, and its trip limit is ${limit}`;
}

function describe(feed, plant, name) {
  const { description } = feed.tags.get(name);
  const cause = name === "alarm.trip" && tripCause(plant);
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
    element.setAttribute("aria-label", `Priority ${priorityOf(alarm)} alarm`);
    setText(element, String(priorityOf(alarm)));
  });
  return element;
}

/** The first of the standing alarms on a variable, such as "cb". */
export function badgeOn(feed, variable) {
  const tags = feed.service.alarms.filter((rule) => rule.variable === variable).map((r) => r.tag);
  return badge(feed, () => feed.alarms.find((alarm) => tags.includes(alarm.tag)));
}

function summary(alarms) {
  const waiting = alarms.filter(needsAcknowledging).length;
  const count = `${alarms.length} alarm${alarms.length === 1 ? "" : "s"}`;
  return waiting ? `${count}, ${waiting} not acknowledged` : count;
}

/** The most urgent alarm, in a line that is always in view. */
export function alarmBanner(feed, plant) {
  const refusal = new Refusal();
  const text = h("span.text", { role: "status" });
  const count = h("span.hint");
  const all = command(feed, "Acknowledge all", { acknowledge_all: true }, refusal, {
    enabled: () => feed.alarms.some(needsAcknowledging),
  });
  const first = badge(feed, () => feed.alarms[0]);
  const element = h("div.banner", {}, first, text, count, refusal.element, all);
  feed.watch(() => {
    const [alarm] = feed.alarms;
    const quiet = feed.quality("time") === "stale" ? "Alarm state unknown" : "No alarms";
    setText(text, alarm ? describe(feed, plant, alarm.tag) : quiet);
    setText(count, alarm ? summary(feed.alarms) : "");
    element.classList.toggle("quiet", !alarm);
  });
  return element;
}

function alarmRow(feed, plant, rule, refusal) {
  const current = () => feed.alarms.find((alarm) => alarm.tag === rule.tag);
  const { description } = feed.tags.get(rule.tag);
  const what = h("span");
  const state = h("div.hint");
  const acknowledge = command(feed, "Ack", { [rule.acknowledge_tag]: true }, refusal, {
    "aria-label": `Acknowledge: ${description}`,
    enabled: () => current() !== undefined && needsAcknowledging(current()),
  });
  feed.watch(() => {
    const alarm = current();
    setText(what, describe(feed, plant, rule.tag));
    if (alarm) setText(state, `${wallClock(alarm.since)} · ${STATES[alarm.state]}`);
  });
  const text = h("div.text", {}, what, state);
  return h("li", { "data-tag": rule.tag }, badge(feed, current), text, acknowledge);
}

export function alarmList(feed, plant) {
  const refusal = new Refusal();
  const rows = new Map(feed.service.alarms.map((r) => [r.tag, alarmRow(feed, plant, r, refusal)]));
  const none = h("li.hint");
  const list = h("ul.rows.alarms");
  feed.watch(() => {
    setText(none, feed.quality("time") === "stale" ? "Unknown" : "None");
    arrange(list, feed.alarms.length ? feed.alarms.map((alarm) => rows.get(alarm.tag)) : [none]);
  });
  return panel("Alarms", list, refusal.element);
}
