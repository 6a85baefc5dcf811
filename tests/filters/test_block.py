"""The block filter, against a Kalman filter that is cut between the blocks."""

from functools import partial

import pytest
import torch
from torch.distributions import Independent, MultivariateNormal, Normal, Poisson, Uniform

import torchsmc
from tests import exact
from tests.units import BLOCKS, SERIES, Counted, Ring, with_gaps
from torchsmc import BlockFilter, DegeneracyWarning, FilterState, IndependentResampler, ModelError
from torchsmc.backends.cpu.filter import CpuBackend
from torchsmc.data.series import Data
from torchsmc.engine.run import Run

either_way = pytest.mark.parametrize("compile", [False, True])


class Copying(torchsmc.Resampler):
    """A user's resampler, which makes two moves and weights the second."""

    def resample(self, log_weights, move):
        ancestors = torchsmc.resampling.stratified(log_weights)
        particles, log_ratios = move(torch.stack([ancestors.flip(0), ancestors]))
        return particles[1], log_ratios[1] - torch.tensor(len(ancestors)).log(), ancestors


def ring_with(**methods):
    return type("Custom", (Ring,), {k: staticmethod(v) for k, v in methods.items()})()


@pytest.mark.slow
@either_way
@pytest.mark.parametrize(
    ("resampler", "size"),
    [
        *((name, 1000) for name in exact.CLASSICAL),
        (Copying(), 1000),
        ("independent", 100),
        ("independent_weighted", 100),
        (IndependentResampler(False, 60), 300),
        (IndependentResampler(True, 6), 300),
    ],
)
def test_it_tends_to_kalman_cut_between_blocks(resampler, size, compile):
    model, y = Ring(), with_gaps()
    pf = BlockFilter(model, size, BLOCKS, resampler=resampler, compile=compile)
    result = pf.run(exact.repeated(y, 30))
    mean, variance, increments = model.in_the_limit(y, BLOCKS)
    exact.assert_mean(result.mean.transpose(0, 1), mean, bias=0.02)
    exact.assert_mean(result.variance.transpose(0, 1), variance, bias=0.03)
    exact.assert_mean(result.block_log_likelihood_increments.transpose(0, 1), increments, 0.01)
    assert not result.block_log_likelihood_increments[2].any()
    assert not result.block_log_likelihood_increments[1, :, 1].any()
    assert torch.allclose(result.block_log_likelihood.sum(-1), result.log_likelihood)


def test_the_cut_is_large_enough_to_be_seen():
    cut, whole = (Ring().in_the_limit(with_gaps(), x)[0] for x in (BLOCKS, [[*range(5)]]))
    assert (cut - whole).abs().max() > 0.08


@pytest.mark.slow
@either_way
@pytest.mark.parametrize("resampler", ["systematic", "multinomial", "independent_weighted"])
def test_blocks_that_do_not_interact_are_unbiased(resampler, compile):
    model = Ring(pull=0.0)
    pf = BlockFilter(model, 6, 2, resampler=resampler, compile=compile)
    found = pf.run(exact.repeated(SERIES, 4000)).block_log_likelihood
    truth = model.in_the_limit(SERIES, [[0, 1], [2, 3], [4]])[2].sum(0)
    exact.assert_mean((found - truth).exp(), 1.0)


@either_way
@pytest.mark.parametrize(("resampler", "size"), [("systematic", 1000), ("independent", 80)])
def test_a_simulator_with_a_dict_for_a_state(resampler, size, compile):
    pf = BlockFilter(Counted(), size, BLOCKS, resampler=resampler, compile=compile)
    result = pf.run(exact.repeated(SERIES, 30))
    exact.assert_mean(
        result.mean["level"].transpose(0, 1), Ring().in_the_limit(SERIES, BLOCKS)[0], bias=0.02
    )
    assert result.state.particles["age"].eq(3).all()


@either_way
def test_the_ess_of_each_block(compile):
    """For a prior N(0, 1) and a sensor of variance r, its share of N is known at y = 0."""
    model = Ring()
    result = BlockFilter(model, 2000, compile=compile).run(torch.zeros(1, 20, 5), quantiles=[0.5])
    r = model.noise.flip(0).square()
    exact.assert_mean(result.block_ess[0] / 2000, (r * (r + 2)).sqrt() / (r + 1), bias=0.001)
    assert result.ess.equal(result.block_ess.amin(-1))
    assert result.state.ess.equal(result.ess[-1])


