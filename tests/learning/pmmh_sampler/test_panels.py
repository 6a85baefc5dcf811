"""PMMH for many series with local parameters, against a posterior that is exactly normal."""

import pickle

import pytest
import torch
from torch.distributions import (
    Binomial,
    Gamma,
    Independent,
    LogNormal,
    MultivariateNormal,
    Normal,
    Poisson,
    Uniform,
)

from tests.exact import assert_mean, model_with
from tests.grid import moments_by_chain
from torchsmc import BootstrapFilter, DegeneracyWarning
from torchsmc.learning import pmmh, smc2
from torchsmc.learning.parameter_space import ParameterSpace
from torchsmc.learning.pmmh_sampler import blocked_warmup
from torchsmc.learning.pmmh_sampler.parameter_roles import find_roles
from torchsmc.learning.pmmh_sampler.recentering import Recentering
from torchsmc.learning.pmmh_sampler.target import ProblemTarget
from torchsmc.learning.problem import Problem

pytestmark = pytest.mark.filterwarnings("ignore:.*has not mixed")

Y = torch.tensor([[1.0, -0.5, 2.0, 0.3, -1.2], [1.5, 0.2, 1.1, 0.8, -2.0], [0.4, 0, 2.5, 1, -0.7]])
FLAT = {"level": Normal(torch.zeros(5), 1.0), "shift": Normal(0.0, 1.0)}
NESTED = {
    "top": Normal(0.0, 1.0),
    "level": lambda p: Normal(p["top"], 1.0).expand([5]),
    "shift": Normal(0.0, 1.0),
}


def builder(size, level=lambda x: x, compile=True):
    def build(p):
        shift, offset = p["shift"], level(p["level"])
        model = model_with(
            initial=lambda: Normal(shift, 1.0),
            transition=lambda x, step: Normal(shift + (x - shift) / 2, 0.75**0.5),
            likelihood=lambda x, step: Normal(x + offset, 1.0),
        )
        return BootstrapFilter(model, size, compile=compile)

    return build


def exact(y, mixing=None):
    """The mean and the covariance of (top, levels, shift) under `NESTED`."""
    steps, series = y.shape
    lags = (torch.arange(steps) - torch.arange(steps)[:, None]).abs()
    weights = (0.5**lags + torch.eye(steps)).inverse().sum(0)
    prior = torch.block_diag(1 + torch.eye(1 + series), torch.ones(1, 1))
    prior[0, 0] = 1
    ones = torch.ones(series, 1)
    design = torch.cat([0 * ones, torch.eye(series) if mixing is None else mixing, ones], 1)
    covariance = (prior.inverse() + weights.sum() * design.T @ design).inverse()
    return covariance @ design.T @ (weights @ y), covariance


def assert_exact(chains, mean, covariance):
    parts = [x.reshape(*x.shape[:2], -1) for x in chains.samples.values()]
    errors = torch.cat(parts, -1) - mean
    assert_mean(errors.mean(1), 0.0)
    assert_mean(errors.mT @ errors / errors.shape[1], covariance)


@pytest.fixture(params=[False, True])
def by_paths(request, monkeypatch):
    """Force warm-up to choose paths, or else the mean of three filters."""
    monkeypatch.setattr(blocked_warmup, "_MAX_FILTERS", 3)
    monkeypatch.setattr(blocked_warmup, "_FEW_FILTERS", 0 if request.param else 3)
    monkeypatch.setattr(blocked_warmup, "_MIN_JUMP", 0)
    return request.param


@pytest.mark.slow
def test_exact_with_two_particles_and_after_resuming(by_paths):
    chains = pmmh(NESTED, builder(2), Y, num_samples=5, warmup_steps=120, num_chains=200)
    state = chains.bookmark["ranks"][0]["chains"]
    assert state["moves"]["roles"] == {"local": ["level"], "hyper": ["top"], "global": ["shift"]}
    assert state["moves"]["num_filters"] == 3 and ("paths" in state) == by_paths
    chains = pmmh(NESTED, builder(2), Y, num_samples=80, resume=pickle.loads(pickle.dumps(chains)))
    assert_exact(chains, *exact(Y))


@pytest.mark.slow
def test_the_spread_of_a_hierarchy_is_exact_when_it_rescales_its_series(by_paths):
    priors = {
        "spread": LogNormal(-1.0, 1.0),
        "level": lambda p: Normal(0.0, p["spread"]).expand([5]),
        "shift": Normal(0.0, 1.0),
    }
    chains = pmmh(priors, builder(3), Y, num_samples=80, warmup_steps=150, num_chains=200)
    state = chains.bookmark["ranks"][0]["chains"]
    assert "standardization" in state["moves"] and ("paths" in state) == by_paths

    logs = torch.linspace(-7, 4, 300)
    lags = (torch.arange(3) - torch.arange(3)[:, None]).abs()
    noise = torch.block_diag(*[0.5**lags + torch.eye(3)] * 5)
    levels = torch.block_diag(*[torch.ones(3, 3)] * 5) * (2 * logs).exp()[:, None, None]
    evidence = MultivariateNormal(torch.zeros(15), 1 + levels + noise).log_prob(Y.T.flatten())
    weights = (evidence + Normal(-1.0, 1.0).log_prob(logs)).softmax(0)
    found = moments_by_chain(chains.samples["spread"].log())
    assert_mean(found, [weights @ logs, weights @ logs**2])


