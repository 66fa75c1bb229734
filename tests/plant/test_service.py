import asyncio

import pytest
from structlog.testing import capture_logs

from cstr_core.tags.table import Interlock, WriteRefusedError
from plant_emulator.service import PlantService
from tests.plant.rigs import ManualClock, make_reactor, scalar_model


@pytest.fixture
def clock():
    return ManualClock()


@pytest.fixture
async def start(clock):
    """Starts a service and gives its devices."""
    tasks = []

    async def start(speed=10, loops=1, table=None, **options):
        reactors = [make_reactor(loop=i + 1, **(table or {})) for i in range(loops)]
        service = PlantService(reactors, speed, clock=clock, **options)
        tasks.append(asyncio.create_task(service.run()))
        await clock.settle()
        return service.devices

    yield start
    for task in tasks:
        task.cancel()
        with pytest.raises(asyncio.CancelledError):
            await task


def record(device, what):
    seen = []
    device.watchers.append(lambda _: seen.append(what()))
    return seen


async def test_steps_fall_on_whole_multiples_of_the_period(start, clock):
    clock.time = 1000.033
    [plant] = await start(speed=10)
    published = record(plant, clock.now)
    await clock.run_for(0.5)
    assert published == pytest.approx([1000.1, 1000.2, 1000.3, 1000.4, 1000.5], abs=1e-9, rel=0)
    assert (plant.value("time"), plant.value("actual_speed")) == (5, 10)


async def test_late_wake_ups_do_not_add_up_to_drift(start, clock):
    clock.lateness = 0.013
    [plant] = await start(speed=7)
    await clock.run_for(600.05)
    assert plant.value("time") == 4200
    assert 0 < plant.value("lag") < 0.014


@pytest.mark.parametrize("late", [False, True])
async def test_a_write_acts_from_the_step_in_which_it_arrives(start, clock, late):
    [plant] = await start()
    if late:
        clock.stall(0.35)
    else:
        await clock.run_for(0.35)
    await plant.write({"mv.inflow": 2}, "test")
    assert (plant.value("mv.inflow"), plant.value("applied.inflow")) == (2, 0)
    await clock.run_for(0.1)
    assert [plant.value("time"), plant.value("state.level")] == pytest.approx([4, 12])


async def test_a_stall_is_caught_up_in_slices_between_which_others_run(start, clock):
    [plant] = await start(speed=100)
    seen = set()
    with capture_logs() as logs:
        clock.stall(50)
        while plant.value("time") < 5000:
            await asyncio.sleep(0)
            seen.add((plant.value("time"), round(plant.value("lag"))))
    assert sorted(seen) == [(1000, 50), (2000, 40), (3000, 30), (4000, 20), (5000, 10)]
    assert [entry["seconds"] for entry in logs] == [50]
    await clock.run_for(0.015)
    assert (plant.value("time"), plant.value("lag")) == (5001, 0)


async def test_fast_steps_are_taken_many_at_a_time(start, clock):
    [plant] = await start(speed=100_000)
    times = record(plant, lambda: plant.value("time"))
    await clock.run_for(0.0105)
    assert times == list(range(100, 1001, 100))


async def test_a_speed_beyond_the_computer_is_reported_and_starves_nobody(clock):
    slow, other = make_reactor(), make_reactor(loop=2)

    def advance(is_out_of_time, step=slow.advance):
        clock.time += 0.001
        return step(is_out_of_time)

    slow.advance = advance
    service = PlantService([slow, other], 5000, clock=clock)
    plant, neighbour = service.devices
    await neighbour.write({"speed": 10}, "test")
    with capture_logs() as logs:
        task = asyncio.create_task(service.run())
        await clock.settle()
        clock.stall(0.001)
        while clock.time < 1003.05:
            before = clock.time
            await asyncio.sleep(0)
            assert clock.time - before < 0.004
    assert [entry["reached"] for entry in logs] == [1000]
    assert plant.value("actual_speed") == pytest.approx(1000, rel=0.01)
    assert plant.value("lag") == pytest.approx(0.8 * 3.05, rel=0.01)
    assert neighbour.value("time") == 30
    await plant.write({"speed": 100}, "test")
    assert (plant.value("lag"), plant.value("actual_speed")) == (0, 100)
    task.cancel()


