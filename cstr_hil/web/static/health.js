// The scan's figures, and the notices that are not alarms of the loop.

import { arrange, h, setText } from "./dom.js";
import { duration, wallClock, words } from "./format.js";

const FIGURES = [
  ["scan.running", "Scan", (running) => (running ? "Running" : "Stopped")],
  ["scan.standby_ready", "Standby scan", (ready) => (ready ? "Ready" : "Not ready")],
  ["link_up", "Link to the plant", (up) => (up ? "Up" : "Down")],
  ["scan.period", "Period", duration],
  ["scan.sustainable_period", "Shortest period that fits", duration],
  ["scan.duration", "Last scan took", duration],
  ["scan.lateness", "Last scan began late by", duration],
  ["heartbeat", "Scans run", String],
  ["scan.skipped", "Scans skipped", String],
  ["scan.unreported", "Scans the supervisor missed", String],
  ["scan.restarts", "Restarts of the scan", String],
  ["record.dropped", "Rows dropped from the recording", String],
  ["retain.failing", "Writing the retained state", (failing) => (failing ? "Failing" : "No fault")],
  ["start", "Start", (start) => words(start.replace("-", " "))],
];

export function scanPanel(feed) {
  const rows = FIGURES.map(([tag, label, format]) => {
    const figure = h("span.figure", { "data-tag": tag });
    feed.watch(() => {
      setText(figure, format(feed.values[tag]));
      figure.classList.toggle("doubtful", feed.problem !== null);
    });
    return h("li", {}, h("span.text", {}, label), figure);
  });
  return h("ul.rows", {}, rows);
}

function overruns({ values }) {
  return ["unacknowledged", "acknowledged"].includes(values["alarm.overrun"]);
}

// Each gives its text while it applies.
const NOTICES = {
  offline: ({ problem, heard }) =>
    problem &&
    `No connection: ${problem}. These values are from ${wallClock(heard)}. Trying again.`,
  stopped: ({ values }) => !values["scan.running"] && "The scan is not running. Values are stale.",
  shadow: ({ service }) =>
    service.shadow &&
    "Shadow mode: the outputs are computed and shown, but not written to the plant.",
  period: (feed) =>
    overruns(feed) &&
    `The scan is not holding its period of ${duration(feed.values["scan.period"])}. ` +
      `It would hold ${duration(feed.values["scan.sustainable_period"])}: lower the speed.`,
  rejected: ({ values }) =>
    values.start === "state-rejected" &&
    "The retained state was rejected, wholly or in part. The log says what was dropped, and why.",
  retention: ({ values }) =>
    values["retain.failing"] &&
    "The retained state cannot be written. A restart would lose changes, and not go to Auto.",
  dropped: ({ values }) =>
    values["record.dropped"] && `Rows missing from the recording: ${values["record.dropped"]}.`,
};

export function notices(feed) {
  const element = h("div.notices", { role: "status" });
  const lines = Object.entries(NOTICES).map(([name, textOf]) => ({
    line: h("p.notice", { "data-notice": name }),
    textOf,
  }));
  feed.watch(() => {
    for (const { line, textOf } of lines) setText(line, textOf(feed) || "");
    arrange(
      element,
      lines.map(({ line }) => line).filter((line) => line.textContent),
    );
  });
  return element;
}
