"""Fixtures that several folders share."""

import pytest

from torchsmc.backends.inductor import program, torch_compat

collect_ignore = ["device"]  # `test_device.py` runs that folder in a process of its own.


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