@either_way
def test_online_and_a_checkpoint_go_on_as_the_run(compile):
    pf, y = BlockFilter(Ring(), 200, BLOCKS, compile=compile), with_gaps()
    whole = pf.run(y, seed=1, history=True)
    saved = FilterState.from_state_dict(pf.run(y[:2], seed=1).state.state_dict())
    assert saved.block_ess.equal(whole.block_ess[1])
    live = pf.online(seed=1)
    for row in y:
        live.update(row)
    for state in (pf.run(y[2:], state=saved).state, live.state):
        assert torch.allclose(state.mean, whole.mean[-1], atol=1e-5)
        assert torch.allclose(state.block_log_likelihood, whole.block_log_likelihood)
        assert torch.allclose(state.ess, whole.ess[-1])
    assert whole.ancestors is None
    assert "block_ess[2]" in whole.to_frame()


def test_a_forecast_starts_from_every_block():
    model = Ring()
    pf = BlockFilter(model, 20_000, BLOCKS)
    future = pf.forecast(pf.run(SERIES).state, 1, num_samples=2000)
    ahead = torch.cat([SERIES, torch.full((1, 5), torch.nan)])
    exact.assert_mean(future.states[0], model.in_the_limit(ahead, BLOCKS)[0][-1], bias=0.03)


