// Entries, buttons and switches that write a tag, and say why if the write is refused.

import { h, setText } from "./dom.js";
import { brief, parseNumber } from "./format.js";

/** A line that stays empty until something is refused. */
export class Refusal {
  element = h("p.refusal", { role: "alert" });

  clear() {
    setText(this.element, "");
  }

  /** Whether `action` went through. */
  async attempt(action) {
    this.clear();
    try {
      await action();
      return true;
    } catch (error) {
      const unsure = error.status === 0 || error.status === 502;
      setText(this.element, `${unsure ? "Not confirmed" : "Refused"}: ${error.message}`);
      return false;
    }
  }
}

function limitsOf({ low, high, unit }) {
  if (low === null && high === null) return "";
  if (low !== null && high !== null) return `${brief(low)} to ${brief(high)} ${unit}`;
  return low === null ? `at most ${brief(high)} ${unit}` : `at least ${brief(low)} ${unit}`;
}

/**
 * A number's entry. Enter or Set writes it; Escape or leaving it drops what was typed.
 * `options` may have `name` (for a screen reader), `unit`, `hint` and `enabled()`.
 */
export function entry(feed, tagName, label, options = {}) {
  const tag = feed.tags.get(tagName);
  const name = options.name ?? label;
  const refusal = new Refusal();
  const input = h("input", {
    "aria-label": name,
    title: limitsOf(tag),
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
    refusal.element,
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
    edited = false;
    show();
  }
  input.addEventListener("focus", () => input.select());
  input.addEventListener("input", () => {
    edited = true;
    refusal.clear();
    show();
  });
  input.addEventListener("keydown", (event) => {
    if (event.key !== "Escape") return;
    refusal.clear();
    drop();
  });
  form.addEventListener("focusout", (event) => form.contains(event.relatedTarget) || drop());
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    const typed = input.value;
    if (!edited) return; // what is shown is rounded, and must not be written back
    const written = await refusal.attempt(() => feed.write({ [tagName]: parseNumber(typed) }));
    if (input.value !== typed) return;
    if (form.contains(document.activeElement)) input.focus();
    if (written) drop();
    if (document.activeElement === input) input.select();
  });
  feed.watch(show);
  return form;
}

/** A button that writes `changes`, or what `changes()` gives. Takes attributes and `enabled`. */
export function command(feed, label, changes, refusal, { enabled, ...attributes } = {}) {
  const write = () => feed.write(typeof changes === "function" ? changes() : changes);
  const onclick = () => refusal.attempt(write);
  const button = h("button", { type: "button", onclick, ...attributes }, label);
  feed.watch(() => {
    button.disabled = !feed.mayWrite || enabled?.() === false;
  });
  return button;
}

/** A button that is pressed while `tagName` has `value`. On a flag, a second press releases it. */
export function choice(feed, tagName, value, label, refusal, options) {
  const isOn = () => feed.values[tagName] === value;
  const changes = () => ({ [tagName]: value === true ? !isOn() : value });
  const button = command(feed, label, changes, refusal, options);
  feed.watch(() => button.setAttribute("aria-pressed", isOn()));
  return button;
}

/** Resolves to whether the operator agreed. */
export function confirmed(question, verb) {
  const dialog = h("dialog", { "aria-label": question });
  const button = (text, answer) => h("button", { onclick: () => dialog.close(answer) }, text);
  dialog.append(
    h("p", {}, question),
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
