"""The laws that a loop can run, with their live tuning and the running law's state."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from controller_service.method import Law, Method, Signals, State
from controller_service.traced import SOLVE_TIME, Forecast, Predictive, completed
from cstr_core.errors import NUMERIC_FAULTS, UserError
from cstr_core.formats.settings import validate
from cstr_core.kernel.arithmetic import is_finite
from cstr_core.kernel.structure import Traceable
from cstr_core.kernel.system import Vector
from cstr_core.model.variables import Variable
from cstr_core.tags.table import Refusal, WriteRefusedError

MAX_GAINS = 300  # of one law; eight laws then fill the writable registers

_Path = tuple[str | int, ...]


class Gain(NamedTuple):
    """One number in a law's tuning."""

    tag: str
    law: int
    path: _Path
    value: float

    def put(self, table: dict[str, Any], value: float) -> None:
        """Give it this value in its law's table of keys."""
        entry: Any = table
        for part in self.path[:-1]:
            entry = entry[part]
        entry[self.path[-1]] = float(value)


def gains_of(kinds: Sequence[str], laws: Sequence[Method[Any]]) -> list[Gain]:
    """Every float in every law's tuning. List positions count from 1 in the tag's name."""
    return [
        Gain(".".join(["tuning", kind, *map(_part_name, path)]), index, path, value)
        for index, (kind, law) in enumerate(zip(kinds, laws, strict=True))
        for path, value in list(_floats(law.tuning.model_dump(), ()))[:MAX_GAINS]
    ]


def gain_warnings(kinds: Sequence[str], laws: Sequence[Method[Any]]) -> Iterator[str]:
    """A line for each law that has more gains than there are registers for."""
    for kind, law in zip(kinds, laws, strict=True):
        paths = [path for path, _ in _floats(law.tuning.model_dump(), ())]
        if names := [".".join(map(_part_name, path)) for path in paths[MAX_GAINS:]]:
            yield (
                f"{kind}: the Modbus map has room for {MAX_GAINS} gains of one law, so these have "
                f"no tag and keep their values while the loop runs: {', '.join(names)}"
            )


def diagnostics_of(laws: Sequence[Law[Any]]) -> list[Variable]:
    """Every law's diagnostics. Those of one name share a tag, as the first law describes it."""
    by_name: dict[str, Variable] = {}
    for law in laws:
        for item in law.diagnostics:
            by_name.setdefault(item.name, item)
    return list(by_name.values())


def _part_name(part: str | int) -> str:
    return str(part + 1) if isinstance(part, int) else part


def _floats(value: object, path: _Path) -> Iterator[tuple[_Path, float]]:
    if isinstance(value, float):
        yield path, float(value)
    elif isinstance(value, dict | list):
        for key, entry in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _floats(entry, (*path, key))


