import os

import pytest

# Before numpy loads: idle BLAS threads would compete with the services under test.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from tests.live.harness import Bench


@pytest.fixture
def bench(tmp_path):
    """Starts real cstr-hil processes on free ports, and ends them after the test."""
    with Bench(tmp_path) as started:
        yield started
