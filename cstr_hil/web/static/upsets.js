// What is acting on the emulated plant: its faults and its disturbances.

import { command } from "./controls.js";
import { arrange, h, setText } from "./dom.js";
import { amount, brief, itemOf, processClock, words } from "./format.js";

const SIGNALS = { uniform: "Uniform noise", gaussian: "Gaussian noise", sine: "Sine" };
const FAULT_DETAILS = {
  chatter: { hint: "The share of steps in the wrong state, from 0 to 1" },
  slip_jump: { hint: "With -1 it jumps by the whole stiction", absent: -1 },
};

/** Every fault's tag. "sensor.cb.dead_time" has the instrument "cb sensor" and the label "Dead time". */
export function faultsOf(plant) {
  return [...plant.tagsUnder("sensor"), ...plant.tagsUnder("actuator")].map((tag) => {
    const [kind, variable, fault] = tag.name.split(".");
    const [instrument, label] = [`${variable} ${kind}`, words(fault)];
    return { tag, instrument, label, name: `${label} on ${instrument}`, ...FAULT_DETAILS[fault] };
  });
}

/** The offsets and the parameters. */
export function disturbancesOf(plant) {
  return [
    ...plant.tagsUnder("input_offset").map((tag) => ({ tag, name: `Offset on ${itemOf(tag)}` })),
    ...plant.tagsUnder("parameter").map((tag) => ({ tag, name: itemOf(tag) })),
  ];
}

function changeRow(plant, { tag, name, absent = 0 }) {
  const usual = plant.service.undisturbed?.[tag.name] ?? absent;
  const text = h("span.text");
  const clear = command(plant, "Clear", { [tag.name]: usual }, { "aria-label": `Clear: ${name}` });
  const row = h("li", {}, text, clear);
  return () => {
    const value = plant.values[tag.name];
    if (Number(value) === usual) return null;
    const before = tag.name.startsWith("parameter.") ? `, from ${brief(usual, 6)}` : "";
    setText(text, value === true ? name : `${name}: ${amount(value, tag)}${before}`);
    return row;
  };
}

function signalRow(plant, { target, kind, amplitude, relative, start, stop }) {
  const tag = plant.tags.get(`parameter.${target}`) ?? plant.tags.get(`mv.${target}`);
  const size = relative ? `${brief(100 * amplitude)}\u00a0%` : amount(amplitude, tag);
  const until = stop === null ? "" : `, until ${processClock(stop)}`;
  const text = h("span.text", {}, `${SIGNALS[kind]} of ${size} on ${target}${until}`);
  const row = h("li", {}, text, h("span.hint", {}, "scenario"));
  return () => (start <= plant.values.time && plant.values.time < (stop ?? Infinity) ? row : null);
}

export function upsetList(plant) {
  // Each gives its row while it is in effect.
  const rows = [
    ...[...faultsOf(plant), ...disturbancesOf(plant)].map((one) => changeRow(plant, one)),
    ...(plant.service.disturbances ?? []).map((signal) => signalRow(plant, signal)),
  ];
  const none = h("li.hint");
  const list = h("ul.rows", { "aria-label": "In effect" });
  plant.watch(() => {
    const active = plant.problem ? [] : rows.map((row) => row()).filter(Boolean);
    setText(none, plant.problem ? "Unknown" : "No faults or disturbances");
    arrange(list, active.length ? active : [none]);
  });
  return list;
}
