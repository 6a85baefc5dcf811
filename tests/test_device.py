"""Runs the tests of `tests/device`, whose pretend accelerator changes its process for good."""

import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
def test_the_package_on_the_pretend_accelerator():
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "tests/device"],
        cwd=Path(__file__).parents[1],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout[-20_000:] + done.stderr[-3000:]