@pytest.mark.slow
def test_sixty_series_mix_when_their_centre_trades_off_against_a_global_parameter():
    y = 1.3 * torch.randn(4, 60) + torch.randn(60) + 0.5
    priors = NESTED | {"level": lambda p: Normal(p["top"], 1.0).expand([60])}
    chains = pmmh(priors, builder(30), y, num_samples=300, warmup_steps=400)
    draws = torch.cat([x.reshape(4 * 300, -1) for x in chains.samples.values()], -1)
    sizes = torch.cat([x.reshape(-1) for x in chains.effective_size.values()])
    assert sizes.min() > 100
    mean, covariance = exact(y)
    errors = (draws - mean) / covariance.diag().sqrt()
    assert (errors.mean(0).abs() < 4.8 / sizes.sqrt()).all()
    assert ((errors.square().mean(0) - 1).abs() < 4.8 * (2 / sizes).sqrt()).all()


@pytest.mark.slow
def test_exact_if_build_mixes_the_series():
    mixing = torch.eye(5)
    mixing[3, 1] = 1.0
    build = builder(5, lambda x: x @ mixing.T)
    chains = pmmh(NESTED, build, Y, num_samples=150, warmup_steps=300, num_chains=100)
    assert_exact(chains, *exact(Y, mixing))
    with pytest.warns(DegeneracyWarning, match="entries of level had to move all at once"):
        pmmh(NESTED, build, Y, num_samples=5, warmup_steps=0)


def test_recentering_is_invertible_and_has_its_jacobian():
    recentering = Recentering(torch.randn(5, 2, 3), torch.randn(2, 3) / 3)
    local, step = torch.randn(1, 5, 2), torch.randn(1, 3)
    moved, log_jacobian = recentering.apply(local, step)
    torch.testing.assert_close(recentering.apply(moved, -step)[0], local, rtol=0, atol=1e-3)
    jacobian = torch.func.jacrev(lambda x: recentering.apply(x, step)[0])(local).view(10, 10)
    torch.testing.assert_close(jacobian.logdet()[None], log_jacobian, rtol=0, atol=1e-3)


def roles_of(priors, build, y=Y):
    with torch.no_grad():
        problem = Problem(priors, build, y, None)
        points, _ = problem.initial_points(4, None)
        roles = find_roles(ProblemTarget(problem), points, problem.space.draw(100))
    return None if isinstance(roles, str) else roles


def bounded(x):
    if (x.sum(-1) > 0.5).any():
        raise ValueError("too large")
    return x


@pytest.mark.parametrize(
    "level",
    [
        lambda x: x - x.mean(-1, keepdim=True),
        lambda x: x.flip(-1),
        lambda x: x.minimum(x[..., 4:] + 1),
        bounded,
    ],
)
def test_a_parameter_that_affects_other_series_is_not_local(level):
    assert roles_of(FLAT, builder(3, level, compile=False)) is None


def test_a_parameter_whose_prior_ties_the_series_is_not_local():
    build = builder(3, compile=False)
    tied = MultivariateNormal(torch.zeros(5), torch.eye(5) + 1)
    assert roles_of(FLAT | {"level": tied}, build) is None
    assert roles_of(FLAT | {"shift": lambda p: Normal(p["level"].sum(), 1.0)}, build) is None
    assert roles_of(FLAT | {"level": Independent(FLAT["level"], 1)}, build).local_names == (
        "level",
    )


def test_an_eager_simulator_of_counts_has_local_parameters():
    def build(p):
        def transition(x, step):
            born = Poisson(Gamma(p["rate"], 1.0).sample() * (1 + x)).sample()
            return Binomial(born, 0.3).sample()

        methods = {"initial": lambda: Poisson(p["rate"]), "transition": transition}
        model = model_with(**methods, likelihood=lambda x, step: Poisson(x + 1))
        return BootstrapFilter(model, 10)

    assert roles_of({"rate": LogNormal(torch.zeros(5), 1.0)}, build, Y.abs().round()).local_names


def test_a_dependent_prior_draws_and_scores_its_joint_distribution():
    space = ParameterSpace(NESTED)
    points = space.draw(2000)
    joint = MultivariateNormal(torch.zeros(7), exact(Y, torch.zeros(5, 5))[1])
    assert_mean(points[:, :6, None] * points[:, None, :6], joint.covariance_matrix[:6, :6])
    top, level, shift = space.parameters(points).values()
    terms = Normal(top[:, None], 1.0).log_prob(level).sum(-1)
    standard = Normal(0.0, 1.0).log_prob
    assert torch.allclose(space.log_prior(points), terms + standard(top) + standard(shift))
    assert smc2(NESTED, builder(5, compile=False), Y, num_samples=30).log_evidence.isfinite()


def test_dependent_priors_that_would_be_wrong_are_refused():
    with pytest.raises(ValueError, match="reads 'top', which must come before"):
        ParameterSpace(dict(reversed(NESTED.items())))
    with pytest.raises(ValueError, match="support of the prior of 'b' moves"):
        ParameterSpace({"a": LogNormal(0.0, 1.0), "b": lambda p: Uniform(0.0, p["a"])})
    with pytest.raises(ValueError, match="continuous distribution"):
        ParameterSpace({"a": lambda p: 1.0})
