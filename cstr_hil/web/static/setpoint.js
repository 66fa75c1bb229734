// What else acts on a setpoint: the scenario's profile, and the soft limits of the law.

import { command } from "./controls.js";
import { h, setText } from "./dom.js";
import { amount, processClock } from "./format.js";

const AT_THE_LIMIT = 0.005; // of the variable's range

function course({ time, value }, now, tag) {
  const next = time.findIndex((at) => at > now);
  if (next < 1) return "Following a profile";
  const [target, when] = [amount(value[next], tag), processClock(time[next])];
  if (value[next] !== value[next - 1]) return `Profile: ramps to ${target} by ${when}`;
  const later = value.slice(next).find((other) => other !== value[next]);
  return `Profile: holds until ${when}${later === undefined ? "" : `, then to ${amount(later, tag)}`}`;
}

/** Where the profile is taking the setpoint, and a button that stops it. Null with no profile. */
export function profileLine(feed, variable) {
  const tag = feed.tags.get(`sp.${variable}`);
  const profile = feed.service.profiles[tag.name];
  if (!profile) return null;
  const isRunning = () => feed.values[`profile.${variable}`];
  const text = h("span.note.text");
  const stop = command(feed, "Stop", () => ({ [tag.name]: feed.values[tag.name] }), {
    "aria-label": `Stop the profile of ${variable}`,
    enabled: isRunning,
  });
  feed.watch(() => {
    const now = feed.values.time;
    const over = now < profile.time.at(-1) ? "was stopped" : "is over";
    const idle = `The profile ${over}. A reset starts it again.`;
    setText(text, isRunning() ? course(profile, now, tag) : idle);
    text.classList.toggle("running", isRunning());
    text.classList.toggle("doubtful", feed.quality(tag.name) === "stale");
  });
  return h("div.line", { "data-tag": `profile.${variable}` }, text, stop);
}

/** The soft limits of every law, each with the name of its `law`. */
export function softLimits(feed) {
  return feed.service.laws.flatMap(({ name, soft_limits: limits }) =>
    limits.filter(({ tag }) => feed.tags.has(tag)).map((limit) => ({ ...limit, law: name })),
  );
}

/** What the limits of the law in use mean for a setpoint, and whether they stand in its way. */
function verdictOn(feed, controlled) {
  const { law, actual_mode: mode } = feed.values;
  const limits = softLimits(feed).filter((limit) => limit.law === law);
  const excess = (limit, value) => (value - feed.values[limit.tag]) * (limit.side === "high" || -1);
  const keeps = ({ variable, side, tag }) =>
    `${law} keeps ${variable} ${side === "high" ? "below" : "above"} ` +
    amount(feed.values[tag], feed.bestTag(variable));
  const own = limits.filter(({ variable }) => variable === controlled);
  const passed = own.find((limit) => excess(limit, feed.values[`sp.${controlled}`]) > 0);
  if (passed) return [`SP will not be reached: ${keeps(passed)}.`, true];
  const reached = limits.find((limit) => {
    const { name, low, high } = feed.bestTag(limit.variable);
    const value = feed.usableValue(name) ?? NaN;
    return !own.includes(limit) && excess(limit, value) > -AT_THE_LIMIT * (high - low);
  });
  if (reached && mode === "auto") return [`SP may not be reached: ${keeps(reached)}.`, true];
  const [first] = [...own, ...limits];
  return [first ? `In Auto, ${keeps(first)}.` : `${law} has no soft limits.`, false];
}

/** Null if no law of this loop has soft limits. */
export function limitLine(feed, variable) {
  if (!softLimits(feed).length) return null;
  const line = h("p.note", { "data-limits": variable });
  feed.watch(() => {
    const [text, isInTheWay] = verdictOn(feed, variable);
    setText(line, text);
    line.title = text;
    line.classList.toggle("warning", isInTheWay);
    line.classList.toggle("doubtful", feed.quality("law") === "stale");
  });
  return line;
}
