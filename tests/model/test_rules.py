"""A model that breaks the rules is reported at every entry point, and no other model is."""

import warnings

import pytest
import torch
from pyro.distributions import GammaPoisson
from scipy import stats
from torch import nn
from torch.distributions import Bernoulli, Binomial, Independent, Normal, Poisson, Uniform

import torchsmc
from tests.exact import SERIES, assert_mean, model_with, repeated
from torchsmc import BootstrapFilter, learning, smoothing

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def smc2_of_one_filter(pf, y):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the likelihood of these data does not depend on 'a'")
        return learning.smc2({"a": Normal(0.0, 1.0)}, lambda _: pf, y, num_samples=4)


ENTRIES = {
    "run": lambda pf, y: pf.run(y),
    "log_likelihood": lambda pf, y: pf.log_likelihood(y),
    "smooth": lambda pf, y: pf.smooth(y, num_paths=3),
    "marginals": smoothing.smooth_marginals,
    "lagged": lambda pf, y: smoothing.FixedLagSmoother(pf, 1).run(y),
    "pyro": lambda pf, y: torchsmc.pyro.ParticleHMM(pf, len(y)).log_prob(y),
    "smc2": smc2_of_one_filter,
}


def vectors(likelihood):
    return model_with(
        initial=lambda: Independent(Normal(torch.zeros(2), 1.0), 1),
        transition=lambda x, step: Independent(Normal(x, 0.3), 1),
        likelihood=likelihood,
    )


@pytest.mark.parametrize("entry", ENTRIES)
def test_a_forgotten_dim_is_named(entry):
    model = vectors(lambda x, step: Normal(x[..., 0] / x.norm(), 2.0))
    with pytest.warns(UserWarning, match="likelihood mixes the"):
        ENTRIES[entry](BootstrapFilter(model, 30), SERIES)
    right = vectors(lambda x, step: Normal(x[..., 0] / x.norm(dim=-1), 2.0))
    ENTRIES[entry](BootstrapFilter(right, 30), SERIES)


@pytest.mark.parametrize(
    "transition",
    [
        lambda x, step: Normal(x - 0.1 * x.mean(0), 1.0),
        lambda x, step: x / x.abs().max() + torch.randn_like(x),
        lambda x, step: Poisson(3 * x.softmax(0)).sample(),
    ],
)
def test_a_mean_field_model_is_warned_of_and_runs(transition):
    with pytest.warns(UserWarning, match="transition mixes the particles"):
        total = BootstrapFilter(model_with(transition=transition), 50).log_likelihood(SERIES)
    assert total.isfinite()


def test_batch_normalisation_mixes_only_in_training_mode():
    net = nn.Sequential(nn.Linear(1, 3), nn.BatchNorm1d(3), nn.Linear(3, 1))
    model = model_with(transition=lambda x, step: Normal(net(x.reshape(-1, 1)).view(x.shape), 1.0))
    with pytest.warns(UserWarning, match="transition mixes the series of the batch"):
        BootstrapFilter(model, 50).run(repeated(SERIES, 2))
    net.eval()
    BootstrapFilter(model, 50).run(repeated(SERIES, 2))


@pytest.mark.parametrize(
    "make",
    [
        lambda model: BootstrapFilter(model, 30, resampler="independent_weighted"),
        lambda model: torchsmc.NestedFilter(model, 30, 30),
    ],
)
def test_a_draw_that_starts_late_is_made_for_each_candidate(make):
    def model(start):
        return model_with(
            initial=lambda: Normal(0.0, 0.01),
            transition=lambda x, step: Normal(
                x + (torch.randn_like(x) * (step.t > 2) if step.t >= start else 0), 0.01
            ),
            likelihood=lambda x, step: Normal(x, 0.1),
        )

    y = repeated(torch.tensor([0, 0, 0, 1.0]), 300)
    early, late = (make(model(start)).log_likelihood(y).std() for start in (0, 3))
    assert late < 1.5 * early


@pytest.mark.parametrize("entry", ["run", "log_likelihood", "lagged", "pyro", "smc2"])
@pytest.mark.parametrize(
    ("transition", "name"),
    [
        (lambda x, step: Normal(x, 0.35 - 0.1 * step.t), "Normal a `scale`"),
        (lambda x, step: Normal(x, 0.35 - 0.1 * step.t).rsample(), "Normal a `scale`"),
        (lambda x, step: Binomial(2.0, 0.3 * step.t + 0 * x), "Binomial a `probs`"),
    ],
)
def test_a_parameter_that_leaves_its_range_late_is_named(transition, name, entry):
    pf = BootstrapFilter(model_with(transition=transition), 10)
    with pytest.warns(UserWarning, match=f"transition gave {name} outside its range at step 4"):
        ENTRIES[entry](pf, SERIES)


