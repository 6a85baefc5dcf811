import pytest

from torchsmc.tensors import context

collect_ignore = ["pretend.py"]  # It needs Triton, and only a process of its own may import it.


@pytest.fixture
def accelerated(monkeypatch):
    """Make CPU tensors take the code paths of an accelerator's tensors."""
    monkeypatch.setattr(context, "HOST", "none")