class LawBank(Traceable):
    """A loop's law and its alternatives.

    `active` indexes the law that runs in Auto. `state` is None until that law starts.

    `superseded` has the gains of the running law that were changed since its last step, as they
    were then.
    """

    traced = ("running", "state", "diagnostics", "superseded", "_blank", "look_ahead", "_clock")

    def __init__(self, kinds: Sequence[str], laws: Sequence[Law[Any]]) -> None:
        self._laws = list(laws)
        self._gains = {gain.tag: gain for gain in gains_of(kinds, laws)}
        self._changed: dict[str, float] = {}
        self.gain_values = [gain.value for gain in self._gains.values()]
        names = [item.name for item in diagnostics_of(laws)]
        self._places = [
            list(enumerate(names.index(item.name) for item in law.diagnostics)) for law in laws
        ]
        self._blank = [0.0] * len(names)
        self.diagnostics: Vector = self._blank
        self.active = 0
        self.state: State | None = None
        self.superseded: dict[str, float] = {}
        self.failure = ""
        self._clock: tuple[Callable[[], float], int] | None = None
        self._find_the_running_law()

    def time_with(self, clock: Callable[[], float]) -> None:
        """Fill in `SOLVE_TIME` from now on, if a law has it."""
        shown = diagnostics_of(self._laws)
        self._clock = (clock, shown.index(SOLVE_TIME)) if SOLVE_TIME in shown else None

    def forecast(self) -> Forecast | None:
        law = self.running and self.running[0]
        return law.forecast(self.state) if isinstance(law, Predictive) and self.state else None

    @property
    def calls_its_solver(self) -> bool:
        """The running law did so in its last step, and is likely to in the next."""
        law = self.running and self.running[0]
        return bool(
            self.state and isinstance(law, Predictive) and law.called_its_solver(self.state)
        )

    def _find_the_running_law(self) -> None:
        """With the places of its diagnostics; or None, in a loop with no law."""
        self.running = (self._laws[self.active], self._places[self.active]) if self._laws else None
        law = self.running and self.running[0]
        self.look_ahead: Vector = law.look_ahead if isinstance(law, Predictive) else ()

    def run(self, signals: Signals, bumpless: bool) -> Vector | None:
        """The law's finite command, or None with the cause in `failure`."""
        assert self.running is not None
        law, places = self.running
        if self.superseded:
            self.superseded = {}
        began = self._clock[0]() if self._clock else 0.0
        try:
            state = law.start(signals, bumpless) if self.state is None else self.state
            state, (u, diagnostics) = law.step(state, signals)
            if len(u) != len(signals.applied) or not is_finite(sum(u, sum(diagnostics, 0.0))):
                raise FloatingPointError("the command is not one finite number for each input")
            if len(diagnostics) != len(places):
                raise ValueError("there is not one value for each of its diagnostics")
            shown = self._blank.copy()
            for own, place in places:
                shown[place] = diagnostics[own]
        except Exception as error:  # a user's law may raise anything; the loop must fail safely
            self.state = None
            self.failure = f"the law failed: {error!r}"
            return None
        if self._clock:
            shown[self._clock[1]] = self._clock[0]() - began
        self.state, self.diagnostics = state, shown
        return u

    def run_superseded(self, signals: Signals) -> Vector | None:
        """What `run` would give with the gains as they were. It changes nothing."""
        try:
            _, (u, _) = self._retuned(self.superseded)[self.active].step(self.state or {}, signals)
            return u if len(u) == len(signals.applied) and math.isfinite(sum(u)) else None
        except Exception:  # as in `run`, which reports it if the new gains fail too
            return None

    def select(self, index: int) -> None:
        if index != self.active:
            self.active, self.state, self.superseded = index, None, {}
            self._find_the_running_law()

    def retune(self, changes: Mapping[str, float]) -> None:
        """Apply all of these gains, or raise WriteRefusedError and apply none."""
        self._laws = self._retuned(changes)
        self._find_the_running_law()
        running = [tag for tag in changes if self._gains[tag].law == self.active]
        before = {tag: self._changed.get(tag, self._gains[tag].value) for tag in running}
        self.superseded = before | self.superseded
        self._changed = {**self._changed, **changes}
        self.gain_values = [self._changed.get(tag, gain.value) for tag, gain in self._gains.items()]

    def _retuned(self, changes: Mapping[str, float]) -> list[Law[Any]]:
        tables: dict[int, dict[str, Any]] = {}
        for tag, value in changes.items():
            gain = self._gains[tag]
            gain.put(tables.setdefault(gain.law, self._laws[gain.law].tuning.model_dump()), value)
        rebuilt = {index: _rebuilt(self._laws[index], table) for index, table in tables.items()}
        return [rebuilt.get(index, law) for index, law in enumerate(self._laws)]

    def save(self) -> State:
        return {
            "active": self.active,
            "tuning": self._changed,
            "superseded": self.superseded,
            "state": self.state,
            "diagnostics": list(self.diagnostics),
        }

    def restore(self, saved: State) -> None:
        wanted = {tag: self._gains[tag].value for tag in self._changed} | saved["tuning"]
        if wanted != self._changed:
            self.retune(wanted)
        self._changed = saved["tuning"]
        self.superseded = saved["superseded"]
        self.active = saved["active"]
        self._find_the_running_law()
        self.state = completed(self.running and self.running[0], saved["state"])
        self.diagnostics = saved["diagnostics"]


def _rebuilt(law: Law[Any], table: dict[str, Any]) -> Law[Any]:
    try:
        return type(law)(law.problem, validate(law.tuning_type, table))
    except (UserError, *NUMERIC_FAULTS) as error:
        raise WriteRefusedError(Refusal.BAD_VALUE, str(error)) from None
