import pickle
import warnings

import matplotlib.pyplot as plt
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.distributions import (
    Bernoulli,
    Categorical,
    Cauchy,
    Dirichlet,
    Independent,
    LogNormal,
    MultivariateNormal,
    Normal,
    Poisson,
    StudentT,
    VonMises,
)

import torchsmc
from tests import exact
from torchsmc import EnsembleKalmanFilter, ModelError, learning
from torchsmc.distributions.ensemble_update import Taper
from torchsmc.models import LinearGaussian
from torchsmc.pyro import ParticleHMM


class Units(torchsmc.StateSpaceModel):
    """Copies of `Level` that are independent, as one state."""

    def __init__(self, units):
        super().__init__()
        self.units = units

    def initial(self):
        return Independent(Normal(torch.zeros(self.units), 1.0), 1)

    def transition(self, x, step):
        return 0.8 * x + torch.randn_like(x)

    def likelihood(self, x, step):
        return Independent(Normal(x, 1.0), 1)


def sample_moments(state):
    return state.particles.mean(0), state.particles.T.cov()


@pytest.mark.parametrize("inflation", [1.0, 1.3])
def test_with_no_motion_noise_five_members_are_exactly_kalman(inflation):
    """From the sample's own start. With inflation that holds for one observation."""
    skewed, y, _ = exact.skewed(torch.float64, gaps=True)
    motion, sensor = skewed.transition_matrix, skewed.observation_matrix
    noise = skewed.observation_covariance
    model = exact.model_with(
        initial=lambda: MultivariateNormal(motion[0], noise[:2, :2]),
        transition=lambda x, step: x @ motion.T,
        likelihood=lambda x, step: MultivariateNormal(x @ sensor.T, noise),
    )
    pf, y = EnsembleKalmanFilter(model, 5, inflation), y if inflation == 1 else y[:1]
    start = pf.init(y[0] * exact.NAN)
    mean, covariance = sample_moments(start)
    covariance = inflation**2 * motion @ covariance @ motion.T
    truth = LinearGaussian(motion, 0.0, sensor, noise, motion @ mean, covariance).kalman_filter(y)
    result = pf.run(y, state=start)
    torch.testing.assert_close(result.mean, truth.mean)
    torch.testing.assert_close(result.variance * 5 / 4, truth.variance)
    torch.testing.assert_close(result.log_likelihood_increments, truth.log_likelihood_increments)


@pytest.mark.parametrize("compile", [False, True])
def test_a_batch_with_its_own_missing_data_matches_kalman(compile):
    model, whole, inputs = exact.skewed()
    y = torch.stack([whole, exact.skewed(gaps=True)[1]], 1)
    truth = model.kalman_filter(y, inputs=inputs)
    pf = EnsembleKalmanFilter(model, 2000, compile=compile)
    result = pf.run(exact.repeated(y, 20), inputs=inputs)
    exact.assert_mean(result.log_likelihood, truth.log_likelihood, bias=0.005)
    exact.assert_mean(result.mean.transpose(0, 1), truth.mean, bias=0.002)
    exact.assert_mean(result.variance.transpose(0, 1), truth.variance, bias=0.002)
    assert not result.log_likelihood_increments[2, :, 1].any()


def test_compiled_moves_run_in_the_kernel(monkeypatch):
    from torchsmc.backends.cpu.propagate import CpuMover

    calls, move = [], CpuMover.__call__
    monkeypatch.setattr(CpuMover, "__call__", lambda *args: calls.append(1) or move(*args))
    EnsembleKalmanFilter(Units(3), 10, compile=True).run(torch.zeros(4, 3))
    assert len(calls) == 3


def test_a_batch_of_parameters_shares_one_series():
    sensors = torch.tensor([0.5, 1.0, 2.0])
    y = exact.SERIES.where(torch.arange(6) != 2, exact.NAN)
    pf = EnsembleKalmanFilter(exact.Level(sensor=sensors.expand(20, 3)), 2000, 1.0001)
    truth = [exact.Level(sensor=float(x)).kalman_filter(y).log_likelihood for x in sensors]
    exact.assert_mean(pf.log_likelihood(y), torch.stack(truth), bias=0.005)


def test_nothing_is_inflated_where_nothing_is_seen():
    pf = EnsembleKalmanFilter(exact.model_with(transition=lambda x, step: x), 10, 2.0)
    variance = pf.run(torch.tensor([[0.0, 0.0], [exact.NAN, 0.0]])).variance
    torch.testing.assert_close(variance[1, 0], variance[0, 0])
    assert variance[1, 1] != variance[0, 1]


