"""What was run, as every report states it, so that a reader can run it again."""

from collections.abc import Iterable, Sequence

from cstr_hil.scenario.scenario import Scenario
from cstr_hil.studies.report import Facts


def provenance(
    scenarios: Sequence[Scenario],
    overrides: Sequence[str] | None,
    *more: tuple[str, str],
    until: str | None = None,
    controller: str = "",
) -> Facts:
    """`controller` stands in for the law and the observer where the scenario's own did not run."""
    settings = [scenario.file.controller for scenario in scenarios]
    methods = [
        ("Law", _each(one.law.kind if one.law else "none (open loop)" for one in settings)),
        ("Observer", _each(one.observer.kind for one in settings)),
    ]
    return Facts(
        [
            ("Scenario", _each(scenario.name for scenario in scenarios)),
            *([("Controller", controller)] if controller else methods),
            *more,
            *([("--until", until)] if until else []),
            *(("--set", override) for override in overrides or ["none"]),
        ]
    )


def title_of(what: str, scenarios: Sequence[Scenario]) -> str:
    """With the scenarios' description, if they have one between them."""
    title = f"{what} of {_each(scenario.name for scenario in scenarios)}"
    about = {scenario.file.description for scenario in scenarios}
    return f"{title} ({min(about)})" if len(about) == 1 and any(about) else title


def _each(names: Iterable[str]) -> str:
    return ", ".join(dict.fromkeys(names))
