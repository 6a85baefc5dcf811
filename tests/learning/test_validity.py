"""Invalid parameters get a likelihood of zero, and nothing else does."""

import pytest
import torch
from torch.distributions import (
    Bernoulli,
    MultivariateNormal,
    Normal,
    OneHotCategorical,
    Poisson,
    Uniform,
)

from tests.exact import Level, assert_mean, model_with
from torchsmc import BootstrapFilter, learning
from torchsmc.learning.problem import Problem
from torchsmc.tensors.checks import check_memory

pytestmark = pytest.mark.filterwarnings("ignore::torchsmc.DegeneracyWarning")

Y = torch.zeros(5)
LEVELS = torch.tensor([0.0, 1.0])


def late(a, step):
    """It is 0.5 until step 3, which the model analysis does not reach."""
    return a if step.t >= 3 else 0.5 + 0 * a


def pair(p):
    return torch.stack([p, 1 - p], -1)


TRANSITIONS = {
    "distribution": lambda p, x: Bernoulli(p + 0 * x),
    "without the state": lambda p, x: Bernoulli(p),
    "poisson": lambda p, x: torch.poisson(p + 0 * x).clamp(max=1),
    "sample": lambda p, x: Poisson(p + 0 * x).sample().clamp(max=1),
    "keyword": lambda p, x: (torch.normal(mean=x, std=p + 0 * x) > 0).float(),
    "in place": lambda p, x: torch.empty_like(x).bernoulli_(p + 0 * x),
    "a NaN state": lambda p, x: Uniform(0 * x, p.sqrt() + 0 * x),
    "categories": lambda p, x: OneHotCategorical(pair(p + 0 * x)).sample()[..., 0],
}


@pytest.mark.parametrize("name", TRANSITIONS)
@torch.no_grad()
def test_an_invalid_draw_is_masked_in_a_single_run(name):
    calls = []

    def build(p):
        calls.append(p)
        model = model_with(
            initial=lambda: Bernoulli(0.5 + 0 * p["a"]),
            transition=lambda x, step: TRANSITIONS[name](late(p["a"], step), x),
            likelihood=lambda x, step: Normal(LEVELS[x.long()], 1.0),
        )
        return BootstrapFilter(model, 3)  # As many particles as points: no mask may be transposed.

    problem = Problem({"a": Normal(0.5, 0.01)}, build, Y, None)
    problem.estimator(3)
    calls.clear()
    found = problem.estimate_by_series(torch.tensor([[0.3], [-0.3], [0.9]])).sum(-1)
    assert found.isfinite().tolist() == [True, False, True] and len(calls) == 1


@torch.no_grad()
def test_a_factor_with_a_negative_diagonal_is_invalid():
    def build(p):
        factor = p["a"][..., None, None] * torch.eye(2)
        model = model_with(
            initial=lambda: MultivariateNormal(torch.zeros(2), torch.eye(2)),
            transition=lambda x, step: MultivariateNormal(x, scale_tril=factor),
            likelihood=lambda x, step: Normal(x[..., 0], 1.0),
        )
        return BootstrapFilter(model, 4)

    problem = Problem({"a": Normal(0.5, 0.01)}, build, Y, None)
    found = problem.estimate_by_series(torch.tensor([[0.3], [-0.3]])).sum(-1)
    assert found.isfinite().tolist() == [True, False]


@pytest.mark.parametrize("compile", [False, True])
@torch.no_grad()
def test_a_range_is_checked_at_the_first_observation(compile):
    def build(p):
        model = model_with(likelihood=lambda x, step: Bernoulli(p["a"] + 0 * x))
        return BootstrapFilter(model, 2, compile=compile)

    y = torch.tensor([torch.nan, torch.nan, torch.nan, 0.0])
    problem = Problem({"a": Normal(0.5, 0.01)}, build, y, None)
    found = problem.estimate_by_series(torch.tensor([[0.3], [-0.3]])).sum(-1)
    assert found.isfinite().tolist() == [True, False]


@pytest.mark.slow
def test_particle_gibbs_masks_a_parameter_that_gives_no_nan():
    def build(p):
        model = model_with(likelihood=lambda x, step: Bernoulli(p["a"] + 0 * x))
        return BootstrapFilter(model, 2)

    options = {"num_samples": 30, "warmup_steps": 20, "seed": 0}
    draws = learning.particle_gibbs({"a": Normal(0.0, 0.3)}, build, Y, **options).samples["a"]
    assert draws.min() > -1e-5 and len(draws.unique()) > 10


def raises_late(a, x, step):
    if (late(a, step) < 0).any():
        raise ValueError("negative")
    return Normal(x, 1.0)


@pytest.mark.parametrize(
    "transition", [raises_late, lambda a, x, step: x + torch.poisson(late(a, step) + 0 * x)]
)
def test_smc2_drops_the_points_that_turn_invalid(transition):
    def build(p):
        model = model_with(
            transition=lambda x, step: transition(p["a"], x, step),
            likelihood=lambda x, step: Normal(0 * x, 1.0),
        )
        return BootstrapFilter(model, 2)

    fit = learning.smc2({"a": Uniform(-0.25, 1.0)}, build, Y, num_samples=60, seed=0)
    is_valid = fit.posteriors[2].particles["a"] > 0
    assert torch.equal(fit.posterior.log_weights.isfinite(), is_valid)
    flat = len(Y) * Normal(0.0, 1.0).log_prob(torch.tensor(0.0))
    assert float((fit.log_evidence - flat).exp()) == pytest.approx(float(is_valid.float().mean()))
    assert_mean(is_valid.float(), 0.8)


@pytest.mark.parametrize("compile", [False, True])
def test_iterated_filtering_drops_the_particles_with_invalid_draws(compile):
    def build(p):
        model = model_with(
            initial=lambda: torch.tensor(0.0),
            transition=lambda x, step: torch.poisson(p["a"] + 0 * x),
        )
        return BootstrapFilter(model, 100)

    options = {"num_starts": 2, "num_iterations": 4, "num_replicates": 2, "compile": compile}
    fit = learning.iterated_filtering({"a": Normal(1.0, 2.0)}, build, Y + 3, seed=0, **options)
    assert fit.log_likelihood_traces.isfinite().all() and (fit.estimates["a"] > 1).all()


@torch.no_grad()
def test_a_refusal_is_not_taken_for_invalid_parameters():
    def build(p):
        check_memory(2**60 * (p["a"].numel() > 10), Y, "this batch", "")
        return BootstrapFilter(Level(p["a"]), 4)

    problem = Problem({"a": Uniform(0.0, 1.0)}, build, Y, None)
    with pytest.raises(ValueError, match="memory"):
        problem.estimate_by_series(problem.space.draw(20))
    assert problem.rejections.last is None
