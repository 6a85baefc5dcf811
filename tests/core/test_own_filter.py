"""The manual's own filter, with everything that a built-in one works with."""

import re
from pathlib import Path

import pytest
import torch
from torch.distributions import Categorical, Normal

import torchsmc
from tests import exact, grid
from tests.exact import SERIES, Level, assert_mean, repeated
from torchsmc import ModelError, Recipe

PAGE = (Path(__file__).parents[2] / "docs/extending.md").read_text()
exec(re.findall(r"^```python\n(.*?)^```", PAGE, re.M | re.S)[0], NAMES := {})
WideFilter = NAMES["WideFilter"]


def filter_of(propose, **options):
    recipe = {"recipe": lambda self: Recipe(propose, **options)}
    return type("Own", (torchsmc.ParticleFilter,), recipe)


@pytest.mark.slow
@pytest.mark.usefixtures("replayed")
@pytest.mark.parametrize("compile", [False, True])
@pytest.mark.parametrize("resampler", exact.RESAMPLERS)
def test_matches_kalman_with_missing_data(resampler, compile):
    size, bias = (60, 2 / 60) if resampler == "independent" else (12, 0.0)
    pf = WideFilter(Level(), size, resampler=resampler, compile=compile)
    exact.assert_matches_kalman(pf, grid.Y, copies=400 if bias else 4000, bias=bias)


def test_smooths():
    paths = WideFilter(Level(), 300).smooth(repeated(SERIES, 200), num_paths=10)
    assert_mean(paths.mean.T, Level().linear().kalman_smoother(SERIES).mean, bias=0.01)


def test_serves_pmmh():
    chains = torchsmc.learning.pmmh(
        grid.PRIORS,
        lambda p: WideFilter(Level(**p), 30),
        grid.Y,
        num_samples=150,
        warmup_steps=150,
        num_chains=40,
    )
    for name, moments in grid.posterior()[1].items():
        assert_mean(grid.moments_by_chain(chains.samples[name]), moments, bias=0.02)


@pytest.mark.parametrize("resampler", ["systematic", "independent_weighted"])
def test_a_lookahead_and_draws_of_its_own(resampler):
    def propose(stage):
        prior = stage.prior()
        side = stage.draw(Categorical(torch.ones(2)))
        shifts = torch.tensor([-1.0, 1.0])
        x = stage.draw(Normal(prior.mean + shifts[side], 1.5))
        both = Normal(prior.mean[..., None] + shifts, 1.5).log_prob(x[..., None]).exp().mean(-1)
        return x, stage.log_density(prior, x) + stage.log_likelihood(x) - both.log()

    kind = filter_of(propose, lookahead=lambda stage: -((stage.x - stage.y) ** 2) / 9)
    exact.assert_matches_kalman(kind(Level(), 12, resampler=resampler), SERIES, copies=4000)


@pytest.mark.parametrize(
    ("propose", "message"),
    [
        (lambda stage: stage.draw(stage.prior()), "must return a pair"),
        (lambda stage: (stage.prior().sample(), torch.zeros(())), "particles of shape"),
        (lambda stage: (stage.draw(stage.prior()), torch.zeros(5, 1)), "log weight for each"),
        (lambda stage: (stage.draw(Normal(torch.nan, 1.0)), torch.zeros(())), "propose produced"),
    ],
)
def test_mistakes_are_named(propose, message):
    with pytest.raises(ModelError, match=message):
        filter_of(propose)(Level(), 5).run(SERIES)


def test_a_biased_filter_is_refused_by_pmmh():
    kind = filter_of(WideFilter(Level(), 5).propose, unbiased=False)
    with pytest.raises(ValueError, match="biased"):
        torchsmc.learning.pmmh(grid.PRIORS, lambda p: kind(Level(**p), 5), grid.Y)