def test_a_sampler_that_refuses_a_late_parameter_names_it():
    model = model_with(transition=lambda x, step: Normal(x, 0.35 - 0.1 * step.t).sample())
    with pytest.raises(torchsmc.ModelError, match="Normal a `scale` outside its range at step 4"):
        BootstrapFilter(model, 10).run(SERIES)


def test_a_particle_of_weight_zero_may_be_out_of_range():
    model = model_with(
        initial=lambda: Uniform(0.0, 1.0),
        transition=lambda x, step: x + 0 * Normal(0.0, 1.0 if step.t < 2 else 0.6 - x).rsample(),
        likelihood=lambda x, step: Bernoulli((x < 0.5).float()),
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "transition makes a random draw")
        assert BootstrapFilter(model, 99, ess_threshold=0).log_likelihood(torch.ones(4)).isfinite()


def test_a_callers_autocast_is_off_and_a_methods_own_is_kept():
    seen = []

    def transition(x, step):
        with torch.autocast("cpu", dtype=torch.bfloat16):
            seen.append((x @ torch.eye(2)).dtype)
        return Independent(Normal(x @ torch.eye(2) + 0.123, 0.05), 1)

    model = vectors(lambda x, step: Normal(x[..., 0], 2.0))
    type(model).transition = staticmethod(transition)

    def work():
        pf = BootstrapFilter(model, 50)
        state = pf.run(SERIES, seed=0).state
        average = state.expectation(lambda x: x @ torch.ones(2, 2))
        return state.covariance, average, pf.smooth(SERIES, seed=0).mean

    with torch.autocast("cpu", dtype=torch.bfloat16):
        inside = work()
        assert torch.is_autocast_enabled("cpu")
    assert all(map(torch.equal, inside, work())) and set(seen) == {torch.bfloat16}


def test_overdispersed_counts_whose_mean_may_be_zero():
    model = model_with(
        initial=lambda: Bernoulli(0.5),
        transition=lambda x, step: x,
        likelihood=lambda x, step: GammaPoisson(5.0, 5.0 / (2 * x)),
    )
    chances = stats.nbinom.pmf([0, 3], 5, 5 / 7)
    for y, truth in (([0.0], (1 + chances[0]) / 2), ([0.0, 3.0], chances.prod() / 2)):
        assert_mean(
            BootstrapFilter(model, 20).log_likelihood(repeated(torch.tensor(y), 500)).exp(), truth
        )
    states, counts = model.simulate(3, (50,))
    assert not counts[states == 0].any()


@pytest.mark.parametrize("compile", [False, True])
def test_a_binomial_draw_from_a_fraction_is_named(compile):
    model = model_with(
        initial=lambda: 3.0, transition=lambda x, step: 0.5 + Binomial(x, 0.9).sample()
    )
    with pytest.warns(UserWarning, match="Binomial a `total_count` outside its range at step 2"):
        BootstrapFilter(model, 10, compile=compile).run(SERIES)


class Both(torch.distributions.Distribution):
    """Its shapes are tuples."""

    arg_constraints = {}  # noqa: RUF012
    support = torch.distributions.constraints.real_vector

    def __init__(self, mean):
        self.inner = Independent(Normal(mean, 1.0), 1)
        super().__init__(tuple(mean.shape[:-1]), (2,))

    def sample(self, sample_shape=()):
        return self.inner.sample(sample_shape)

    def log_prob(self, value):
        return self.inner.log_prob(value)


@pytest.mark.parametrize("proposal", [None, "auto"])
def test_shapes_may_be_tuples(proposal):
    model = model_with(
        initial=lambda: Both(torch.zeros(2)),
        transition=lambda x, step: Both(x),
        likelihood=lambda x, step: Both(x),
    )
    y = model.simulate(3, seed=0)[1]
    y[1] = torch.nan
    truth = torchsmc.models.LinearGaussian(torch.eye(2), 1.0, 1.0, 1.0).kalman_filter(y)
    found = torchsmc.AuxiliaryFilter(model, 100, proposal=proposal).smooth(
        repeated(y, 100), num_paths=2
    )
    assert_mean((found.log_likelihood - truth.log_likelihood).exp(), 1.0)


@pytest.mark.parametrize("wrap", [tuple, lambda distributions: dict(enumerate(distributions))])
def test_several_likelihoods_get_one_advice(wrap):
    model = model_with(likelihood=lambda x, step: wrap([Normal(x, 1.0), Poisson(x.exp())]))
    with pytest.raises(
        torchsmc.ModelError, match="must return one distribution, or a dict of them"
    ):
        BootstrapFilter(model, 10).run(torch.ones(3, 2))
