"""Fixtures that several folders share."""

import pytest

from torchsmc.backends.cpu import setup as start
from torchsmc.backends.inductor import program, torch_compat
from torchsmc.compiler.errors import NeedsInductor


@pytest.fixture
def replayed(monkeypatch):
    """What would go to Inductor is run with no build. It gives the list of those functions."""
    functions = []

    def replay(function, *_):
        functions.append(function)
        return lambda tensors: function(*tensors)

    monkeypatch.setattr(torch_compat, "compile_function", replay)
    monkeypatch.setattr(program, "_PROGRAMS", type(program._PROGRAMS)())
    return functions


@pytest.fixture
def not_native(monkeypatch):
    """A CPU run takes the way of an accelerator's, to Inductor."""

    def refuse(*_):
        raise NeedsInductor

    monkeypatch.setattr(start, "make_cpu_backend", refuse)
    monkeypatch.setattr(start, "make_cpu_gradient_backend", refuse)
