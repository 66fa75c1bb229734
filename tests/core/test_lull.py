import asyncio

from cstr_core.lull import Lull


async def turn_the_loop():
    for _ in range(10):
        await asyncio.sleep(0)


async def test_each_write_lets_one_waiter_go_in_order_and_passes_over_those_who_left():
    lull = Lull(longest_wait=600)
    lull.begin()
    first, left, last = (asyncio.create_task(lull.wait()) for _ in range(3))
    await turn_the_loop()
    left.cancel()
    seen = []
    for _ in range(3):
        await turn_the_loop()
        seen.append((first.done(), last.done()))
        lull.begin()
    assert seen == [(False, False), (True, False), (True, True)]


async def test_nobody_waits_for_a_controller_that_is_absent_or_has_stopped():
    absent, stopped = Lull(longest_wait=600), Lull(longest_wait=0.01)
    stopped.begin()
    waits = [asyncio.create_task(lull.wait()) for lull in (absent, stopped, stopped)]
    done, _ = await asyncio.wait(waits, timeout=60)
    assert len(done) == 3
