"""Once a live plant is made, no step of its process imports or compiles anything."""

import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = """
import sys
from plant_emulator.service import PlantService
from tests.plant.rigs import make_reactor
from tests.small import model_of, ranged

equations = {
    "tank": "-sqrt(tank)",  # it runs dry
    "fast": "1e7 * (where(time > 2.5, 2, 1) - fast)",  # it is stiff
    "memory": "where(delay(fast, 0.7) > 1.5 - memory, 1, 0) - memory",
}
reactor = make_reactor(model_of(equations, states=dict.fromkeys(equations, ranged(0, 10, 1))))
assert "scipy.integrate" not in sys.modules  # an offline run pays nothing
PlantService([reactor], 1.0)
from cstr_core.kernel import stiff
solved, solve, late = [], stiff.StiffProblem.solve, []
stiff.StiffProblem.solve = lambda *given: solved.append(1) or solve(*given)
sys.addaudithook(lambda event, what: event in ("import", "compile") and late.append(what[0]))
for _ in range(4):
    reactor.advance()
reactor.reset()
print(late, bool(solved), reactor.diverged)
"""


@pytest.mark.slow
def test_a_stiff_step_a_dry_tank_a_switch_and_a_delay_load_nothing():
    root = Path(__file__).parents[2]
    done = subprocess.run([sys.executable, "-c", SCRIPT], cwd=root, capture_output=True, text=True)
    assert done.stdout == "[] True False\n", done.stderr
