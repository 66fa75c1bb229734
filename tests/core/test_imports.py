"""`lint-imports` keeps the packages and folders in layers, and this does the same for modules."""

import tomllib
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import grimp
import pytest


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside functions and imports for type checking count too."""
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text("utf-8"))
    packages = [*project["tool"]["importlinter"]["root_packages"], "benchmarks"]
    graph = grimp.build_graph(*packages, cache_dir=None)
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    assert "cstr_hil.scenario.scenario" in imports["cstr_hil"]  # only for type checking
    try:
        TopologicalSorter(imports).prepare()
    except CycleError as error:
        pytest.fail(" is imported by ".join(error.args[1]))
