"""Every Pyro statement about a `ParticleHMM` is counted, or else gives a warning."""

import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import MCMC, SVI, Predictive, Trace_ELBO, autoguide
from pyro.nn import PyroModule, PyroParam, PyroSample

from tests.exact import SERIES, Level, assert_mean
from torchsmc import BootstrapFilter, DegeneracyWarning
from torchsmc.pyro import PMMH, ParticleHMM, SMCFilter, sample_states

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*has not mixed")

OUTLYING = torch.tensor([0.1, 0.3, 300.0])


@pytest.fixture(autouse=True)
def _fresh_parameters():
    pyro.clear_param_store()


class Learnt(Level, PyroModule):
    pass


def hmm(model, duration=6, size=50):
    return ParticleHMM(BootstrapFilter(model, size), duration)


def sampled(program, steps=10):
    mcmc = MCMC(PMMH(program), steps, warmup_steps=min(steps, 200), disable_progbar=True)
    mcmc.run()
    return mcmc.get_samples()


def fitted(program, steps, guide=lambda: pyro.param("other", torch.zeros(()))):
    optimiser = pyro.optim.ClippedAdam({"lr": 0.2, "lrd": 0.95, "betas": (0.5, 0.9)})
    svi = SVI(program, guide, optimiser, Trace_ELBO())
    for _ in range(steps):
        svi.step()


@pytest.mark.parametrize("drawn_by_hand", [False, True])
def test_a_random_subsample_is_refused(drawn_by_hand):
    def program():
        pull = pyro.sample("pull", dist.Uniform(-1.0, 1.0))
        rows = torch.randperm(10)[:2] if drawn_by_hand else None
        with pyro.plate("series", 10, subsample_size=2, subsample=rows) as rows:
            pyro.sample("y", hmm(Level(pull)), obs=SERIES.expand(10, 6)[rows])

    with pytest.raises(ValueError, match="'series' takes a random subsample"):
        sampled(program)
    with pytest.raises(ValueError, match="'series' takes a random subsample"):
        sample_states(program, {"pull": torch.zeros(10)})


def test_a_site_of_only_some_runs_is_refused():
    def program():
        if pyro.sample("gate", dist.Normal(0.0, 1.0)) > 0:
            pyro.sample("extra", dist.Normal(0.0, 1.0))

    with pytest.raises(NotImplementedError, match=r"only some runs have \['extra'\]"):
        sampled(program)


@pytest.mark.slow
def test_scales_masks_and_factors_count_under_pmmh():
    def program():
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        pyro.deterministic("twice", 2 * mean)
        pyro.factor("tilt", mean)
        with poutine.scale(scale=3.0), poutine.mask(mask=torch.tensor([True, False])):
            pyro.sample("y", dist.Normal(mean, 1.0).expand([2]), obs=torch.tensor([1.0, 50.0]))

    assert_mean(sampled(program, 1500)["mean"].view(15, -1).mean(1), 1.0)


def test_a_scaled_estimate_warns_of_bias():
    def program():
        pull = pyro.sample("pull", dist.Uniform(-1.0, 1.0))
        with poutine.scale(scale=3.0):
            pyro.sample("y", hmm(Level(pull)), obs=SERIES)

    with pytest.warns(UserWarning, match="'y' is scaled"):
        sampled(program)


@pytest.mark.parametrize("by_handler", [False, True])
def test_the_states_of_a_masked_series_follow_the_prior(by_handler):
    mask = torch.arange(400) < 200

    def program():
        distribution = hmm(Level(pyro.sample("pull", dist.Uniform(-1.0, 1.0))), size=300).expand(
            [400]
        )
        with poutine.mask(mask=mask if by_handler else True):
            pyro.sample(
                "y",
                distribution if by_handler else distribution.mask(mask),
                obs=SERIES.expand(400, 6),
            )

    paths = sample_states(program, {"pull": torch.tensor([0.8])})["y"][0]
    assert_mean(paths[:200], Level().linear().kalman_smoother(SERIES).mean)
    assert_mean(paths[200:], torch.zeros(6))


