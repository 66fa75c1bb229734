"""The result of a search for gains, in tables."""

from collections.abc import Iterator, Mapping

import tomli_w

from controller_service.loop.law_bank import gains_of
from cstr_hil.studies.design import tuning_tables
from cstr_hil.studies.report import Listing, Table
from cstr_hil.studies.tuning import Candidate, Outcome, Result

_UNITS = "mean error, and an input's mean move in a sample, in % of the span"


def result_tables(result: Result) -> list[Table]:
    before, after = _gains(result.before), _gains(result.after)
    gains = [[name, f"{before[name]:.4g}", f"{after[name]:.4g}"] for name in before]
    cases = zip(result.trials, result.before.outcomes, result.after.outcomes, strict=True)
    plants = [[trial.label, *_figures(old, new)] for trial, old, new in cases]
    plants.append(["all: the mean error and the largest move", *_figures(*result[1:3])])
    headings = ["plant", "error before", "after", "move before", "after"]
    return [
        Table(f"Plants ({_UNITS})", headings, plants),
        Table(f"Gains, of {result.tried} tunings tried", ["gain", "before", "after"], gains),
    ]


def summary_table(results: Mapping[str, Result]) -> Table:
    rows = [
        [label, str(result.tried), *_figures(result.before, result.after)]
        for label, result in results.items()
    ]
    headings = ["run", "tunings tried", "error before", "after", "move before", "after"]
    return Table(f"Tuning, over all plants ({_UNITS})", headings, rows)


def listing(result: Result) -> Listing:
    law = tuning_tables(result.after.scenario)["law"]
    text = tomli_w.dumps({"controller": {"law": law}})
    return Listing("To paste into the scenario, in place of its law", text)


def shortfalls(result: Result) -> Iterator[str]:
    after = result.after
    if result.tried == 1:
        yield "the law has no gain that is not zero, so there was nothing to search"
    if after.movement > result.max_move:
        yield (
            f"no tuning was found that keeps the move within {100 * result.max_move:g} %: the "
            f"least is {100 * after.movement:.3g} %; raise --max-move or --effort"
        )
    for trial, outcome in zip(result.trials, after.outcomes, strict=True):
        if outcome.failure:
            count = f"{after.failures} of {len(result.trials)} plants"
            yield f"it still fails on {count}, first {trial.label}: {outcome.failure}"
            return


def _gains(candidate: Candidate) -> dict[str, float]:
    config = candidate.scenario.loop_config
    gains = gains_of(config.law_kinds[:1], config.laws[:1])
    return {gain.tag.removeprefix(f"tuning.{config.law_kinds[0]}."): gain.value for gain in gains}


def _figures(old: Outcome | Candidate, new: Outcome | Candidate) -> list[str]:
    marks = [" (fails)" if isinstance(one, Outcome) and one.failure else "" for one in (old, new)]
    errors = [f"{100 * one.error:.3g}{mark}" for one, mark in zip((old, new), marks, strict=True)]
    return [*errors, *(f"{100 * one.movement:.2f}" for one in (old, new))]
