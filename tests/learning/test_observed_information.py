"""Standard errors of a fit by gradient, against the information of the Kalman filter."""

import pytest
import torch
from torch.nn import Parameter

from tests.exact import SERIES, Level
from torchsmc import BootstrapFilter, learning


@pytest.mark.slow
def test_the_errors_are_those_of_kalmans_information():
    y = Level(0.8, 1.0, 0.7).simulate(150, seed=0)[1]
    point = torch.tensor([0.8, 1.0])
    hessian = torch.autograd.functional.hessian(
        lambda p: Level(p[0], p[1], 0.7).kalman_filter(y).log_likelihood, point
    )
    model = Level(Parameter(point[0]), Parameter(point[1]), 0.7)
    found = learning.standard_errors(BootstrapFilter(model, 1000, compile=True), y)
    assert list(found) == ["pull", "noise"] and model.pull.grad is None
    right = (-hessian).inverse().diagonal().sqrt()
    assert torch.allclose(torch.stack(list(found.values())), right, rtol=0.1)


def test_what_has_no_standard_error_is_refused():
    with pytest.raises(ValueError, match="tensors that require a gradient"):
        learning.standard_errors(BootstrapFilter(Level(), 20), SERIES)
    pull, unused = (torch.tensor(0.5, requires_grad=True) for _ in range(2))
    with pytest.raises(ValueError, match="does not curve downwards"):
        pf = BootstrapFilter(Level(pull), 100)
        learning.standard_errors(pf, SERIES, {"pull": pull, "unused": unused}, max_runs=8)
