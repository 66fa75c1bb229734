// The instructor's panel: the emulated plant's clock, truth, faults and disturbances.

import { tripCause } from "./alarms.js";
import { Refusal, choice, command, confirmed, entry } from "./controls.js";
import { arrange, h, select, setText } from "./dom.js";
import { brief, itemOf, reading, words } from "./format.js";

const INTERLOCKS = {
  watchdog: "The watchdog has ordered the actuators to their safe values.",
  trip: "The plant has tripped, and orders the actuators to their safe values until it is released.",
};

function clock(plant) {
  const refusal = new Refusal();
  const question = "Reset the plant to time 0? Its state and the trends start again.";
  const reset = command(plant, "Reset…", null, refusal, {
    async onclick() {
      if (await confirmed(question, "Reset")) refusal.attempt(() => plant.write({ reset: true }));
    },
  });
  const release = command(plant, "Release trip", { trip_reset: true }, refusal);
  const notice = h("p.notice");
  plant.watch(() => {
    const { interlock, diverged, speed, actual_speed: actual } = plant.values;
    const slow =
      actual > 0 && actual < 0.95 * speed && `The plant reaches only speed ${brief(actual, 3)}.`;
    const blownUp = diverged && "The model has blown up. Its state is held until a reset.";
    const cause = tripCause(plant);
    const held = cause ? `${INTERLOCKS.trip} The cause: ${cause}.` : INTERLOCKS[interlock];
    const stuck = plant
      .tagsUnder("applied")
      .filter((tag) => plant.values[`actuator.${itemOf(tag)}.stuck`])
      .map((tag) => ` But ${itemOf(tag)} is stuck at ${reading(plant.values[tag.name], tag)}.`);
    setText(notice, blownUp || (held && held + stuck.join("")) || slow || "");
    release.hidden = interlock !== "trip";
  });
  const pause = choice(plant, "pause", true, "Pause", refusal);
  return [
    notice,
    h("div.buttons", {}, pause, reset, release),
    refusal.element,
    entry(plant, "speed", "Speed", { unit: "s per s" }),
  ];
}

function truthTable(feed, plant) {
  const rows = feed.tagsUnder("estimate").flatMap((estimate) => {
    const name = itemOf(estimate);
    const truth = plant.tags.get(`state.${name}`) ?? plant.tags.get(`parameter.${name}`);
    if (!truth) return [];
    const cells = [h("td"), h("td")];
    plant.watch(() => {
      setText(cells[0], reading(plant.usableValue(truth.name), estimate));
      setText(cells[1], reading(feed.usableValue(estimate.name), estimate));
    });
    const label = h("th", { scope: "row", title: estimate.description }, name);
    return h("tr", { "data-tag": truth.name }, label, cells, h("td.unit", {}, estimate.unit));
  });
  const head = ["", "True", "Estimate", ""].map((text) => h(text ? "th" : "td", {}, text));
  return h("table", {}, h("thead", {}, h("tr", {}, head)), h("tbody", {}, rows));
}

/** A picker, and below it only what is picked. `groups` are [label, element]. */
function pickOne(label, groups) {
  const shown = h("div");
  const show = () => arrange(shown, [groups[picker.selectedIndex][1]]);
  const picker = select(
    label,
    groups.map(([text]) => [text, text]),
    show,
  );
  show();
  return [h("div.line", {}, h("span.label", {}, label), picker), shown];
}

/** "sensor.cb.dead_time" as "cb sensor" and "Dead time". */
function faultOf(tag) {
  const [kind, variable, fault] = tag.name.split(".");
  return { tag, instrument: `${variable} ${kind}`, label: words(fault) };
}

function faultsInEffect(plant, faults) {
  const refusal = new Refusal();
  const rows = faults.map(({ tag, instrument, label }) => {
    const text = h("span.text");
    const name = `${label} on ${instrument}`;
    const clear = command(plant, "Clear", { [tag.name]: 0 }, refusal, {
      "aria-label": `Clear: ${name}`,
    });
    return { tag, name, text, row: h("li", {}, text, clear) };
  });
  const list = h("ul.rows", { "aria-label": "Faults in effect" });
  plant.watch(() => {
    const active = rows.filter(({ tag }) => plant.values[tag.name]);
    for (const { tag, name, text } of active) {
      const value = plant.values[tag.name];
      setText(text, value === true ? name : `${name}: ${brief(value)} ${tag.unit}`);
    }
    arrange(
      list,
      active.map(({ row }) => row),
    );
  });
  return [list, refusal.element];
}

function faultControls(plant, faults) {
  const instruments = [...new Set(faults.map(({ instrument }) => instrument))];
  const groups = instruments.map((instrument) => {
    const refusal = new Refusal();
    const own = faults.filter((fault) => fault.instrument === instrument);
    const switches = own
      .filter(({ tag }) => tag.type === "flag")
      .map(({ tag, label }) =>
        choice(plant, tag.name, true, label, refusal, { title: tag.description }),
      );
    const entries = own
      .filter(({ tag }) => tag.type !== "flag")
      .map(({ tag, label }) =>
        entry(plant, tag.name, label, { name: `${label} on ${instrument}` }),
      );
    const more = h(
      "details",
      {},
      h("summary", {}, own.length > 5 ? "Noise, lag, bias…" : "Lag, stiction…"),
      entries,
    );
    return [instrument, h("div", {}, h("div.buttons", {}, switches), refusal.element, more)];
  });
  return pickOne("Instrument", groups);
}

function disturbances(plant) {
  const offsets = plant.tagsUnder("input_offset").map((tag) => [`Offset on ${itemOf(tag)}`, tag]);
  const parameters = plant.tagsUnder("parameter").map((tag) => [itemOf(tag), tag]);
  const groups = [...offsets, ...parameters].map(([name, tag]) => [
    name,
    entry(plant, tag.name, "Value", { name, hint: tag.description }),
  ]);
  return pickOne("Change", groups);
}

/** `element` goes on the page at once. Call `fill` when the plant has answered. */
export function instructorPanel(feed) {
  const status = h(
    "p.notice",
    { "data-notice": "plant", role: "status" },
    "Waiting for the plant…",
  );
  const element = h("div.instructor", {}, status);
  const showProblem = (reason) =>
    setText(status, reason ? `No truth: ${reason}. Trying again.` : "");

  function fill(plant) {
    const faults = [...plant.tagsUnder("sensor"), ...plant.tagsUnder("actuator")].map(faultOf);
    const parts = h(
      "div.parts",
      {},
      h("div", {}, h("h2", {}, "Plant"), clock(plant)),
      h(
        "div",
        {},
        h("h2", {}, "Faults"),
        faultControls(plant, faults),
        faultsInEffect(plant, faults),
      ),
      h("div", {}, h("h2", {}, "Disturbances"), disturbances(plant)),
      h("div", {}, h("h2", {}, "Truth against estimate"), truthTable(feed, plant)),
    );
    element.append(parts);
    plant.watch(() => showProblem(plant.problem));
  }
  return { element, fill, showProblem };
}
