"""The exported C, built by the machine's compiler and called through ctypes."""

import ctypes
import os
import re
import shutil
import subprocess

import pytest

from cstr_hil.export.block import exported_block
from cstr_hil.export.files import files_of
from cstr_hil.export.vectors import checked_vectors

if not (shutil.which("cc") or os.environ.get("CSTR_HIL_REQUIRE_PEERS")):
    pytest.skip("there is no C compiler", allow_module_level=True)

_TYPES = {"double": ctypes.c_double, "float": ctypes.c_float, "bool": ctypes.c_bool}


def write(scenario, folder, form="c", is_single=False):
    block = exported_block(scenario)
    vectors = checked_vectors(scenario, block, is_single)
    for name, text in files_of(scenario, block, vectors, form, is_single).items():
        (folder / name).write_text(text, encoding="ascii" if name[-4:] != ".csv" else "utf-8")


def run_bench(folder):
    """The manual's own command."""
    command = "cc -std=c99 -Wall -Werror *.c -lm && ./a.out"
    return subprocess.run(command, shell=True, cwd=folder, capture_output=True, text=True)


def load(folder):
    """A struct as the header declares it, which is called with new values for its members."""
    (header,) = folder.glob("*.h")
    flags = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-shared", "-fPIC"]
    subprocess.run(
        ["cc", *flags, f"{header.stem}.c", "-o", "block.so", "-lm"], cwd=folder, check=True
    )
    library = ctypes.CDLL(str(folder / "block.so"))
    members = re.findall(r"(?m)^    (double|float|bool) (\w+);", header.read_text())

    class Block(ctypes.Structure):
        _fields_ = [(name, _TYPES[kind]) for kind, name in members]

        def __call__(self, **inputs):
            for name, value in inputs.items():
                getattr(self, name)  # a name that is not there must not pass
                setattr(self, name, value)
            getattr(library, f"{header.stem}_step")(ctypes.byref(self))

    block = Block()
    getattr(library, f"{header.stem}_init")(ctypes.byref(block))
    return block


def scan(block, reactor, **inputs):
    """One sample of a closed loop. Gives the commands."""
    model = reactor.model
    readings = zip(model.measured, reactor.measured, strict=True)
    signals = {f"pv_{v.name}": y for v, y in readings if not v.is_flag}
    signals |= {f"applied_{n}": u for n, u in zip(model.input_index, reactor.applied, strict=True)}
    block(**{"has_feedback": True, **signals, **inputs})
    commands = [getattr(block, f"mv_{name}") for name in model.input_index]
    reactor.command(commands)
    reactor.advance()
    return commands
