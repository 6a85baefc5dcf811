"""Every cell of the manual's table of what compiles, and the traps of tracing."""

import math
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.distributions import Normal

import torchsmc
from tests.exact import SERIES, model_with
from torchsmc import BootstrapFilter

PAGE = (Path(__file__).parents[2] / "docs/performance.md").read_text()
ROWS = PAGE.split("| Compiles | Does not |\n| --- | --- |\n")[1].split("\n\n")[0].splitlines()
CELLS = [
    (code, column == 1)
    for row in ROWS
    for column, cell in enumerate(row.split("|"))
    for code in re.findall("`(.*?)`", cell)
]

pytestmark = pytest.mark.usefixtures("replayed")


def compared(transition):
    """A deterministic model, eager and compiled."""
    model = model_with(transition=transition, likelihood=lambda x, step: Normal(x, 9.0))
    y, inputs = SERIES.repeat(2), torch.linspace(0.5, 1, 12)
    start = BootstrapFilter(model, 10).init(0.0, inputs=0.5)
    filters = (BootstrapFilter(model, 10, ess_threshold=0, compile=c) for c in (False, True))
    eager, compiled = (pf.run(y, inputs=inputs, state=start).mean for pf in filters)
    assert torch.allclose(eager, compiled, atol=1e-4, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*mixes the")
@pytest.mark.parametrize(("code", "compiles"), CELLS)
def test_a_cell(code, compiles):
    def transition(x, step):
        names = {"torch": torch, "math": math, "np": np, "x": x, "step": step, "a": x, "b": -x}
        names |= {"tensor": torch.arange(20.0), "a_list": [*range(20)], "dt": step.inputs}
        value = eval(code, names)
        if isinstance(value, np.ndarray):
            value = torch.from_numpy(value)
        whole = isinstance(value, torch.Tensor) and value.shape != x.shape
        return 0.5 * x + (value.sum() if whole else value)

    if compiles:
        compared(transition)
    else:
        with pytest.warns(torchsmc.CompileWarning):
            compared(transition)


def test_a_test_of_the_exact_type_of_t_is_noticed():
    for start in (0, 5):
        with pytest.warns(torchsmc.CompileWarning, match="exact type"):
            compared(lambda x, step, at=start: x + (type(step.t) is int and step.t > at))


def test_a_patched_math_function_that_is_kept_acts_as_the_original():
    kept, original = [], math.cos
    compared(lambda x, step: kept.append(math.cos) or x + math.cos(step.t))
    assert math.cos is original and any(cos is not original for cos in kept)
    assert all(type(cos(torch.tensor(0.0))) is float for cos in kept)
