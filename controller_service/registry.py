"""Laws and observers by the `kind` that a scenario gives: ours, and those of other packages."""

from collections.abc import Mapping
from functools import partial
from itertools import islice
from typing import Any

from controller_service.kinds import Family, entry_point, kinds
from controller_service.method import Law, Method, Observer, Problem
from controller_service.observers.in_coordinates import InCoordinates
from controller_service.traced import TracedObserver
from cstr_core.errors import NUMERIC_FAULTS, UserError, unknown
from cstr_core.formats.settings import validate
from cstr_core.model.coordinates import measured_coordinates

# What to offer in place of a method that does not fit.
_STANDBYS = {"laws": ("pid", "mv-pid", "seom-smc", "nmpc"), "observers": ("ekf", "measured")}


def law_kinds() -> list[str]:
    return kinds()["laws"]


def observer_kinds() -> list[str]:
    return kinds()["observers"]


def law_class(kind: str) -> type[Law[Any]]:
    return _load("laws", kind, Law)


def observer_class(kind: str) -> type[Observer[Any]]:
    return _load("observers", kind, Observer)


def _load(family: Family, kind: str, base: type) -> type[Any]:
    what, point = family.removesuffix("s"), entry_point(family, kind)
    if point is None:
        raise UserError(unknown(what, kind, kinds()[family]))
    try:
        found = point.load()
    except Exception as error:  # another package's import can raise anything
        raise UserError(f"the {what} {kind!r} cannot be loaded: {error!r}") from error
    if not (isinstance(found, type) and issubclass(found, base)):
        raise UserError(f"the {what} {kind!r} is not a subclass of cstr_hil.{base.__name__}")
    return found


def build_law(kind: str, problem: Problem, table: Mapping[str, Any], where: str) -> Law[Any]:
    """The law with the tuning in `table`, which a scenario holds at the dotted key `where`."""
    return _build("laws", kind, problem, table, where)  # type: ignore[return-value]


def build_observer(
    kind: str, problem: Problem, table: Mapping[str, Any], where: str
) -> Observer[Any]:
    return _build("observers", kind, problem, table, where)  # type: ignore[return-value]


def designed(method: type[Method[Any]], problem: Problem, tuning: Any) -> Method[Any]:
    """Raises UserError if it does not fit."""
    if issubclass(method, TracedObserver) and (coordinates := measured_coordinates(problem.model)):
        return InCoordinates(problem, coordinates, partial(method, tuning=tuning))
    return method(problem, tuning)


def method_class(family: Family, kind: str) -> type[Method[Any]]:
    return _load(family, kind, Law if family == "laws" else Observer)


def fits(family: Family, kind: str, problem: Problem) -> bool:
    """Whether it would be accepted by its kind alone."""
    method = method_class(family, kind)
    try:
        designed(method, problem, validate(method.tuning_type, {}))
    except (UserError, *NUMERIC_FAULTS):
        return False
    return True


def _build(
    family: Family, kind: str, problem: Problem, table: Mapping[str, Any], where: str
) -> Method[Any]:
    method = method_class(family, kind)
    tuning = validate(method.tuning_type, dict(table), where)
    try:
        return designed(method, problem, tuning)
    except UserError as error:
        cause = str(error)
    except NUMERIC_FAULTS:
        cause = "the model's derivatives have no value at the operating point"
    if not (table and fits(family, kind, problem)):
        others = (k for k in _STANDBYS[family] if k != kind and fits(family, k, problem))
        cause += "".join(f"; {other} fits" for other in islice(others, 1))
    raise UserError(f"{where}: {kind} does not fit {problem.model.name}: {cause}")
