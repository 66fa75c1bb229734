from tests.sump import sump


def test_on_off_faults_dead_time_and_a_slip_jump_give_the_same_bits(tmp_path, both_ways):
    scenario = sump(
        tmp_path,
        "until='40 min'",
        "controller.manual={pump=true, drain=30, fan=false}",
        "controller.alarms.drain.deviation=50",
        "plant.sensors.running={chatter=0.1, dead_time='2.5 s'}",
        "plant.sensors.full={stuck_on=true}",
        "plant.actuators.pump={chatter=0.1, dead_time='3.5 s'}",
        "plant.actuators.drain={stiction=5, slip_jump=2, dead_time='7.3 s', lag='4 s'}",
        "events=[{at='20 min', set={'controller.manual.drain'=60, 'controller.manual.pump'=false,"
        "'plant.actuators.fan.stuck_off'=true, 'plant.actuators.drain.dead_time'='20 s'}}]",
    )
    run, share = both_ways(scenario)
    assert share > 0.9
    assert set(run["pv.running"]) == {0, 1}
