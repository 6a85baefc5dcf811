"""Fixtures for the tests of the CUDA back end."""

import pytest

from tests.backends.cuda import stand_in

if not stand_in.HAS_NVRTC:
    collect_ignore_glob = ["test_*.py"]


@pytest.fixture(autouse=True)
def _inductor_builds_nothing(replayed):
    """What the kernel declines goes to Inductor, whose graphs are only replayed."""


@pytest.fixture
def driver():
    """The stand-in for the driver. During the test, the CPU counts as a CUDA device."""
    with stand_in.emulated() as emulated_driver:
        yield emulated_driver
