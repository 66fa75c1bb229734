"""The chemostat template: a reactor from none of the papers, written only as a model file."""

import pytest

from benchmarks.tasks import TEMPLATES
from cstr_hil import load_scenario, simulate


@pytest.mark.parametrize("law", ["pid", "ismc"])
def test_two_laws_hold_the_chemostat_at_monods_steady_state(law):
    scenario = load_scenario(TEMPLATES / "chemostat-scenario.toml", [f"controller.law.kind={law}"])
    assert sorted(scenario.loop_config.law_kinds) == ["ismc", "pid"]
    run = simulate(scenario)
    assert scenario.warnings() == run.notes == []
    for row, feed in ((24 * 60 - 1, 10.0), (-1, 9.5)):
        substrate = feed - 4 / 0.5
        assert run["state.biomass"][row] == pytest.approx(4, abs=2e-3)
        assert run["mv.dilution_rate"][row] == pytest.approx(0.5 / (1 + 1 / substrate), abs=1e-3)
        assert run["estimate.substrate"][row] == pytest.approx(substrate, abs=5e-3)
        assert run["estimate.feed_substrate"][row] == pytest.approx(feed, abs=1e-3)
