"""Settings for the tests on the pretend accelerator."""

import pytest

from tests.device import accelerator


@pytest.fixture(autouse=True)
def _on_the_accelerator(replayed):
    """Inductor cannot build for this device, so its graphs are replayed. No assert may trip."""
    try:
        yield
    finally:
        failure = accelerator.reset()
    assert failure is None, f"a device-side assert: {failure}"