@either_way
def test_it_goes_on_from_the_weights_of_another_filter(compile):
    model, whole = Ring(), [[*range(5)]]
    state = torchsmc.BootstrapFilter(model, 3000).run(exact.repeated(SERIES[:1], 20)).state
    pf = BlockFilter(model, 3000, whole, compile=compile)
    mean = pf.run(exact.repeated(SERIES[1:2], 20), state=state).mean[0]
    exact.assert_mean(mean, model.in_the_limit(SERIES[:2], whole)[0][1], bias=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("simulated", [False, True])
@pytest.mark.parametrize(("resampler", "size"), [("systematic", 400), ("independent", 40)])
def test_the_gradient_where_blocks_do_not_interact(resampler, size, simulated):
    class Scored(Normal):
        has_rsample = not simulated

    class Sloped(Ring):
        def transition(self, x, step):
            return Independent(Scored(self.slope * x, self.noise), 1)

    slope, slopes = torch.tensor(0.6, requires_grad=True), torch.full((100, 1), 0.6)
    Ring(0.0, slope).in_the_limit(SERIES, BLOCKS)[2].sum().backward()
    pf = BlockFilter(Sloped(0.0, slopes.requires_grad_()), size, BLOCKS, resampler=resampler)
    pf.log_likelihood(exact.repeated(SERIES, 100)).sum().backward()
    exact.assert_mean(slopes.grad[:, 0], slope.grad, bias=0.1)


@either_way
@pytest.mark.parametrize("resampler", ["systematic", "independent"])
def test_an_impossible_block_ends_only_its_batch_element(resampler, compile):
    model = ring_with(likelihood=lambda x, step: Independent(Uniform(x - 3, x + 3), 1))
    y = exact.repeated(SERIES, 2).clone()
    y[1, 0, 1] = 100.0
    with pytest.warns(DegeneracyWarning, match="every weight is zero in 1 of 2"):
        result = BlockFilter(model, 50, BLOCKS, resampler=resampler, compile=compile).run(y)
    assert result.log_likelihood.isfinite().tolist() == [False, True]
    assert result.block_log_likelihood[0].isfinite().tolist() == [True, False, True]
    assert result.block_ess[1, 0, 1] == 0


@either_way
@pytest.mark.parametrize(
    ("resampler", "words"), [("systematic", "collapsed"), ("independent", "lost the track")]
)
def test_an_outlier_in_one_block_warns(resampler, words, compile):
    y = SERIES.clone()
    y[2, 1] = 300.0
    with pytest.warns(DegeneracyWarning, match=f"{words}.* at step 2"):
        BlockFilter(Ring(), 50, BLOCKS, resampler=resampler, compile=compile).run(y)


@either_way
@pytest.mark.parametrize(
    ("likelihood", "words"),
    [
        (lambda x, step: MultivariateNormal(x, torch.eye(5)), "Independent over units"),
        (lambda x, step: Independent(Normal(x.roll(1, -1), 1.0), 1), "in another block"),
        (lambda x, step: x + torch.randn_like(x), "density of likelihood"),
        (lambda x, step: Independent(Normal(x / (step.t < 3) * 0, 1.0), 1), "NaN at step 3"),
    ],
)
def test_a_likelihood_that_does_not_fit(likelihood, words, compile):
    with pytest.raises(ModelError, match=words):
        BlockFilter(ring_with(likelihood=likelihood), 30, compile=compile).run(SERIES)


def test_a_unit_may_observe_its_own_block_and_several_numbers():
    def likelihood(x, step):
        return Independent(Poisson(torch.stack([x, x[..., [3, 1, 4, 0, 2]]], -2).exp()), 2)

    result = BlockFilter(ring_with(likelihood=likelihood), 100, BLOCKS).run(torch.ones(3, 2, 5))
    assert result.block_ess.shape == (3, 3)


def test_a_state_without_the_units():
    with pytest.raises(ModelError, match="is one number"):
        BlockFilter(exact.Level(), 10).run(exact.SERIES)
    model = ring_with(likelihood=lambda x, step: Independent(Normal(x[..., :3], 1.0), 1))
    with pytest.raises(ModelError, match=r"3 units.*the state has the shape \(5,\)"):
        BlockFilter(model, 10).run(SERIES[:, :3])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"blocks": 0}, "at least 1"),
        ({"blocks": 1.5}, "an integer"),
        ({"blocks": [0, 1]}, "lists of units"),
        ({"blocks": [[0, 1], []]}, "block 1 has no units"),
        ({"blocks": [[0, 1, 2], [2, 3, 4]]}, r"\[2\] are listed more than once"),
        ({"blocks": [[0, 1], [3, 4]]}, r"\[2\] are not"),
        ({"blocks": [range(6)]}, r"names the units \[5\]"),
        ({"ess_threshold": 0.5}, "resamples at every step"),
    ],
)
def test_bad_arguments(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        BlockFilter(Ring(), 10, **options).run(SERIES)


def test_what_needs_whole_ancestors_is_refused():
    pf = BlockFilter(Ring(), 10, resampler="multinomial")
    with pytest.raises(ValueError, match="cannot smooth"):
        pf.smooth(SERIES)
    with pytest.raises(ValueError, match="no islands"):
        torchsmc.IslandFilter(pf, 2)
    with pytest.raises(ValueError, match="not in blocks"):
        torchsmc.diagnostics.standard_errors(pf, SERIES, method="genealogy")


@pytest.mark.parametrize("sampler", ["pmmh", "smc2", "particle_gibbs"])
def test_exact_samplers_say_that_it_is_biased(sampler):
    def build(p):
        return BlockFilter(Ring(p["pull"][..., None]), 10)

    with pytest.raises(ValueError, match="biased"):
        getattr(torchsmc.learning, sampler)({"pull": Uniform(0.0, 1.0)}, build, SERIES)


@pytest.mark.parametrize(
    ("kind", "units", "outlier", "is_the_cause"),
    [
        (torchsmc.BootstrapFilter, 200, 0.0, True),
        (partial(BlockFilter, blocks=200), 400, 0.0, True),
        (torchsmc.BootstrapFilter, 2, 300.0, False),
        (BlockFilter, 200, 300.0, False),
    ],
)
def test_a_collapse_points_here_if_the_dimension_is_the_cause(kind, units, outlier, is_the_cause):
    model = Ring(pull=0.2, units=units)
    y = model.simulate(12)[1]
    y[5, 0] += outlier
    with pytest.warns(DegeneracyWarning, match="collapsed") as said:
        kind(model, 100).run(y)
    assert ("BlockFilter" in str(said[0].message)) == is_the_cause


def test_an_outlier_among_many_noisy_sensors_is_not_blamed_on_the_dimension():
    model = ring_with(likelihood=lambda x, step: Independent(Normal(x, 30.0), 1))
    model.noise = torch.ones(20)
    y = torch.zeros(8, 20)
    y[5] = 1e4
    with pytest.warns(DegeneracyWarning, match="or a better proposal.$"):
        torchsmc.BootstrapFilter(model, 100).run(y)


def test_a_dense_coupling_stays_in_the_kernel():
    """A bootstrap filter would leave so large a product to Inductor."""
    model = Ring(units=46)
    mixing = 0.5 * torch.eye(46) + 0.01
    model.transition = lambda x, step: x @ mixing + torch.randn_like(x)
    pf = BlockFilter(model, 50, compile=True)
    run = Run.of(pf, Data.read(torch.zeros(2, 46), None))
    assert isinstance(run.choose_backend(run.task(None), True, set()).backend, CpuBackend)


def test_plots_and_pyro_take_it():
    pf = BlockFilter(Ring(), 2000, BLOCKS)
    result = pf.run(SERIES)
    assert torchsmc.plot.ess(result).lines[0].get_ydata().tolist() == result.ess.tolist()
    truth = Ring().in_the_limit(SERIES, BLOCKS)[2].sum()
    assert abs(torchsmc.pyro.ParticleHMM(pf, duration=4).log_prob(SERIES) - truth) < 0.6


@either_way
def test_pyro_distributions_with_a_mask_in_float64(compile):
    import pyro.distributions as dist

    model, y = Ring().double(), SERIES.double()
    is_seen = torch.tensor([True, False, True, True, True])
    model.likelihood = lambda x, step: dist.Normal(x, model.noise.flip(0)).mask(is_seen).to_event(1)
    result = BlockFilter(model, 1000, BLOCKS, compile=compile).run(exact.repeated(y, 30))
    mean = Ring().in_the_limit(SERIES.where(is_seen, torch.nan), BLOCKS)[0]
    exact.assert_mean(result.mean.transpose(0, 1), mean, bias=0.02)
