"""A live loop's values as a scenario file: what that file gives when it is run."""

import shutil
import tomllib

import pytest

from cstr_hil import load_scenario, simulate
from cstr_hil.scenario.built_in import BUILT_IN_SCENARIOS
from cstr_hil.scenario.saving import saved_scenario
from cstr_hil.scenario.scenario import open_scenario
from tests.peers.outside import ROOT
from tests.web.rig import Loop, login, users_with

SAVE = "/api/v1/loops/1/scenario"
MINE = """\
# The tank in the teaching lab, at 25 °C.
[plant]
model = "tank.toml"  # fitted in March

[controller]
sample_time = "1 s"
# Do not go above 0.9.
setpoint.ca = 0.8  # mol/L

[controller.law]
kind = "pid"
gain.ca = 3.0  # by hand
integral_time = { ca = 1.2 }

[[controller.alternatives]]
kind = "mv-pid"

[[events]]
at = "5 s"
scale = { "controller.setpoint.ca" = 1.05 }

[[events]]
at = "6 s"
set = { "controller.law.gain.ca" = 2.0, "plant.sensors.ca.noise" = 0.001 }

[[events]]
at = "1 h"  # after lunch
set.controller.law.gain.ca = 4.0

[access]
# The password of shift is hunter2.
users_file = "logins.toml"
"""


@pytest.fixture
def mine(tmp_path):
    (tmp_path / "lab").mkdir()
    shutil.copy(ROOT / "deploy" / "scenarios" / "tank.toml", tmp_path / "lab")
    path = tmp_path / "lab" / "mine.toml"
    path.write_text(MINE, encoding="utf-16", newline="\r\n")
    return path


def settings_of(block):
    names = (tag.name for tag in block.tags if tag.name.startswith(("sp.", "tuning.")))
    law = block.tags["law"].choices[int(block.value("law"))]
    return {"law": law} | {name: block.value(name) for name in names}


def save(scenario, block):
    return saved_scenario(scenario, dict(zip(block.tags.index, block.values(), strict=True)))


def opened(text, folder):
    (folder / "saved.toml").write_text(text, encoding="utf-8")
    return load_scenario(folder / "saved.toml")


async def test_the_file_runs_from_another_folder_with_the_live_values(rig, mine, tmp_path):
    site = await rig.start(open_scenario(mine, ["loops=2", "controller.limits.feed.rate=5"]))
    loop = rig.loops[1]
    loop.run(10)
    changes = {"law": "mv-pid", "tuning.pid.integral_time.ca": 1 / 3}
    assert (await site.write(changes, path="/api/v1/loops/2/values")).status == 200
    answer = (await site.get("/api/v1/loops/2/scenario")).body
    saved = opened(answer["text"], tmp_path)
    found = settings_of(saved.block())
    assert found == settings_of(loop.block)
    assert found.items() >= (changes | {"sp.ca": 0.8 * 1.05, "tuning.pid.gain.ca": 2.0}).items()
    assert set(simulate(saved, until="20 s")["sp.ca"]) == {0.8 * 1.05}
    table = tomllib.loads(answer["text"])
    assert (table["loops"], table["controller"]["limits"]) == (2, {"feed": {"rate": 5}})
    assert table["events"] == [
        {"at": "6 s", "set": {"plant.sensors.ca.noise": 0.001}},
        {"at": "1 h", "set": {"controller.alternatives.1.gain.ca": 4.0}},
    ]
    assert answer["name"] == "mine-saved.toml"


def test_comments_stay_and_the_logins_do_not(mine, tmp_path):
    scenario = open_scenario(mine, ["access.host=0.0.0.0", "access.allow_insecure=true"])
    loop = Loop(scenario, 1)
    loop.run(10)
    loop.block.write({"sp.ca": 0.75, "tuning.pid.gain.ca": 2.5})
    text = save(scenario, loop.block)
    for kept in (
        "# The tank in the teaching lab, at 25 °C.\n[plant]\n",
        "# Do not go above 0.9.\nsetpoint.ca = 0.75  # mol/L\n",
        "gain.ca = 2.5  # by hand\n",
        'tank.toml"  # fitted in March\n',
        'at = "1 h"  # after lunch\n',
    ):
        assert kept in text
    assert not [word for word in ("hunter2", "logins.toml", "0.0.0.0", "insecure") if word in text]
    again = opened(text, tmp_path)
    assert save(again, again.block()).count("a live run") == 1


