"""Laws and observers by the `kind` that a scenario gives: ours, and those of other packages."""

from collections.abc import Mapping
from typing import Any, TypeVar

from controller_service.kinds import Family, entry_point, kinds
from controller_service.method import Law, Method, Observer, Problem
from cstr_core.errors import UserError, unknown
from cstr_core.formats.settings import validate

MethodT = TypeVar("MethodT", bound=Method[Any])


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
    return _build(law_class(kind), kind, problem, table, where)


def build_observer(
    kind: str, problem: Problem, table: Mapping[str, Any], where: str
) -> Observer[Any]:
    return _build(observer_class(kind), kind, problem, table, where)


def _build(
    method: type[MethodT], kind: str, problem: Problem, table: Mapping[str, Any], where: str
) -> MethodT:
    tuning = validate(method.tuning_type, dict(table), where)
    try:
        return method(problem, tuning)
    except UserError as error:
        raise UserError(f"{where}: {kind} does not fit {problem.model.name}: {error}") from None