class BusyClock(ManualClock):
    """Each look at it takes two milliseconds, so work that looks often takes long."""

    def now(self):
        self.time += 0.002
        return self.time


@pytest.mark.parametrize(
    ("equation", "diverges"), [("exp(k * x)", True), ("1e6 * (sin(9 * x) - k * x)", False)]
)
async def test_a_hard_step_holds_up_no_other_loop_and_ends_as_it_does_offline(equation, diverges):
    clock, model = BusyClock(), scalar_model(equation)
    offline = make_reactor(model)
    offline.advance()
    service = PlantService([make_reactor(model), make_reactor(step=0.05, loop=2)], 1, clock=clock)
    plant, neighbour = service.devices
    progress = record(neighbour, lambda: (plant.value("time"), neighbour.value("time")))
    with capture_logs() as logs:
        task = asyncio.create_task(service.run())
        while not plant.value("time"):
            clock.stall(0.001)
            await asyncio.sleep(0)
        states = [plant.value("state.x")], plant.value("diverged")
        await plant.write({"mv.u": 1}, "test")
    task.cancel()
    assert states == (offline.x, diverges)
    assert max(theirs for ours, theirs in progress if ours == 0) > 1.03
    assert [entry["event"] for entry in logs].count("model diverged") == diverges


async def test_pause_speed_and_reset_act_on_one_loop_only(start, clock):
    plant, neighbour = await start(loops=2)
    await clock.run_for(1.05)
    await plant.write({"pause": 1}, "test")
    heartbeat = plant.value("heartbeat")
    await clock.run_for(2)
    assert (plant.value("time"), plant.value("actual_speed")) == (10, 0)
    assert plant.value("heartbeat") - heartbeat >= 20
    await plant.write({"pause": 0, "speed": 200}, "test")
    await clock.run_for(0.012)
    assert (plant.value("time"), plant.value("actual_speed")) == (12, 200)
    await plant.write({"reset": 1}, "test")
    assert (plant.value("time"), plant.value("speed")) == (0, 200)
    await clock.run_for(1)
    assert (plant.value("time"), neighbour.value("time")) == (200, 40)


async def test_the_heartbeat_counts_between_slow_steps(start, clock):
    [plant] = await start(speed=0.01)
    heartbeat = plant.value("heartbeat")
    await clock.run_for(3)
    assert plant.value("time") == 0
    assert plant.value("heartbeat") - heartbeat >= 6


async def test_time_waits_for_the_first_command_also_after_a_reset(start, clock):
    [plant] = await start(wait_for_write=True)
    for _ in range(2):
        await plant.write({"parameter.leak": 1}, "test")
        await clock.run_for(10.02)
        assert [plant.value(tag) for tag in ("time", "actual_speed", "interlock")] == [0, 0, 0]
        await plant.write({"mv.inflow": 1}, "test")
        await clock.run_for(0.5)
        assert (plant.value("time"), plant.value("actual_speed")) == (5, 10)
        await plant.write({"reset": 1}, "test")


@pytest.mark.parametrize("steps", [1, 4])
async def test_lockstep_moves_one_sample_for_each_command_and_equals_the_offline_run(
    start, clock, steps
):
    table = {"sensors": {"level": {"noise": 1}}, "watchdog": "1 s"}
    [plant] = await start(table=table, lockstep=True, sample_seconds=steps)
    offline = make_reactor(**table)
    for sample in range(1, 4):
        await plant.write({"mv.inflow": sample, "mv.drain": 1}, "test")
        offline.command([sample, 1])
        for _ in range(steps):
            offline.advance()
        assert plant.value("pv.level") == offline.measured[0]
        await plant.write({"sensor.age.bias": 1}, "test")
        await clock.run_for(10)
        assert (plant.value("time"), plant.value("interlock")) == (sample * steps, 0)
    with pytest.raises(WriteRefusedError, match="lockstep"):
        await plant.write({"watchdog_timeout": 1}, "test")


