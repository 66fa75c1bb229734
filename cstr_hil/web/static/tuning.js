// The choice of law, and each law's gains.

import { request } from "./api.js";
import { Refusal, command, entry } from "./controls.js";
import { h, select } from "./dom.js";
import { words } from "./format.js";

export function tuningPanel(feed) {
  const laws = feed.tags.get("law").choices;
  if (laws[0] === "none") return null;
  const refusal = new Refusal();
  const gains = laws.map((law) => {
    const tags = feed.tagsUnder(`tuning.${law}`);
    const entries = tags.map((tag, place) => {
      const label = words(tag.name.slice(`tuning.${law}.`.length));
      const hint = tags[place + 1]?.description === tag.description ? "" : tag.description;
      return entry(feed, tag.name, label, { name: `${label} of ${law}`, hint });
    });
    return h("div.entries", {}, entries);
  });
  // Picking a law only shows its gains, so that it can be tuned before it takes over.
  const picker = select(
    "Law",
    laws.map((law) => [law, law]),
    show,
  );
  picker.value = feed.values.law;
  const use = command(feed, "Use this law", () => ({ law: picker.value }), refusal);
  const inUse = h("span.hint", {}, "In use");

  function show() {
    gains.forEach((list, place) => {
      list.hidden = laws[place] !== picker.value;
    });
    use.hidden = picker.value === feed.values.law;
    inUse.hidden = !use.hidden;
  }
  feed.watch(show);
  const top = h("div.line", {}, h("span.label", {}, "Law"), picker, inUse, use);
  const units = h("p.hint", {}, `Gains use the model's time unit: ${feed.service.time_unit}`);
  return h("div", {}, top, refusal.element, units, gains, saveButton(feed));
}

/** Downloads the scenario with this loop's setpoints, law and gains as they are at that moment. */
function saveButton(feed) {
  const refusal = new Refusal();
  async function download() {
    const { name, text } = await request(`loops/${feed.loop}/scenario`);
    const href = URL.createObjectURL(new Blob([text], { type: "application/toml" }));
    h("a", { href, download: name }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60000); // some browsers read it late
  }
  const onclick = () => refusal.attempt(download);
  const button = h("button", { type: "button", onclick }, "Save as scenario");
  feed.watch(() => {
    button.disabled = !feed.mayWrite;
  });
  const hint = h("span.hint.text", {}, "A file with these setpoints, this law and all gains");
  return h("div.save", {}, h("div.line", {}, hint, button), refusal.element);
}
