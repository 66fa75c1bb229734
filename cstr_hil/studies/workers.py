"""Runs a function over many items, on this machine's cores or on a Dask cluster."""

import multiprocessing
import os
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from functools import partial
from typing import TypeVar

from cstr_core.errors import UserError, quoted
from cstr_core.realtime import die_with_parent

Item = TypeVar("Item")
Done = TypeVar("Done")

_CONNECT_TIMEOUT = 15


def on_local_cores(
    work: Callable[[Item], Done], items: Sequence[Item], jobs: int | None
) -> Iterator[Done]:
    """The workers start before this returns, so call it before starting any thread."""
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    count = min(jobs or cores, len(items))
    if count == 1:
        return map(work, items)
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    pool = ProcessPoolExecutor(count, context, _become_a_worker)
    return _drain(pool, pool.map(work, items))


def _become_a_worker() -> None:
    die_with_parent()
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _drain(pool: ProcessPoolExecutor, results: Iterator[Done]) -> Iterator[Done]:
    try:
        yield from results
    except BrokenProcessPool:
        raise UserError("a worker was killed, perhaps for memory; try fewer --jobs") from None
    finally:
        pool.shutdown(cancel_futures=True)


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
