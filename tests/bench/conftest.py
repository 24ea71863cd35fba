"""Fixtures for the bench tests."""

from contextlib import ExitStack

import pytest

from tests.support.bench import EmulatedBench, skip_waits


@pytest.fixture
def real_time_bench(tmp_path):
    """Builds an emulated bench that lasts until the test ends."""
    with ExitStack() as stack:
        yield lambda *arguments, **cell: stack.enter_context(EmulatedBench(tmp_path, *arguments, **cell))


@pytest.fixture
def make_bench(monkeypatch, capfd, real_time_bench):
    """Like `real_time_bench`, with the waits skipped."""
    skip_waits(monkeypatch)
    return real_time_bench
