import pytest

from torchsmc.tensors import context

collect_ignore = ["pretend.py"]  # It needs Triton, and only a process of its own may import it.


@pytest.fixture
def accelerated(monkeypatch):
    """CPU tensors take the branches of an accelerator's."""
    monkeypatch.setattr(context, "HOST", "none")
