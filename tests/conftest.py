"""Fixtures that several folders share."""

import pytest

from torchsmc.compiler.inductor import backend, program


@pytest.fixture
def replayed(monkeypatch):
    """What would go to Inductor is traced and rewritten, and then run with no build."""
    monkeypatch.setattr(backend, "compile_function", lambda f, *_: lambda tensors: f(*tensors))
    monkeypatch.setattr(program, "_PROGRAMS", type(program._PROGRAMS)())
