"""Samplers trace `build` once, however it makes the model, and stay right when they cannot."""

import copy
from contextlib import nullcontext

import pytest
import torch
from torch.distributions import MultivariateNormal, Normal, Uniform

import torchsmc
from tests import exact
from tests.exact import SERIES, assert_mean
from torchsmc.learning.problem import Problem

PRIORS = {"pull": Uniform(-1.0, 1.0), "noise": Uniform(-0.5, 2.0)}
SHARED = exact.Level()


def inner_class(p):
    class Model(exact.Level):
        def transition(self, x, step):
            return Normal(p["pull"] * x, p["noise"])

    return Model()


def as_parameters(p):
    return exact.Level(*(torch.nn.Parameter(p[name] * 1.0) for name in PRIORS))


def factorised(p):
    distribution = MultivariateNormal(
        torch.zeros(1), (p["noise"] * p["noise"].abs())[..., None, None]
    )
    scale = distribution.scale_tril[..., 0, 0]
    return exact.model_with(transition=lambda x, step: Normal(p["pull"] * x, scale))


def checking(p):
    """Only the distribution's own validation can tell that a negative noise is invalid."""
    noise = Normal(0.0, p["noise"])
    return exact.model_with(
        transition=lambda x, step: p["pull"] * x + noise.scale * torch.randn_like(x)
    )


def rebinding(p):
    SHARED.pull, SHARED.noise = p["pull"], p["noise"]
    return SHARED


def refusing(p):
    if (p["noise"] < 0).any():
        raise ValueError("negative")
    return exact.Level(**p)


TRACED = [lambda p: exact.Level(**p), inner_class, as_parameters, factorised, rebinding, checking]
CALLED = [
    refusing,
    lambda p: exact.Level(torch.tensor(p["pull"].tolist()), p["noise"]),
    lambda p: exact.Level(torch.from_numpy(p["pull"].numpy().copy()), p["noise"]),
    lambda p: exact.Level(**copy.deepcopy(p)),
    lambda p: exact.Level(torch.from_dlpack(torch.utils.dlpack.to_dlpack(p["pull"])), p["noise"]),
]


@pytest.mark.slow
@pytest.mark.parametrize("make", TRACED + CALLED)
@torch.no_grad()
def test_new_values_give_their_own_likelihood(make, monkeypatch):
    monkeypatch.setattr(torch.distributions.Distribution, "_validate_args", True)
    calls = []

    def build(p):
        calls.append(1)
        return torchsmc.BootstrapFilter(make(p), 300, compile=True)

    problem = Problem(PRIORS, build, SERIES, None)
    warns = pytest.warns(torchsmc.CompileWarning, match="traced at each call")
    with warns if make in CALLED else nullcontext():
        problem.estimate_by_series(problem.space.draw(3))
    before = len(calls)
    values = {"pull": [0.8, -0.5, 0.3], "noise": [1.0, 0.4, -0.2]}
    found = torch.stack(
        [problem.estimate_by_series(problem.space.to_points(values, 3)).sum(-1) for _ in range(30)]
    )
    for column, (pull, noise) in enumerate([(0.8, 1.0), (-0.5, 0.4)]):
        truth = exact.Level(pull, noise).kalman_filter(SERIES).log_likelihood
        assert_mean((found[:, column] - truth).exp(), 1.0)
    assert (found[:, 2] == -torch.inf).all()
    assert make in [*CALLED, factorised, checking] or len(calls) == before
