"""A model's equations as the plant runs them: smooth between the moments at which they switch.

Whatever jumps is made a parameter that is held between two such moments: a switch's value, the
polynomial that a delay gives, and the *mode* of each condition, which says whether it holds.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import combinations
from typing import NamedTuple

import sympy

from cstr_core.kernel.bounds import Bounds, is_smooth
from cstr_core.kernel.compiling import compile_function, traceable
from cstr_core.kernel.delay_line import DEGREE
from cstr_core.kernel.functions import Delay, Where
from cstr_core.kernel.structure import Constant
from cstr_core.kernel.system import Expression, ModelFunction
from cstr_core.model.formulas import TIME, Source, parts_of
from cstr_core.model.model import Model

_STEP = sympy.Symbol("_step", real=True)
_TINY = sympy.Float(1e-300)


class Line(NamedTuple):
    """One delay, and the parameters that stand for its value."""

    signal: Expression
    time: Expression
    is_held: bool  # its signal changes only between steps, so one parameter will do
    # Otherwise: whether the time is above zero, the polynomial's start, and its terms.
    symbols: Sequence[Expression]

    def value(self, undelayed: Expression) -> Expression:
        if self.is_held:
            return self.symbols[0]
        is_delayed, start, *terms = self.symbols
        value = terms.pop()
        for term in reversed(terms):
            value = value * (TIME - start) + term
        return value if self.time.is_positive else Where(is_delayed, value, undelayed)


class Hybrid(Constant):
    """An `OdeSystem` with more in its `p`. Each of its functions takes (x, u, p).

    That has the parameters, the `switches` that remember, the delays, the modes, the step's length
    and the time. A mode is 1 where its *guard* is above zero. The `timed` guards depend on no
    state, and the `watched` ones do.
    """

    has_clock = True

    def __init__(self, model: Model, source: Source) -> None:
        self.states, self.x, self.u = model.states, model.x, model.u
        self._parameters = model.p[: len(model.parameters)]
        self._plain = {s: on for s, (on, off) in source.switches.items() if off is None}
        kept = {s: pair for s, pair in source.switches.items() if s not in self._plain}
        self._lines: dict[Expression, Line] = {}
        self._modes: dict[Expression, Expression] = {}  # by the guard, as it is written
        self._guards: dict[Expression, Expression] = {}  # by the mode, with the inner ones held
        self._known: dict[tuple[Expression, bool], Expression] = {}
        self.equations = tuple(map(self._held, source.equations))
        for condition in (each for pair in kept.values() for each in pair):
            self._mark_bends(self._held(condition))
        outputs = [model.floored(self._free(value)) for value in source.outputs]
        self.lines = [*self._lines.values()]
        signals = [self._held(line.signal) for line in self.lines if not line.is_held]
        self._mark_times([*self.equations, *signals])
        watched = [mode for mode, guard in self._guards.items() if guard.has(*self.x)]
        timed = [mode for mode in self._guards if mode not in watched]
        self.switches, self.timed, self.watched = [s.name for s in kept], len(timed), len(watched)
        self.is_plain = not (kept or self.lines or self._guards)
        delayed = [symbol for line in self.lines for symbol in line.symbols]
        self.p = (*self._parameters, *kept, *delayed, *timed, *watched, _STEP, TIME)
        if self.is_plain:
            return
        self.rates = compile_function(self.equations, self.x, self.u, self.p)
        self.outputs = self._compiled(outputs)
        self.new_switches = [
            self._compiled([Where(self._free(on), 1, Where(self._free(off), 0, switch))])
            for switch, (on, off) in kept.items()
        ]
        self.delay_times = self._compiled([line.time for line in self.lines])
        self.held_signals = self._compiled([line.signal for line in self.lines if line.is_held])
        self.first_values = self._compiled([source.undelayed(line.signal) for line in self.lines])
        written = {mode: guard for guard, mode in self._modes.items()}
        self.modes = self._compiled([Where(written[m], 1, 0) for m in (*timed, *watched)])
        self.bounds = Bounds([self._guards[mode] for mode in timed], self.u, self.p)
        guards = [self._guards[mode] for mode in watched]
        # The watched guards, the size of each one's terms, and the delayed signals that move.
        sizes = [sum(map(sympy.Abs, sympy.Add.make_args(guard))) for guard in guards]
        self.readings = self._compiled([*guards, *sizes, *signals])

    def _compiled(self, terms: Sequence[Expression]) -> ModelFunction:
        return traceable(compile_function(terms, self.x, self.u, self.p))

    def _free(self, term: Expression) -> Expression:
        """With each switch and delay replaced, and each condition still decided where it stands."""
        return self._rewritten(term, False, self._free)

    def _held(self, term: Expression) -> Expression:
        """The same, with a mode in place of each condition that can change within a step."""
        return self._rewritten(term, True, self._held)

    def _rewritten(
        self, term: Expression, is_held: bool, inner: Callable[[Expression], Expression]
    ) -> Expression:
        if (term, is_held) in self._known:
            return self._known[term, is_held]
        if term.is_Atom:
            new = inner(self._plain[term]) if term in self._plain else term
        elif isinstance(term, Delay):
            new = self._line(term).value(inner(term.args[0]))
        elif is_held and isinstance(term, Where):
            new = Where(self._mode(term.args[0]), *map(inner, term.args[1:]))
        else:
            parts = [*map(inner, term.args)]
            if is_held and (
                isinstance(term, sympy.log) or (term.is_Pow and not term.exp.is_Integer)
            ):
                parts[0] = self._in_domain(term.args[0])
            new = _with_parts(term, parts)
        self._known[term, is_held] = new
        return new

    def _in_domain(self, operand: Expression) -> Expression:
        """Of a root or logarithm in one side of a `where`, which a held mode takes too far."""
        if not (isinstance(operand, Where) and 1 in operand.args[1:]):
            return self._held(operand)
        guard, *sides = operand.args
        excess, mode = self._held(guard), self._mode(guard)
        then, otherwise = map(self._in_domain, sides)
        if mode != excess and sides[1] == 1:
            then = Where(excess, then, sympy.Max(then, _TINY, evaluate=False))
        elif mode != excess:
            otherwise = Where(excess, sympy.Max(otherwise, _TINY, evaluate=False), otherwise)
        return Where(mode, then, otherwise)

    def _line(self, delay: Expression) -> Line:
        if delay not in self._lines:
            signal, time = delay.args
            self._held(signal)  # its own delays and conditions
            is_held = signal.free_symbols <= {*self.u, *self._parameters} and not signal.has(Delay)
            names = range(1 if is_held else DEGREE + 3)
            symbols = [sympy.Symbol(f"_delay{len(self._lines)}_{n}", real=True) for n in names]
            self._lines[delay] = Line(signal, time, is_held, symbols)
        return self._lines[delay]

    def _mode(self, guard: Expression) -> Expression:
        held = self._held(guard)
        return self._mode_for(self._free(guard), held) if held.has(TIME, *self.x) else held

    def _mode_for(self, written: Expression, held: Expression) -> Expression:
        if written not in self._modes:
            self._modes[written] = mode = sympy.Symbol(f"_mode{len(self._modes)}", real=True)
            self._guards[mode] = held
            self._mark_bends(held)
        return self._modes[written]

    def _mark(self, guard: Expression) -> None:
        """A guard that only ends a stretch: no equation reads its mode."""
        if guard.has(TIME, *self.x) and guard not in self._guards.values():
            inner = guard.free_symbols
            written = {m: Where(free, 1, 0) for free, m in self._modes.items() if m in inner}
            self._mode_for(guard.xreplace(written), guard)

    def _mark_bends(self, guard: Expression) -> None:
        """A guard that has no bounds is only sampled, so it must not turn sharply in between."""
        parts = parts_of([guard])
        if not (guard.has(*self.x) or any(hasattr(part, "breakpoints") for part in parts)):
            return
        for part in parts:
            for bend in _bends(part):
                self._mark(bend)
            if isinstance(part, sympy.sin | sympy.cos) and not part.has(*self.x):
                other = sympy.cos if isinstance(part, sympy.sin) else sympy.sin
                self._mark(other(*part.args))
        self._mark_times([guard])

    def _mark_times(self, terms: Sequence[Expression]) -> None:
        """A pulse may also be made of bends in time, or of smooth edges that are steep."""
        for part in parts_of(terms):
            for bend in _bends(part):
                if not bend.has(*self.x):
                    self._mark(bend)
            for middle, order in _edges(part, self.x):
                is_steep = (middle.diff(TIME) * _STEP**order) ** 2 - 1
                self._mark(Where(is_steep, middle, 1))


def _edges(term: Expression, x: Sequence[Expression]) -> Iterator[tuple[Expression, int]]:
    """What is zero in the middle of an edge in time, or at a bell's top, and its order in time."""
    constant, rest = term.as_coeff_Add()
    factor, function = rest.as_coeff_Mul()
    if not isinstance(function, sympy.tanh | sympy.exp) or function.has(*x):
        return
    (operand,) = function.args
    if not (operand.has(TIME) and is_smooth(operand)):
        return
    if term is function:
        yield (operand, 1) if isinstance(function, sympy.tanh) else (operand.diff(TIME), 2)
    elif isinstance(function, sympy.exp) and constant * factor > 0:  # as in a logistic curve
        yield operand + sympy.log(factor / constant).evalf(), 1


def _bends(term: Expression) -> Iterator[Expression]:
    """What is zero where the term's slope jumps."""
    if isinstance(term, sympy.Abs):
        yield term.args[0]
    elif isinstance(term, sympy.Min | sympy.Max) and _TINY not in term.args:
        yield from (a - b for a, b in combinations(term.args, 2))
    yield from (term.args[0] - point for point in getattr(term, "breakpoints", ()))


def _with_parts(term: Expression, parts: Sequence[Expression]) -> Expression:
    if all(new is old for new, old in zip(parts, term.args, strict=True)):
        return term
    is_slow = isinstance(term, sympy.Min | sympy.Max | sympy.Abs)  # sympy would compare the parts
    return term.func(*parts, evaluate=False) if is_slow else term.func(*parts)


@cache
def hybrid_of(model: Model) -> Hybrid | None:
    """None if nothing in the model switches within a step or remembers."""
    return None if (hybrid := Hybrid(model, model.source)).is_plain else hybrid
