"""Random effects on a panel with irregular times and unequal lengths, against exact answers.

Each unit reads its own level, plus a Brownian motion, plus noise.
"""

import warnings
from functools import partial

import pytest
import torch
from torch.distributions import LogNormal, MultivariateNormal, Normal

from tests.exact import assert_mean
from tests.grid import moments_by_chain
from torchsmc import BootstrapFilter, StateSpaceModel, TimeSeries, learning

pytestmark = pytest.mark.filterwarnings("ignore::torchsmc.DegeneracyWarning")

TIMES = [[0.0, 1.4, 1.6], [0.0], [0.0, 0.5, 0.5], [0.0, 1.2], [0.0, 1.9], [0.0, 0.8, 1.0]]
READINGS = [[1.2, 1.9, 1.5], [-1.4], [0.1, -0.4, 0.6], [2.6, 2.2], [-0.8, -1.5], [0.9, 0.2, 0.7]]
START, NOISE = 0.3, 0.6
SPREAD = LogNormal(0.0, 0.7)
HIERARCHY = {"spread": SPREAD, "level": lambda p: Normal(0.0, p["spread"]).expand([6])}
LOG_SPREADS = torch.linspace(-4.0, 3.0, 400)


def panel(max_dt=0.5):
    y, times = ([torch.tensor(x) for x in part] for part in (READINGS, TIMES))
    return TimeSeries(y, times, max_dt=max_dt)


def log_likelihood(spreads):
    """With the levels integrated out."""
    total = 0
    for y, times in zip(map(torch.tensor, READINGS), map(torch.tensor, TIMES), strict=True):
        covariance = START**2 + times.minimum(times[:, None]) / 4 + NOISE**2 * torch.eye(len(y))
        total += MultivariateNormal(0 * y, covariance + spreads[:, None, None] ** 2).log_prob(y)
    return total


def posterior():
    """Return the first two moments of the log of the spread, and the log evidence."""
    log_joint = log_likelihood(LOG_SPREADS.exp()) + Normal(0.0, 0.7).log_prob(LOG_SPREADS)
    weights, width = log_joint.softmax(0), LOG_SPREADS[1] - LOG_SPREADS[0]
    return [weights @ LOG_SPREADS, weights @ LOG_SPREADS**2], log_joint.logsumexp(0) + width.log()


def as_parameter(p, size=10):
    model = StateSpaceModel.from_functions(
        lambda: Normal(0.0, START),
        lambda x, step: Normal(x, step.dt.sqrt() / 2),
        lambda x, step: Normal(x + p["level"], NOISE),
    )
    return BootstrapFilter(model, size, compile=True)


def as_state(p, size=300):
    model = StateSpaceModel.from_functions(
        lambda: Normal(0.0, (p["spread"] ** 2 + START**2).sqrt()),
        lambda x, step: Normal(x, step.dt.sqrt() / 2),
        lambda x, step: Normal(x, NOISE),
    )
    return BootstrapFilter(model, size, compile=True)


@pytest.mark.slow
def test_pmmh_has_the_exact_posterior_of_the_spread():
    sizes = {"num_samples": 30, "warmup_steps": 45, "num_chains": 100}
    chains = learning.pmmh(HIERARCHY, as_parameter, panel(), **sizes)
    assert "local (level); hyper (spread)" in chains.explain()
    assert_mean(moments_by_chain(chains.samples["spread"].log()), posterior()[0])


@pytest.mark.slow
def test_smc2_counts_observations_and_has_the_evidence():
    fit = learning.smc2({"spread": SPREAD}, as_state, panel(), num_samples=400)
    assert len(fit.posteriors) == 3
    assert abs(fit.log_evidence - posterior()[1]) < 4.8 * fit.log_evidence_error


@pytest.mark.slow
def test_a_search_and_a_profile_estimate_the_spread_of_an_effect_in_the_state():
    options = {"num_starts": 2, "num_iterations": 30}
    best = log_likelihood(LOG_SPREADS.exp()).max()
    fit = learning.iterated_filtering({"spread": SPREAD}, as_state, panel(), **options)
    assert log_likelihood(fit.best["spread"][None]) > best - 0.2
    values = torch.linspace(0.5, 4.5, 9)
    options |= {"num_iterations": 1}
    curve = learning.profile("spread", values, {"spread": SPREAD}, as_state, panel(), **options)
    assert (curve.log_likelihoods - log_likelihood(values)).abs().max() < 0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prior", "level", "message"),
    [
        (HIERARCHY["level"], lambda own, spread: own, "does not depend on 'spread'"),
        (Normal(torch.zeros(6), 1.0), lambda own, spread: 1 + own * spread.sqrt(), "only as the"),
        (Normal(torch.zeros(6), 1.0), lambda own, spread: own + spread.log() * own**2, None),
    ],
    ids=["centred", "non-centred", "no scale"],
)
def test_a_search_says_that_it_cannot_estimate_the_spread_of_a_parameter(prior, level, message):
    def build(p):
        return as_parameter({"level": level(p["level"], p["spread"])}, 50)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        priors = {"spread": SPREAD, "level": prior}
        learning.iterated_filtering(priors, build, panel(), num_starts=4, num_iterations=2)
    found = [str(x.message) for x in caught if "cannot estimate the spread" in str(x.message)]
    assert [message in text for text in found] == [True] * (message is not None)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fit", "priors", "build"),
    [
        (learning.particle_gibbs, {"spread": SPREAD}, partial(as_state, size=10)),
        (partial(learning.pmmh, global_update="paths"), HIERARCHY, as_parameter),
    ],
    ids=["particle_gibbs", "pmmh"],
)
def test_paths_take_ties_unequal_lengths_and_substeps(fit, priors, build):
    chains = fit(priors, build, panel(), num_samples=30, warmup_steps=45, num_chains=100)
    assert_mean(moments_by_chain(chains.samples["spread"].log()), posterior()[0])