async def test_the_watchdog_is_armed_by_a_command_and_cleared_by_the_next(start, clock):
    [plant] = await start()
    await clock.run_for(20)
    for _ in range(2):
        assert plant.value("interlock") == Interlock.NONE
        await plant.write({"mv.inflow": 1}, "test")
        await clock.run_for(4.99)
        await plant.write({"parameter.leak": 0}, "test")
        assert plant.value("interlock") == Interlock.NONE
        await clock.run_for(0.31)
        tags = ("interlock", "mv.inflow", "mv.drain", "applied.inflow", "applied.drain")
        assert [plant.value(tag) for tag in tags] == [Interlock.WATCHDOG, 0, 2, 0, 2]
        await plant.write({"mv.inflow": 1}, "test")


async def test_rewriting_settings_is_not_logged_and_does_not_feed_the_watchdog(start, clock):
    [plant] = await start()
    await plant.write({"mv.inflow": 1}, "test")
    names = [tag.name for tag in plant.tags if tag.writable and not tag.cyclic]
    with capture_logs() as logs:
        for _ in range(53):
            await plant.write(
                {name: plant.value(name) for name in names} | {"trip_reset": 1}, "plc"
            )
            await clock.run_for(0.1)
    assert [(entry["event"], entry["cause"]) for entry in logs] == [
        ("interlock", "no mv.* was written for 5 s")
    ]
    assert plant.value("interlock") == Interlock.WATCHDOG


async def test_rewriting_an_output_feeds_the_watchdog(start, clock):
    [plant] = await start()
    for _ in range(10):
        await plant.write({"mv.inflow": 1}, "plc")
        await clock.run_for(4)
        assert plant.value("interlock") == Interlock.NONE


async def test_a_value_that_comes_with_a_reset_is_kept_although_the_tag_has_it(start):
    [plant] = await start()
    await plant.write({"parameter.leak": 0.25}, "test")
    await plant.write({"parameter.leak": 0.25, "reset": 1}, "test")
    assert plant.value("parameter.leak") == 0.25


@pytest.mark.parametrize("interruption", ["stall", "pause"])
async def test_the_plants_own_silence_does_not_fire_the_watchdog(start, clock, interruption):
    [plant] = await start()
    await plant.write({"mv.inflow": 1}, "test")
    await clock.run_for(1)
    if interruption == "stall":
        clock.stall(60)
    else:
        await plant.write({"pause": 1}, "test")
        await clock.run_for(60)
        await plant.write({"pause": 0}, "test")
    await clock.run_for(3)
    assert plant.value("interlock") == Interlock.NONE
    await clock.run_for(2.3)
    assert plant.value("interlock") == Interlock.WATCHDOG


async def test_the_default_time_out_follows_the_period_until_one_is_written(start, clock):
    [plant] = await start(speed=1, sample_seconds=10)
    assert plant.value("watchdog_timeout") == 30
    await plant.write({"mv.inflow": 0, "speed": 100}, "test")
    assert plant.value("watchdog_timeout") == 5
    await clock.run_for(10)  # the controller's next scan, on its old period
    assert plant.value("interlock") == Interlock.NONE
    await plant.write({"watchdog_timeout": 1}, "test")
    await plant.write({"speed": 1}, "test")
    await clock.run_for(1.3)
    assert (plant.value("watchdog_timeout"), plant.value("interlock")) == (1, Interlock.WATCHDOG)


@pytest.mark.parametrize("live", [False, True])
async def test_the_watchdog_can_be_turned_off(start, clock, live):
    [plant] = await start(table={"watchdog": live})
    await plant.write({"mv.inflow": 1} | ({"watchdog_timeout": 0} if live else {}), "test")
    await clock.run_for(30)
    assert (plant.value("interlock"), plant.value("applied.inflow")) == (Interlock.NONE, 1)


async def test_a_failure_shows_in_the_health_flags(clock):
    service = PlantService([make_reactor()], 10, clock=clock)
    assert (service.ready, service.healthy) == (False, True)
    task = asyncio.create_task(service.run())
    await clock.settle()
    assert (service.ready, service.healthy) == (True, True)
    service.devices[0].watchers.append(lambda _: 1 / 0)
    clock.stall(1)
    with pytest.raises(ZeroDivisionError):
        await task
    assert (service.ready, service.healthy) == (False, False)