def test_a_taper_keeps_a_hundred_units_with_twenty_members():
    y = Units(100).simulate(10)[1]
    truth = exact.Level().kalman_filter(y)

    def error(taper):
        mean = EnsembleKalmanFilter(Units(100), 20, localization=taper).run(y).mean
        return ((mean - truth.mean).square() / truth.variance).mean()

    assert error(torch.eye(100)) < 0.15 < 1 < error(None)


def test_a_taper_of_units_serves_every_part_of_a_dict():
    def both(distribution):
        return {
            "pair": Independent(distribution.expand([2, 3]), 2),
            "one": Independent(distribution.expand([3]), 1),
        }

    model = exact.model_with(
        initial=lambda: both(Normal(0.0, 1.0)),
        transition=lambda x, step: x,
        likelihood=lambda x, step: Independent(Normal(x["pair"] + x["one"][..., None, :], 1.0), 2),
    )
    pf, y = EnsembleKalmanFilter(model, 8, localization=torch.eye(3)), torch.zeros(2, 2, 3)
    before, after = (pf.run(y + torch.tensor([0, shift, 0]), seed=0).mean for shift in (0, 5))
    for key in before:
        torch.testing.assert_close(before[key][..., ::2], after[key][..., ::2])
        assert (before[key][..., 1] != after[key][..., 1]).all()


def test_observations_are_placed_at_their_nearest_coordinates():
    near = 0.5 ** (torch.arange(6.0)[:, None] - torch.arange(6)).abs().double()
    sensors = [4, 0, 1]
    with_a_global_row = torch.cat([torch.ones(1, 3), near[:, sensors]])
    torch.testing.assert_close(Taper.of(with_a_global_row).within, near[sensors][:, sensors])
    assert torch.linalg.eigvalsh(Taper.of((near > 0.3).double()).within).min() > 0


def test_the_noise_is_the_members_mean_and_may_come_in_blocks():
    """A count has the variance of its rate. Here that is 4 on average."""
    counts = exact.model_with(likelihood=lambda x, step: Poisson(4 + 0.5 * x.clamp(-6, 6)))
    result = EnsembleKalmanFilter(counts, 2000).run(torch.full((1, 20), 7.0))
    exact.assert_mean(result.mean[0], 0.5 * 3 / 4.25, bias=0.002)

    noise = torch.tensor([[[1.0, 0.6], [0.6, 2.0]], [[0.5, -0.2], [-0.2, 0.3]]])
    distributions = {
        (2, 2): lambda x: Independent(MultivariateNormal(x[..., None, None] + noise[0], noise), 1),
        (4,): lambda x: MultivariateNormal(
            x[..., None] + noise[0].flatten(), torch.block_diag(*noise)
        ),
    }
    y, means = torch.randn(3, 4), []
    for shape, distribution in distributions.items():
        model = exact.model_with(
            likelihood=lambda x, step, distribution=distribution: distribution(x)
        )
        means.append(EnsembleKalmanFilter(model, 10).run(y.view(3, *shape), seed=0).mean)
    torch.testing.assert_close(*means)


def test_live_updates_and_checkpoints_give_the_whole_run(tmp_path):
    pf, y = EnsembleKalmanFilter(Units(3), 12, 1.05, torch.eye(3)), torch.randn(6, 3)
    y[2, 1] = y[4] = exact.NAN
    whole, live = pf.run(y, seed=1, quantiles=[0.1, 0.9]), pf.online(seed=1)
    for row in y[:3]:
        live.update(row)
    torch.save(live.state.state_dict(), tmp_path / "state.pt")
    state = torchsmc.FilterState.from_state_dict(torch.load(tmp_path / "state.pt"))
    rest = pickle.loads(pickle.dumps(pf)).run(y[3:], state=state)
    assert torch.equal(rest.mean, whole.mean[3:])
    assert rest.log_likelihood == whole.log_likelihood
    assert pf.forecast(rest.state, 2, num_samples=7).observations.shape == (2, 7, 3)
    plt.close(torchsmc.plot.estimates(whole, component=0).figure)


