"""A graph as machine code, by llvmlite. Everything also runs without it, to the same bits."""

import ctypes
import math
import os
import sys
from array import array
from collections.abc import Mapping, Sequence
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import Any, NamedTuple

from cstr_core.kernel import fallback
from cstr_core.kernel.graph import FUNCTIONS, Graph, Routine
from cstr_core.kernel.llvm_source import llvm_source

SWITCH = "CSTR_HIL_MACHINE_CODE"
_RUN = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_void_p] * 4, ctypes.c_int64)


class _Compiler(NamedTuple):
    """llvmlite's binding, and the addresses of the functions that `math` uses."""

    llvm: Any
    addresses: dict[str, int]


def is_enabled() -> bool:
    return os.environ.get(SWITCH) != "off"


def is_available() -> bool:
    """Finding out loads LLVM."""
    return is_enabled() and _compiler() is not None


def warnings() -> list[str]:
    """Nobody should lose its speed without being told. It does not load LLVM to find out."""
    if not is_enabled() or find_spec("llvmlite"):
        return []
    return [
        "llvmlite is not installed, so offline runs, fits and nmpc are up to a hundred times "
        "slower. On a 64-bit system other than musl, run `pip install llvmlite`. "
        f"Set {SWITCH}=off to hide this warning"
    ]


@cache
def _compiler() -> _Compiler | None:
    if sys.maxsize < 2**32:
        fallback.report("everywhere", "machine code needs a 64-bit Python")
        return None
    try:
        llvm = import_module("llvmlite.binding")
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        llvm.check_jit_execution()  # a system may forbid making memory executable
        library = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
        functions = {name: getattr(library, name) for name in FUNCTIONS}
    except (ImportError, OSError, AttributeError, RuntimeError) as error:
        fallback.report("everywhere", f"llvmlite cannot be used: {error!r}")
        return None
    if not all(_is_pythons_own(name, function) for name, function in functions.items()):
        fallback.report("everywhere", "the system's C library rounds differently from Python's")
        return None
    return _Compiler(
        llvm, {name: ctypes.cast(f, ctypes.c_void_p).value or 0 for name, f in functions.items()}
    )


def _is_pythons_own(name: str, function: Any) -> bool:
    """A Python that brings its own C library may round otherwise than the system's."""
    count = 2 if name in ("pow", "fmod", "remainder") else 1
    function.restype, function.argtypes = ctypes.c_double, [ctypes.c_double] * count
    samples = ([0.173 * n, 1.0 + 0.031 * n][:count] for n in range(1, 100))
    return all(function(*sample) == getattr(math, name)(*sample) for sample in samples)


class MachineCode:
    """The compiled step of a graph. See `llvm_source` for what it does."""

    def __init__(self, graph: Graph, row: Sequence[Any], updates: Mapping[int, Any]) -> None:
        compiler = _compiler()
        assert compiler is not None
        llvm = compiler.llvm
        self._callees: list[MachineCode] = []  # their code must live as long as ours

        def address_of(called: str | Routine) -> int:
            if isinstance(called, str):
                return compiler.addresses[called]
            self._callees.append(code_of(called))
            return self._callees[-1].address

        module = llvm.parse_assembly(llvm_source(graph, row, updates, address_of))
        module.verify()  # or a mistake of ours would end the process
        # Optimised code is a fifth faster, and takes four times as long to make. No operation is
        # marked as one to contract, so no multiply and add are fused.
        machine = llvm.Target.from_default_triple().create_target_machine(opt=0, jit=True)
        self._engine = llvm.create_mcjit_compiler(module, machine)  # it owns the code
        self._engine.finalize_object()
        self.address: int = self._engine.get_function_address("run")
        self._run, self._width = _RUN(self.address), len(row)

    def once(self, numbers: "array[float]") -> "array[float] | None":
        """The row of one step, or None if the code leaves that step to Python."""
        row = array("d", bytes(8 * self._width))
        return row if self.run(numbers, row.buffer_info()[0], 1) else None

    def run(
        self, numbers: "array[float]", rows: int, count: int, buffers: Sequence["array[float]"] = ()
    ) -> int:
        """Take up to `count` steps. `rows` is the address of room for that many rows."""
        addresses = array("Q", [buffer.buffer_info()[0] for buffer in buffers])
        sizes = array("q", map(len, buffers))
        done: int = self._run(
            numbers.buffer_info()[0],
            rows,
            addresses.buffer_info()[0],
            sizes.buffer_info()[0],
            count,
        )
        return done


def code_of(routine: Routine) -> MachineCode:
    """It is compiled once, for all its callers."""
    code: MachineCode = routine.code or MachineCode(routine.graph, routine.results, {})
    routine.code = code
    return code
