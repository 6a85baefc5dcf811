import pytest

from torchsmc.tensors import context


@pytest.fixture
def accelerated(monkeypatch):
    """CPU tensors take the branches of an accelerator's."""
    monkeypatch.setattr(context, "HOST", "none")
