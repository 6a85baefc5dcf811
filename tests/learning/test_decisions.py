"""A fit says what it decided, and each decision can be overridden."""

import pickle
from dataclasses import replace

import pytest
import torch
from torch.distributions import Normal, Uniform

from tests import grid
from tests.exact import SERIES, Level, assert_mean
from torchsmc import BootstrapFilter, StateSpaceModel, learning
from torchsmc.diagnostics import choose_num_particles

pytestmark = pytest.mark.filterwarnings("ignore::torchsmc.DegeneracyWarning")

PULL = {"pull": Uniform(-1.0, 1.0)}
SHORT = {"num_samples": 3, "warmup_steps": 3}
PANEL = torch.tensor([[0.9, -1.2, 2.0], [1.4, -0.3, 1.1]])


def choices(result):
    return dict(line.split(": ", 1) for line in result.explain().splitlines() if line[0] != " ")


def level(compile):
    return lambda p: BootstrapFilter(Level(**p), 20, compile=compile)


def panel(count=3, compile=False, mix=lambda own: own):
    """Each reading is the sum of a shared mean, its series' own mean, a state and noise."""

    def build(p):
        model = StateSpaceModel.from_functions(
            lambda: Normal(0.0, 1.0),
            lambda x, step: Normal(0 * x, 1.0),
            lambda x, step: Normal(x + p["shared"] + mix(p["own"]), 1.0),
        )
        return BootstrapFilter(model, 8, compile=compile)

    priors = {"shared": Normal(0.0, 1.0), "own": Normal(0.0, 1.0).expand([count])}
    return priors, build, PANEL.repeat(1, count // 3)


@pytest.mark.parametrize(
    ("compile", "qmc", "expected"), [(True, None, "on"), (True, False, "off"), (False, None, "off")]
)
def test_pmmh_says_whether_it_uses_quasi_monte_carlo(compile, qmc, expected):
    chains = learning.pmmh(PULL, level(compile), SERIES, qmc=qmc, **SHORT)
    found = choices(chains)
    assert found["quasi-Monte Carlo"] == expected and "jointly" in found["scheme"]
    assert ("kernel" in found["back end"]) == compile
    assert pickle.loads(pickle.dumps(chains)).explain() == chains.explain()


@pytest.mark.slow
def test_qmc_changes_the_estimator_and_the_advice_follows_it():
    y = Level().simulate(40, seed=0)[1]
    given = {
        "num_samples": 1,
        "warmup_steps": 0,
        "num_chains": 500,
        "initial_params": {"pull": 0.8},
    }
    advised, narrow = {}, {"pull": Uniform(0.799, 0.801)}
    for qmc in (None, False):
        pf = BootstrapFilter(Level(0.8), 50, compile=True)
        size = advised[qmc] = choose_num_particles(pf, y, variance=0.1, num_replicates=500, qmc=qmc)

        def build(p, size=size):
            return BootstrapFilter(Level(**p), size, compile=True)

        chains = learning.pmmh(narrow, build, y, qmc=qmc, **given)
        assert 0.05 < chains.log_likelihood.var() < 0.2
    assert advised[None] < 0.7 * advised[False]


@pytest.mark.slow
@pytest.mark.parametrize(("qmc", "state"), [(True, "on"), (False, "off")])
def test_either_estimator_has_the_exact_posterior(qmc, state):
    def build(p):
        return BootstrapFilter(Level(**p), 6, compile=True)

    sizes = {"num_samples": 100, "warmup_steps": 150, "num_chains": 200}
    chains = learning.pmmh(grid.PRIORS, build, grid.Y, qmc=qmc, **sizes)
    assert choices(chains)["quasi-Monte Carlo"] == state
    for name, moments in grid.posterior()[1].items():
        assert_mean(grid.moments_by_chain(chains.samples[name]), moments)


def test_qmc_that_cannot_be_had_gets_a_warning():
    with pytest.warns(UserWarning, match="qmc=True has no effect"):
        learning.pmmh(PULL, level(False), SERIES, qmc=True, **SHORT)


def test_the_partition_is_reported_overridden_and_kept_on_resuming():
    problem = panel(6)
    found = learning.pmmh(*problem, **SHORT)
    assert choices(found)["scheme"] == "in turn: local (own); global (shared)"
    assert "jointly" in choices(learning.pmmh(*problem, local_params=(), **SHORT))["scheme"]
    assert choices(learning.pmmh(*problem, num_samples=1, resume=found)) == choices(found)


@pytest.mark.slow
@pytest.mark.parametrize(("update", "words"), [("paths", "sampled path"), ("average", "average")])
def test_a_declared_scheme_has_the_exact_posterior(update, words):
    """Three local coordinates are too few to be chosen unasked."""
    sizes = {"num_samples": 20, "warmup_steps": 60, "num_chains": 200}
    chains = learning.pmmh(*panel(compile=True), local_params="own", global_update=update, **sizes)
    assert words in choices(chains)["global update"]
    design = torch.cat([torch.ones(3, 1), torch.eye(3)], 1)  # A series' mean has variance 1.
    mean = torch.linalg.solve(torch.eye(4) + design.T @ design, design.T @ PANEL.mean(0))
    draws = torch.cat([chains.samples["shared"][..., None], chains.samples["own"]], -1)
    assert_mean(draws.mean(1), mean)


@pytest.mark.parametrize(
    ("mix", "options", "message"),
    [
        (lambda own: own.flip(-1), {"local_params": ["own"]}, "would be inexact"),
        (lambda own: own, {"local_params": ["shared"]}, "an entry for each of several series"),
        (lambda own: own, {"local_params": ["mine"]}, "but the parameters are"),
        (lambda own: own, {"global_update": "paths"}, "at most 4 coordinates"),
        (lambda own: own, {"global_update": "paths", "local_params": "own"}, "not compiled"),
        (lambda own: own, {"global_update": "mean"}, "unknown global_update"),
    ],
)
def test_a_wrong_declaration_is_refused(mix, options, message):
    with pytest.raises(ValueError, match=message):
        learning.pmmh(*panel(mix=mix), **options, **SHORT)


def test_series_that_affect_each_other_only_later_get_a_warning():
    strength = [0.0]
    priors, build, y = panel(6, mix=lambda own: own + strength[0] * own.flip(-1))
    chains = learning.pmmh(priors, build, y, **SHORT)
    strength[0] = 1e-5  # Too little for resuming to see another model.
    with pytest.warns(UserWarning, match="'own' affects a likelihood that its update leaves out"):
        learning.pmmh(priors, build, y, num_samples=1, resume=chains)


@pytest.mark.slow
@pytest.mark.parametrize("compile", [False, True])
def test_the_other_fits_explain_themselves(compile):
    build = level(compile)
    gibbs = learning.particle_gibbs(PULL, level(compile), SERIES, **SHORT)
    assert ("backward sampling" if compile else "ancestor sampling") in choices(gibbs)["scheme"]
    smc2 = learning.smc2(PULL, level(compile), SERIES, num_samples=20)
    assert f"before {len(smc2.acceptance_rates)} of 6 steps" in choices(smc2)["rejuvenation"]
    fit = learning.iterated_filtering(PULL, build, SERIES, num_iterations=1, compile=compile)
    assert choices(fit)["perturbed only at step 0"] == "none"
    for result in (gibbs, smc2, fit):
        assert ("kernel" in choices(result)["back end"]) == compile
        older = replace(result)
        del vars(older)["explanation"]
        assert "earlier release" in pickle.loads(pickle.dumps(older)).explain()
