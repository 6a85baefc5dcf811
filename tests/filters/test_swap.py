"""`resampler="fully_adapted"` is `FullyAdaptedFilter` in one word."""

import pickle

import pytest
import torch
from torch.distributions import Normal, Uniform

import torchsmc
from tests.exact import SERIES, Level
from torchsmc import AuxiliaryFilter, BootstrapFilter, FullyAdaptedFilter, GuidedFilter, learning
from torchsmc.models import LinearGaussian
from torchsmc.pyro import SMCFilter

MODEL = Level().linear()
SWAP = {"resampler": "fully_adapted"}


def assert_same(pf, other):
    one, two = (x.run(SERIES, seed=0) for x in (pf, other))
    assert torch.equal(one.mean, two.mean) and one.log_likelihood == two.log_likelihood


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"ess_threshold": 0.5}, {"compile": True}])
@pytest.mark.parametrize(
    "kind", [BootstrapFilter, GuidedFilter, AuxiliaryFilter, FullyAdaptedFilter]
)
def test_it_gives_the_same_numbers(kind, options):
    right = FullyAdaptedFilter(MODEL, 30, **options)
    given, assigned = kind(MODEL, 30, **SWAP, **options), kind(MODEL, 30, **options)
    assigned.resampler = "fully_adapted"
    for pf in (given, assigned, pickle.loads(pickle.dumps(given))):
        assert_same(pf, right)
    assert "fully_adapted" in repr(given)


def test_in_islands():
    swapped, right = BootstrapFilter(MODEL, 10, **SWAP), FullyAdaptedFilter(MODEL, 10)
    assert_same(torchsmc.IslandFilter(swapped, 3), torchsmc.IslandFilter(right, 3))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("compile", [False, True])
def test_under_a_sampler(compile):
    def draws(kind, **options):
        def build(parameters):
            model = LinearGaussian(parameters["pull"], 1.0, 1.0, 1.0, scalar=True)
            return kind(model, 10, compile=compile, **options)

        priors = {"pull": Uniform(0.0, 1.0)}
        chains = learning.pmmh(priors, build, SERIES, num_samples=8, warmup_steps=4, seed=0)
        return chains.samples["pull"]

    assert torch.equal(draws(BootstrapFilter, **SWAP), draws(FullyAdaptedFilter))


@pytest.mark.parametrize("kind", [BootstrapFilter, GuidedFilter, AuxiliaryFilter])
def test_a_model_without_the_exact_distributions(kind):
    with pytest.raises(torchsmc.ModelError, match=r'predictive.*optimal_proposal.*proposal="auto"'):
        kind(Level(), 10, **SWAP)


@pytest.mark.parametrize(
    "make",
    [
        lambda: torchsmc.NestedFilter(MODEL, 10, 2, **SWAP),
        lambda: torchsmc.ABCFilter(MODEL, 10, 1.0, **SWAP),
        lambda: torchsmc.RegularizedFilter(MODEL, 10, **SWAP),
        lambda: SMCFilter(None, None, 10, 0, **SWAP),
        lambda: torchsmc.importance_resample(torch.neg, Normal(0.0, 1.0), 5, 5, **SWAP),
    ],
)
def test_it_is_refused_where_it_means_nothing(make):
    with pytest.raises(ValueError, match="cannot take resampler='fully_adapted'"):
        make()


def test_it_is_refused_when_assigned_too():
    pf = torchsmc.RejectionFilter(MODEL, 10, 0.0)
    pf.resampler = "fully_adapted"
    with pytest.raises(ValueError, match="RejectionFilter cannot take"):
        pf.run(SERIES)
