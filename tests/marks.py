"""Divides the cases of one test between `make test` and `make test-all`."""

import pytest


def slow(*cases):
    """These cases, for a `parametrize`. A tuple stands for several arguments."""
    return [
        pytest.param(*(case if isinstance(case, tuple) else [case]), marks=pytest.mark.slow)
        for case in cases
    ]


def slow_except(fast, cases):
    """All of the cases, of which `make test` runs only those in `fast`."""
    assert set(fast) <= set(cases)
    return [*fast, *slow(*(case for case in cases if case not in fast))]