def test_a_prior_drawn_outside_the_program_warns():
    model = Learnt()
    model.pull = PyroSample(dist.Uniform(-1.0, 1.0))
    with pytest.warns(UserWarning, match="keeps one draw of 'pull'"):
        hmm(model)

    def program():
        distribution = hmm(model)
        return distribution, pyro.sample("y", distribution)

    kept, _ = program()  # Simulating needs no handler, and is no fault.
    assert "pull" in poutine.trace(program).get_trace()
    with pytest.warns(UserWarning, match="keeps one draw of 'pull'"):
        poutine.trace(lambda: pyro.sample("y", kept, obs=SERIES)).get_trace().log_prob_sum()


@pytest.mark.slow
@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize("kind", ["attribute", "PyroParam", "method"])
def test_a_parameter_read_outside_the_program_is_learnt(kind, whole):
    positive = {"constraint": dist.constraints.positive}

    class InMethod(Level):
        def likelihood(self, x, step):
            return dist.Normal(x, pyro.param("sensor", torch.tensor(2.0), **positive))

    model = InMethod() if kind == "method" else Learnt() if kind == "PyroParam" else Level()
    if kind == "attribute":
        model.sensor = pyro.param("sensor", torch.tensor(2.0), **positive)
    elif kind == "PyroParam":
        model.sensor = PyroParam(torch.tensor(2.0), **positive)
    pf, y = BootstrapFilter(model, 50), 6 * torch.tensor([1.0, -1.0]).repeat(3)
    once = ParticleHMM(pf, 6)
    fitted(lambda: pyro.sample("y", once if whole else ParticleHMM(pf, 6), obs=y), 40)
    grid = torch.linspace(3, 9, 61)
    best = grid[Level(sensor=grid).kalman_filter(y).log_likelihood.argmax()]
    assert pyro.param("sensor").item() == pytest.approx(best, abs=1)


def test_a_function_of_a_parameter_computed_outside_warns():
    pf = BootstrapFilter(Level(pyro.param("pull", torch.tensor(0.1)) + 0.5), 20)
    with pytest.warns(UserWarning, match=r"Level.pull was computed from parameters once"):
        fitted(lambda: pyro.sample("y", ParticleHMM(pf, 6), obs=SERIES), 2)
    fitted(lambda: pyro.sample("y", hmm(Level(pyro.param("pull") + 0.5)), obs=SERIES), 3)


def test_a_program_that_reads_no_parameter_warns():
    once = hmm(Level(pyro.param("pull", torch.tensor(0.1))))
    with pytest.warns(UserWarning, match="SVI learns nothing"):
        fitted(lambda: pyro.sample("y", once, obs=SERIES), 1, guide=lambda: None)


def test_the_trial_run_of_a_vectorised_loss_is_no_such_program():
    def program():
        pyro.sample("y", hmm(Level(pyro.sample("pull", dist.Uniform(-1.0, 1.0)))), obs=SERIES)

    loss = Trace_ELBO(num_particles=2, vectorize_particles=True)
    assert SVI(program, autoguide.AutoNormal(program), pyro.optim.Adam({}), loss).step() > 0


def test_a_collapse_is_judged_only_where_inference_ends():
    def program():
        pull = pyro.sample("pull", dist.Uniform(-1.0, 1.0))
        pyro.sample("y", hmm(Level(pull, sensor=0.05), 3), obs=OUTLYING)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fitted(poutine.condition(program, {"pull": torch.tensor(0.5)}), 2)
        Predictive(program, num_samples=2)()
        assert not [w for w in caught if w.category is DegeneracyWarning]
        sampled(program)
    assert sum("chain ended, the sample collapsed" in str(w.message) for w in caught) == 1


def test_a_factor_in_a_guide_is_part_of_its_density():
    class Model:
        def init(self, state):
            state["z"] = pyro.sample("z", dist.Normal(0.0, 1.0))

    class Guide:
        def init(self, state):
            z = pyro.sample("z", dist.Normal(0.0, 1.0))
            pyro.deterministic("twice", 2 * z)
            pyro.factor("jacobian", torch.full_like(z, 0.7), has_rsample=False)

    smc = SMCFilter(Model(), Guide(), 10, max_plate_nesting=0)
    smc.init()
    assert smc.log_likelihood == pytest.approx(-0.7)
