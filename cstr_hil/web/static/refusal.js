// Why a request failed. The message floats beside its control, so that it moves no other.

import { h, setText } from "./dom.js";

const READING_TIME = 8000; // milliseconds
const GAP = 4;

// A press on the message must not leave the entry, or the click would land on what lies below.
const box = h("p.refusal.floating", { role: "alert", onmousedown: (e) => e.preventDefault() });
document.body.append(box);
let shown = null;

/** Removes the message. With a `control`, only if it is about what was typed there. */
export function dismiss(control) {
  if (control && !(shown?.control === control && shown.isOfTheValue)) return;
  clearInterval(shown?.timer);
  shown = null;
  setText(box, "");
}
addEventListener("click", () => dismiss(), { capture: true });
addEventListener("keydown", (event) => event.key === "Escape" && dismiss());

function follow() {
  const { control, feed, isOfTheValue, isUnsure } = shown;
  // A wrong value is wrong while it is in the box. Any other cause may go without our knowing.
  const lasts = isOfTheValue ? control.matches(".edited") : isUnsure && feed.problem;
  if (lasts) shown.since = performance.now();
  const { left, top, bottom, width } = control.getBoundingClientRect();
  if (!width || performance.now() - shown.since > READING_TIME) return dismiss();
  const room = visualViewport.offsetTop + visualViewport.height - bottom;
  const fits = room > box.offsetHeight + GAP;
  box.style.top = `${fits ? bottom + GAP : top - GAP - box.offsetHeight}px`;
  box.style.left = `${Math.max(GAP, Math.min(left, innerWidth - box.offsetWidth - 5 * GAP))}px`;
}

/** Whether no answer came, so that a change may or may not have been made. */
function isUnsure(error) {
  return error.status === 0 || error.status === 502;
}

/** Whether `action`, which `control` began on `feed`, went through. */
export async function attempt(feed, control, action) {
  dismiss();
  try {
    await action();
    return true;
  } catch (error) {
    dismiss();
    setText(box, `${isUnsure(error) ? "Not confirmed" : "Refused"}: ${error.message}`);
    shown = {
      control,
      feed,
      isOfTheValue: error.status === 422 || error.status === undefined,
      isUnsure: isUnsure(error),
      since: performance.now(),
      timer: setInterval(follow, 50),
    };
    follow();
    return false;
  }
}
