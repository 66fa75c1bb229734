"""The clocks of deadlines and of gaps. All processes of a machine share them."""

import sys
import time
from collections.abc import Callable
from functools import partial

# Before Python 3.13, time.monotonic on Windows ticks only every 15.6 ms.
monotonic = time.perf_counter if sys.platform == "win32" else time.monotonic

# For gaps and ages. On Linux, time.monotonic stands still while the machine sleeps.
since_boot: Callable[[], float] = monotonic
if sys.platform == "linux":
    since_boot = partial(time.clock_gettime, time.CLOCK_BOOTTIME)
