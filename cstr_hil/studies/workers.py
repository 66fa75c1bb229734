"""Runs a function over many items, on this machine's cores or on a Dask cluster."""

import concurrent.futures
import multiprocessing
import os
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from functools import partial
from typing import Any, TypeVar

from cstr_core.errors import UserError, quoted
from cstr_core.realtime import die_with_parent

Item = TypeVar("Item")
Done = TypeVar("Done")

_CONNECT_TIMEOUT = 15

# In a worker. Sent with each item it could fill the pool's pipe, which hangs once the workers die.
_work: Callable[[Any], Any]


def on_local_cores(
    work: Callable[[Item], Done], items: Sequence[Item], jobs: int | None
) -> Iterator[Done]:
    """In the order in which they finish.

    The workers start before this returns, so call it before starting any thread.
    """
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    count = min(jobs or cores, len(items))
    if count == 1:
        return map(work, items)
    results = _in_pool(work, items, count)
    next(results)
    return results


def _become_a_worker(work: Callable[[Any], Any]) -> None:
    global _work
    _work = work
    die_with_parent()
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _do(item: Any) -> Any:
    return _work(item)


def _in_pool(work: Callable[[Any], Any], items: Sequence[Any], count: int) -> Iterator[Any]:
    """Yields None once the workers have started, and then the results."""
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    others = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(count, context, _become_a_worker, (work,))
    try:
        futures = [pool.submit(_do, item) for item in items]
        yield None
        for future in concurrent.futures.as_completed(futures):
            yield future.result()
    except BrokenProcessPool:
        raise UserError("a worker was killed, perhaps for memory; try fewer --jobs") from None
    finally:
        # Left alone, the pool would first finish the runs in hand, which can take minutes.
        for worker in set(multiprocessing.active_children()) - others:
            worker.kill()
        pool.shutdown()


def on_cluster(work: Callable[[Item], Done], items: Sequence[Item], address: str) -> Iterator[Done]:
    """In the order in which they finish. The scheduler gives a lost worker's items to others."""
    try:
        from distributed import Client, as_completed
    except ImportError:
        raise UserError("--scheduler needs Dask: install cstr-hil with its [dask] extra") from None
    try:
        client = Client(address, timeout=_CONNECT_TIMEOUT)
    except (OSError, ValueError) as error:
        raise UserError(f"no Dask scheduler answers at {quoted(address)}: {error}") from None
    with client:
        futures = [client.submit(partial(work, item), pure=False) for item in items]
        for future in as_completed(futures):
            try:
                yield future.result()
            except Exception as error:  # anything can come back from a cluster
                raise UserError(
                    f"the cluster failed a run: {error!r}; its workers need this same release"
                ) from None