def test_it_goes_on_from_a_weighted_sample():
    y = exact.repeated(exact.SERIES, 20)
    state = torchsmc.BootstrapFilter(exact.Level(), 2000).init(y[0] + 1)
    result = EnsembleKalmanFilter(exact.Level(), 2000).run(y[1:2], state=state)
    truth = exact.Level().kalman_filter(exact.SERIES[:2] + torch.tensor([1, 0]))
    exact.assert_mean(result.mean[0], truth.mean[1], bias=0.002)


def test_as_a_site_of_pyro_it_has_kalman_s_score():
    def score(log_likelihood, copies):
        values = torch.tensor([0.8, 1.2, 0.7]).repeat(*copies, 1).requires_grad_()
        return torch.autograd.grad(log_likelihood(*values.unbind(-1)).sum(), values)[0]

    def by_ensemble(*values):
        hmm = ParticleHMM(EnsembleKalmanFilter(exact.Level(*values), 2000), duration=6)
        trace = pyro.poutine.trace(lambda: pyro.sample("y", hmm, obs=exact.SERIES)).get_trace()
        return trace.log_prob_sum()

    truth = score(lambda *x: exact.Level(*x).kalman_filter(exact.SERIES).log_likelihood, ())
    exact.assert_mean(score(by_ensemble, (20,)), truth, bias=0.005)


@pytest.mark.parametrize("sampler", [learning.pmmh, learning.smc2, learning.particle_gibbs])
def test_the_exact_samplers_refuse_it(sampler):
    def build(p):
        return EnsembleKalmanFilter(exact.Level(p["pull"]), 10)

    with pytest.raises(ValueError, match=r"EnsembleKalmanFilter.* is biased"):
        sampler({"pull": Normal(0.0, 1.0)}, build, exact.SERIES)


def test_it_has_no_paths_and_no_islands():
    pf = EnsembleKalmanFilter(exact.Level(), 10)
    with pytest.raises(ValueError, match="cannot be smoothed"):
        pf.smooth(exact.SERIES, method="genealogy")
    with pytest.raises(TypeError, match="cannot be an island"):
        torchsmc.IslandFilter(pf, 2)


@pytest.mark.parametrize(
    ("methods", "words"),
    [
        ({"likelihood": lambda x, step: x + torch.randn_like(x)}, "simulated value"),
        ({"likelihood": lambda x, step: Cauchy(x, 1.0)}, "mean and variance must be finite"),
        ({"likelihood": lambda x, step: StudentT(1.5, x)}, "mean and variance must be finite"),
        ({"likelihood": lambda x, step: VonMises(x, 1.0)}, "an angle"),
        ({"likelihood": lambda x, step: Categorical(logits=torch.stack([x, -x], -1))}, "a label"),
        ({"likelihood": lambda x, step: Dirichlet(torch.stack([x, x], -1).exp())}, "covariance"),
        ({"likelihood": lambda x, step: Poisson(0 * x)}, "must be positive"),
        ({"transition": lambda x, step: Bernoulli(logits=x)}, "continuous"),
        ({"transition": lambda x, step: LogNormal(0 * x, 1.0)}, "unbounded"),
        ({"transition": lambda x, step: VonMises(x, 1.0)}, "periodic"),
    ],
)
def test_a_model_that_does_not_fit_raises_with_the_reason(methods, words):
    y = torch.full((3, 2), 0.5 if words == "covariance" else 0.0)
    with pytest.raises(ModelError, match=words):
        EnsembleKalmanFilter(exact.model_with(**methods), 10).run(y)


def test_a_part_of_whole_numbers_is_named():
    with pytest.raises(ModelError, match=r"'age'.*continuous"):
        EnsembleKalmanFilter(exact.Split(), 10).run(exact.SERIES)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"num_particles": 1}, "at least 2"),
        ({"inflation": 0.06}, "at least 1"),
        ({"inflation": exact.NAN}, "at least 1"),
        ({"localization": 4}, "a matrix"),
        ({"localization": 2 * torch.eye(3)}, "from 0 to 1"),
        ({"localization": torch.ones(3, 2)}, r"state by observation, \(3, 3\)"),
    ],
)
def test_bad_arguments_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        EnsembleKalmanFilter(Units(3), **{"num_particles": 5} | options).run(torch.zeros(2, 3))


