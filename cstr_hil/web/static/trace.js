// One loop's trend data: the service's history, carried on with what the page itself sees.

const MAX_ROWS = 4000;

export class Trace {
  /** By tag, arrays of equal length in rising `time`. A null breaks the line. */
  columns = { time: [] };
  /** Counts changes. */
  revision = 0;

  /** `restarted` says that the service has forgotten what came before its history. */
  load(history, restarted) {
    const carriesOn = restarted && !(history.time[0] < this.columns.time.at(-1));
    if (carriesOn) this.breakLines();
    const older = carriesOn ? this.columns : {};
    const joined = Object.entries(history).map(([name, values]) => [
      name,
      [...(older[name] ?? older.time?.map(() => null) ?? []), ...values],
    ]);
    this.columns = Object.fromEntries(joined);
    this.revision++;
  }

  add(time, valueOf) {
    const last = this.columns.time.at(-1);
    for (const [name, values] of Object.entries(this.columns)) {
      if (time < last)
        values.length = 0; // the plant was reset or restarted
      else if (time === last) values.pop();
      values.push(name === "time" ? time : valueOf(name));
    }
    if (this.columns.time.length > MAX_ROWS) this.#thinTheOlderHalf();
    this.revision++;
  }

  breakLines() {
    for (const [name, values] of Object.entries(this.columns)) {
      if (name !== "time" && values.length) values[values.length - 1] = null;
    }
    this.revision++;
  }

  #thinTheOlderHalf() {
    for (const [name, values] of Object.entries(this.columns)) {
      this.columns[name] = values.flatMap((value, row) => {
        if (row >= MAX_ROWS / 2) return [value];
        return row % 2 ? [] : [values[row + 1] === null ? null : value];
      });
    }
  }
}