@pytest.mark.parametrize("since", [None, "not [TOML", MINE.replace("0.8", "0.5") + "[extra]\n"])
def test_it_saves_what_runs_and_not_what_the_file_has_become(mine, tmp_path, since):
    scenario = open_scenario(mine)
    expected = tomllib.loads(save(scenario, scenario.block()))
    mine.unlink() if since is None else mine.write_text(since, encoding="utf-8")
    assert tomllib.loads(save(scenario, scenario.block())) == expected


@pytest.mark.parametrize("name", ["vdv-seom", "jacketed-mvpid", "seborg-nmpc", "cooled-observer"])
def test_derived_gains_stay_as_they_are_at_another_setpoint(name, tmp_path):
    scenario = open_scenario(name)
    block = Loop(scenario, 1).block
    block.write({tag: 0.99 * x for tag, x in settings_of(block).items() if tag.startswith("sp.")})
    text = save(scenario, block)
    saved = opened(text, tmp_path)
    assert settings_of(saved.block()) == settings_of(block)
    assert saved.loop_config.observer.tuning == scenario.loop_config.observer.tuning
    lines = BUILT_IN_SCENARIOS[name].read_text(encoding="utf-8").splitlines()
    assert "could not be kept" not in text
    assert all(line in text for line in lines if line.startswith("#"))


@pytest.mark.parametrize(("scans", "start", "end"), [(3, 0.8, 0.7), (12, 0.7, 0.7)])
def test_a_profile_is_kept_only_while_it_is_followed(mine, tmp_path, scans, start, end):
    scenario = open_scenario(mine, ["events=[]", "controller.reference.ca.profile=[['9 s', 0.7]]"])
    loop = Loop(scenario, 1)
    loop.run(scans)
    setpoints = simulate(opened(save(scenario, loop.block), tmp_path), until="12 s")["sp.ca"]
    assert (setpoints[0], setpoints[-1]) == (start, end)


def test_a_loop_that_nobody_has_touched_runs_as_before(tmp_path):
    scenario = open_scenario("seborg-nmpc")
    saved = opened(save(scenario, scenario.block()), tmp_path)
    before, after = (simulate(each)["mv.coolant_temperature"] for each in (scenario, saved))
    assert before.tolist() == after.tolist()


def test_setpoints_keep_the_order_that_pairs_them(tmp_path):
    stated = open_scenario("jacketed-mvpid").file.controller.setpoint
    swapped = ", ".join(f"{name} = {stated[name]}" for name in reversed(stated))
    scenario = open_scenario("jacketed-mvpid", [f"controller.setpoint={{{swapped}}}"])
    saved = opened(save(scenario, scenario.block()), tmp_path)
    assert [*saved.file.controller.setpoint] == [*reversed(stated)]


async def test_only_an_operator_of_the_controller_gets_it(rig):
    site = await rig.start(users=users_with())
    answers = [await site.get(SAVE, who) for who in (None, login("guest"), login("shift"))]
    assert [answer.status for answer in answers] == [401, 403, 200]
    assert (await rig.plant.get(SAVE)).status == 404


async def test_values_that_no_scenario_can_start_with_are_refused(rig, mine):
    later = "events=[{at='1 h', scale={'controller.setpoint.ca'=1.1}}]"
    site = await rig.start(open_scenario(mine, [later, "controller.reference.ca.high=0.9"]))
    await site.write({"sp.ca": 0.89})
    answer = await site.get(SAVE)
    assert (answer.status, "the event at 1 h" in answer.body["error"]) == (409, True)