@pytest.mark.parametrize("named", [False, True])
def test_a_masked_reading_is_a_missing_one(named):
    def masked(x, step):
        if named:
            return {k: dist.Normal(x[..., i], 1.0).mask(step.inputs[i]) for i, k in enumerate("ab")}
        return dist.Normal(x, 1.0).mask(step.inputs).to_event(1)

    on = torch.tensor([[True, False], [False, False], [True, True], [False, True]])
    y, plain, model = torch.randn(4, 2), Units(2), Units(2)
    model.likelihood = masked
    y[2, 0] = exact.NAN
    truth = EnsembleKalmanFilter(plain, 10, 1.2, torch.eye(2)).run(y.where(on, exact.NAN), seed=0)
    result = EnsembleKalmanFilter(model, 10, 1.2, torch.eye(2)).run(y, inputs=on, seed=0)
    torch.testing.assert_close(result.variance, truth.variance)
    torch.testing.assert_close(result.log_likelihood_increments, truth.log_likelihood_increments)


def test_a_mask_that_depends_on_the_state_is_refused():
    model = exact.model_with(likelihood=lambda x, step: dist.Normal(x, 1.0).mask(x > 0))
    with pytest.raises(ModelError, match="same for all members"):
        EnsembleKalmanFilter(model, 50).run(exact.SERIES)


def test_a_log_prob_that_the_moments_do_not_describe_warns():
    class Tempered(Independent):
        def log_prob(self, value):
            return super().log_prob(value) / 2

    model = Units(2)
    model.likelihood = lambda x, step: Tempered(Normal(x, 1.0), 1)
    with pytest.warns(UserWarning, match="Tempered has a log_prob of its own"):
        EnsembleKalmanFilter(model, 10).run(torch.zeros(2, 2))


def half_observed_walk():
    """A model and a series in which the second of two slow random walks is never observed."""
    model, y = Units(2), torch.zeros(60, 2)
    model.transition = lambda x, step: x + 0.05 * torch.randn_like(x)
    y[:, 1] = exact.NAN
    return model, y


@pytest.mark.filterwarnings("error")
def test_inflation_spares_what_the_taper_cuts_off():
    model, y = half_observed_walk()
    inflated, plain = (
        EnsembleKalmanFilter(model, 50, factor, torch.eye(2)).run(y, seed=0) for factor in (1.1, 1)
    )
    torch.testing.assert_close(inflated.variance[:, 1], plain.variance[:, 1])
    assert inflated.variance[-1, 0] > 2 * plain.variance[-1, 0]


def test_inflation_that_blows_up_an_unobserved_part_warns():
    model, y = half_observed_walk()
    with pytest.warns(UserWarning, match="inflation has blown up"):
        EnsembleKalmanFilter(model, 200, 1.06).run(y)


@pytest.mark.parametrize("compile", [False, True])
def test_a_lost_track_warns_in_a_run_and_online_but_outliers_do_not(compile):
    model = exact.model_with(transition=lambda x, step: Normal(x, 0.01))
    pf, y = EnsembleKalmanFilter(model, 30, compile=compile), torch.zeros(30)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        pf.run(y.index_put((torch.tensor([8, 9, 20]),), torch.tensor([9.0, -9.0, 9.0])))
    y[20:] = 9.0
    with pytest.warns(torchsmc.DegeneracyWarning, match="lost the track by step 26"):
        pf.run(y)
    live = pf.online()
    with pytest.warns(torchsmc.DegeneracyWarning, match="lost the track by step 26"):
        for row in y:
            live.update(row)


def test_a_labelled_taper_follows_the_columns_of_y():
    towns, order = ["north", "centre", "south"], [2, 0, 1]
    near = torch.tensor([[1, 0.5, 0], [0.5, 1, 0.2], [0, 0.2, 1]])
    frame = pd.DataFrame(near.numpy(), towns, towns).iloc[order, order]
    y = pd.DataFrame(torch.randn(3, 3).numpy(), columns=towns)
    means = [EnsembleKalmanFilter(Units(3), 5, 1, x).run(y, seed=0).mean for x in (near, frame)]
    torch.testing.assert_close(*means)
    with pytest.warns(UserWarning, match="matched by position"):
        EnsembleKalmanFilter(Units(3), 5, 1, frame.rename(columns={"north": "N"})).run(y)


@pytest.mark.slow
def test_an_update_that_cannot_fit_in_memory_is_refused():
    with pytest.raises(ValueError, match=r"1,000,000 observed values, needs [\d,.]+ GB"):
        EnsembleKalmanFilter(Units(10**6), 2).run(torch.zeros(1, 10**6))
