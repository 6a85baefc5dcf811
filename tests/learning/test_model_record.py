"""A resumed fit notices another model or a changed constant, and not a rewriting."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.distributions import Normal, Poisson, Uniform

from tests.exact import model_with
from torchsmc import BootstrapFilter
from torchsmc.learning import particle_gibbs, pmmh, smc2

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning"),
    pytest.mark.filterwarnings("ignore::torchsmc.DegeneracyWarning"),
]

PRIORS = {"a": Uniform(0.0, 1.0)}
Y = torch.tensor([0.3, -0.2, torch.nan, 0.9, 0.4, 1.1])
CHAINS = {"num_samples": 2, "warmup_steps": 2}
BRIEF = {smc2: {"num_samples": 10}, pmmh: CHAINS, particle_gibbs: CHAINS}


def builder(
    start=lambda a: Normal(0.0, 1.0),
    move=lambda a, x, t: Normal(a * x, 0.5),
    see=lambda x, t: Normal(x, 0.7),
):
    def build(p):
        model = model_with(
            initial=lambda: start(p["a"]),
            transition=lambda x, step: move(p["a"], x, step.t),
            likelihood=lambda x, step: see(x, step.t),
        )
        return BootstrapFilter(model, 8)

    return build


def resumed(first, second, sampler=pmmh):
    fit = sampler(PRIORS, first, Y, seed=0, **BRIEF[sampler])
    return sampler(PRIORS, second, Y, resume=fit, **BRIEF[sampler])


@pytest.mark.parametrize(
    ("sampler", "method", "changed"),
    [
        (pmmh, "initial", {"start": lambda a: Normal(0.01, 1.0)}),
        (particle_gibbs, "transition", {"move": lambda a, x, t: Normal(a * x, 0.502)}),
        (smc2, "likelihood", {"see": lambda x, t: Normal(x + 0.1 * (t == 5), 0.7)}),
    ],
)
def test_a_changed_constant_is_refused(sampler, method, changed):
    with pytest.raises(ValueError, match=f"a constant has changed.*{method}"):
        resumed(builder(), builder(**changed), sampler)


def test_a_changed_known_start_is_refused():
    with pytest.raises(ValueError, match="initial gives other"):
        resumed(builder(lambda a: torch.tensor(1.0)), builder(lambda a: torch.tensor(1.1)))


@pytest.mark.parametrize(
    "move",
    [
        lambda a, x, t: Normal(x - (1 - a) * x, 0.25**0.5),
        lambda a, x, t: pyro.sample("x", dist.Normal(a * x, 0.5)),
        lambda a, x, t: a * x + 0.5 * torch.randn_like(x),
    ],
)
def test_a_rewritten_model_resumes(move):
    assert resumed(builder(), builder(move=move)).samples["a"].shape == (4, 4)


def test_rounding_is_no_change():
    def far(move):
        return builder(lambda a: Normal(3000.0, 1.0), move, lambda x, t: Normal(x - 3000, 9.0))

    first = far(lambda a, x, t: Normal(3000 + a * (x - 3000), 0.01))
    second = far(lambda a, x, t: Normal(a * x + 3000 * (1 - a), 0.01))
    assert resumed(first, second).samples["a"].shape == (4, 4)


def test_a_changed_simulator_is_told_of():
    def counts(inflow):
        return builder(
            lambda a: Poisson(2.0),
            lambda a, x, t: torch.poisson(a * x + inflow),
            lambda x, t: Normal(x, 3.0),
        )

    resumed(counts(1.0), counts(1.0))
    with pytest.warns(UserWarning, match="may make another model.*transition gives other draws"):
        resumed(counts(1.0), counts(2.0))
