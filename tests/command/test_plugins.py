import pytest

from cstr_hil import UserError, load_scenario, simulate
from tests.conftest import examples


def test_the_manuals_library_example_runs(capsys):
    exec(examples()[0], {})
    assert float(capsys.readouterr().out.split()[0]) == pytest.approx(0.95, abs=1e-4)


@pytest.mark.usefixtures("installed")
def test_a_law_and_an_observer_are_found_by_entry_point(cli):
    chosen = ["controller.law={kind='my-pi', gain=20}", "controller.observer={kind='my-euler'}"]
    run = simulate(load_scenario("vdv-seom", chosen))
    assert run["pv.cb"][-1] == pytest.approx(0.9, abs=1e-4)
    assert run["estimate.ca"][-1] == pytest.approx(run["state.ca"][-1], abs=1e-3)
    assert "tuning.my-pi.gain" in cli("tags", "--of", "controller", "--set", chosen[0]).out
    assert "my-pi" in cli("list").out


@pytest.mark.usefixtures("installed")
@pytest.mark.parametrize(("kind", "cause"), [("broken", "cannot be loaded"), ("odd", "subclass")])
def test_a_bad_entry_point_is_named(kind, cause):
    with pytest.raises(UserError, match=f"the law '{kind}' .*{cause}"):
        load_scenario("vdv-seom", [f"controller.law.kind={kind}"])
