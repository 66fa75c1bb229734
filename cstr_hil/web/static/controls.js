// Entries, buttons and switches that write a tag, and say why if the write is refused.

import { h } from "./dom.js";
import { brief, parseNumber, statedLimit } from "./format.js";
import { attempt, dismiss } from "./refusal.js";

function limitsOf({ low, high, unit }, proviso) {
  const [least, most] = [low, high].map((end, i) => end !== null && statedLimit(end, i === 0));
  if (!least && !most) return "";
  const range = !most ? `at least ${least}` : least ? `${least} to ${most}` : `at most ${most}`;
  return `${range} ${unit}`.trim() + (proviso ? `, ${proviso}` : "");
}

/**
 * A number's entry. Enter or Set writes it; Escape or leaving it drops what was typed.
 * `options` may have `name` (for a screen reader), `unit`, `hint`, `enabled()`, and `proviso` for
 * a check that goes beyond the tag's range.
 */
export function entry(feed, tagName, label, options = {}) {
  const tag = feed.tags.get(tagName);
  const name = options.name ?? label;
  const input = h("input", {
    "aria-label": name,
    title: limitsOf(tag, options.proviso),
    autocomplete: "off",
    maxlength: 32,
    enterkeyhint: "send",
  });
  // Safari does not focus a pressed button, which would read as leaving the entry.
  const keepFocus = (event) => event.preventDefault();
  const set = h("button.set", { "aria-label": `Set ${name}`, onmousedown: keepFocus }, "Set");
  const form = h(
    "form.entry",
    { "data-tag": tagName },
    h("span.label", { title: tag.description }, label),
    input,
    h("span.unit", {}, options.unit ?? tag.unit),
    set,
    options.hint && h("p.hint", {}, options.hint),
  );
  let edited = false;

  function show() {
    input.disabled = !feed.mayWrite || options.enabled?.() === false;
    edited &&= !input.disabled;
    form.classList.toggle("edited", edited);
    form.classList.toggle("doubtful", feed.quality(tagName) === "stale");
    set.disabled = !edited;
    const text = brief(feed.values[tagName], 6);
    if (edited || input.value === text) return;
    input.value = text;
    if (document.activeElement === input) input.select(); // so that typing still replaces it
  }
  function drop() {
    dismiss(form);
    edited = false;
    show();
  }
  input.addEventListener("focus", () => input.select());
  input.addEventListener("input", () => {
    edited = true;
    dismiss();
    show();
  });
  input.addEventListener("keydown", (event) => event.key === "Escape" && drop());
  form.addEventListener("focusout", (event) => form.contains(event.relatedTarget) || drop());
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    const typed = input.value;
    if (!edited) return; // what is shown is rounded, and must not be written back
    const written = await attempt(feed, form, () => feed.write({ [tagName]: parseNumber(typed) }));
    if (input.value !== typed) return;
    if (form.contains(document.activeElement)) input.focus();
    if (written) drop();
    if (document.activeElement === input) input.select();
  });
  feed.watch(show);
  return form;
}

/** A button that writes `changes`, or what `changes()` gives. Takes attributes and `enabled`. */
export function command(feed, label, changes, { enabled, ...attributes } = {}) {
  const write = () => feed.write(typeof changes === "function" ? changes() : changes);
  const onclick = () => attempt(feed, button, write);
  const button = h("button", { type: "button", onclick, ...attributes }, label);
  feed.watch(() => {
    button.disabled = !feed.mayWrite || enabled?.() === false;
  });
  return button;
}

/** A button that is pressed while `tagName` has `value`. If it `toggles`, a press releases it. */
export function choice(feed, tagName, value, label, { toggles, ...options } = {}) {
  const isOn = () => feed.values[tagName] === value;
  const changes = () => ({ [tagName]: toggles ? !isOn() : value });
  const button = command(feed, label, changes, options);
  feed.watch(() => button.setAttribute("aria-pressed", isOn()));
  return button;
}

/** Resolves to whether the operator agreed. */
export function confirmed(question, details, verb) {
  const dialog = h("dialog.question", { "aria-label": question });
  const button = (text, answer) => h("button", { onclick: () => dialog.close(answer) }, text);
  dialog.append(
    h("h1", {}, question),
    ...details,
    h("div.buttons", {}, button("Cancel", ""), button(verb, "yes")),
  );
  document.body.append(dialog);
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.addEventListener("close", () => {
      dialog.remove();
      resolve(dialog.returnValue === "yes");
    });
  });
}
