"""Weights with known values, and observations that are impossible, missing or extreme."""

import math
import warnings

import numpy as np
import pytest
import torch
import torch.distributions as dist
from torch.distributions import Normal

import torchsmc
from tests import exact
from tests.exact import FILTERS, NAN, SERIES, model_with
from torchsmc import BootstrapFilter, DegeneracyWarning, ModelError
from torchsmc.data.series import Data
from torchsmc.models import FeynmanKac

SOME = ["systematic", "residual", "multinomial", "independent", "independent_weighted"]


class Alternating(dist.Distribution):
    """Particle n is n modulo 2."""

    arg_constraints = {}  # noqa: RUF012

    def sample(self, shape=()):
        return (torch.arange(math.prod(shape)) % 2).reshape(shape)


class TwoParticles(FeynmanKac):
    def initial(self):
        return Alternating()

    def transition(self, x, step):
        return x

    def log_potential(self, x, step):
        return step.inputs[x]


def test_weights_carry_over_without_resampling():
    table = torch.tensor([[0.9, 0.1], [0.9, 0.1]]).log()
    result = BootstrapFilter(TwoParticles(), 2, ess_threshold=0).run([0, 0], inputs=table)
    assert result.log_likelihood.exp().item() == pytest.approx(0.41)
    assert result.state.log_weights.exp().tolist() == pytest.approx([81 / 82, 1 / 82])


def test_a_weight_that_underflows_can_recover():
    table = torch.tensor([[0.0, -200.0], [-400.0, 0.0]])
    result = BootstrapFilter(TwoParticles(), 2, ess_threshold=0).run([0, 0], inputs=table)
    assert result.state.log_weights.exp().tolist() == [0, 1]


@pytest.mark.slow
@pytest.mark.parametrize("resampler", SOME)
@pytest.mark.parametrize("kind", FILTERS)
def test_the_last_estimates_are_those_of_the_last_state(kind, resampler):
    model, y, inputs = exact.skewed()
    options = {"quantiles": (0.1, 0.5), "expectations": {"cube": lambda x: x**3}, "history": True}
    result = kind(model, 40, resampler=resampler).run(y, inputs=inputs, **options)
    state = result.state
    assert torch.allclose(state.log_weights.exp() @ state.particles, result.mean[-1], atol=1e-6)
    assert torch.allclose(state.variance, result.variance[-1])
    assert torch.allclose(state.covariance.diagonal(), result.variance[-1], atol=1e-6)
    assert torch.allclose(state.ess, result.ess[-1])
    assert torch.equal(state.quantile([0.1, 0.5]), result.quantiles[-1])
    assert torch.allclose(state.expectation(lambda x: x**3), result.expectations["cube"][-1])
    assert torch.equal(state.particles, result.particles[-1])
    assert result.log_likelihood_increments.sum() == pytest.approx(result.log_likelihood)


@pytest.mark.parametrize("resampler", SOME)
def test_ancestors_are_the_parents(resampler):
    pf = BootstrapFilter(exact.Level(1.0, 1e-4), 15, resampler=resampler, ess_threshold=0.9)
    result = pf.run(exact.repeated(SERIES, 3), history=True)
    parents = result.particles[:-1].gather(1, result.ancestors[1:])
    assert torch.allclose(result.particles[1:], parents, atol=1e-3)


def test_an_input_acts_at_its_own_step():
    model = model_with(transition=lambda x, step: Normal(x + step.inputs, 0.1))
    pf, inputs, jump = BootstrapFilter(model, 500), [0, 100, 0], torch.tensor([0.0, 100, 100])
    for path in (
        pf.run([NAN] * 3, inputs=inputs).mean,
        pf.smooth([NAN] * 3, inputs=inputs).mean,
        model.simulate(3, (500,), inputs=inputs)[0].mean(1),
    ):
        assert torch.allclose(path, jump, atol=1)


@pytest.mark.slow
@pytest.mark.parametrize("resampler", exact.RESAMPLERS)
@pytest.mark.parametrize("kind", FILTERS)
@pytest.mark.parametrize(("steps", "size"), [(1, 5), (5, 1), (1, 1)])
def test_one_step_or_one_particle(kind, resampler, steps, size):
    model, y, inputs = exact.skewed()
    result = kind(model, size, resampler=resampler).run(y[:steps], inputs=inputs[:steps])
    assert result.mean.shape == (steps, 2) and result.ess.shape == (steps,)
    assert result.log_likelihood.isfinite()


def shifted(base):
    return dist.TransformedDistribution(base, dist.AffineTransform(1.0, 2.0))


@pytest.mark.parametrize(
    ("likelihood", "y", "possible"),
    [
        (lambda x: dist.Uniform(x - 1, x + 1), 3.5, lambda x: (x - 3.5).abs() < 1),
        (lambda x: dist.Binomial(x, 0.4), 3.0, lambda x: x >= 3),
        (lambda x: dist.Pareto(x + 1, 2.0), 3.5, lambda x: x <= 2),
        (lambda x: shifted(dist.Pareto(x + 1, 2.0)), 8.0, lambda x: x <= 2),
        (lambda x: shifted(dist.Uniform(x - 1, x + 1)), 8.0, lambda x: (x - 3.5).abs() < 1),
        (lambda x: dist.Poisson((x - 2).clamp(min=0)), 1.0, lambda x: x > 2),
        (lambda x: dist.Bernoulli((x > 2).float()), 1.0, lambda x: x > 2),
        (lambda x: dist.NegativeBinomial(5.0, logits=(x / 5).log()), 2.0, lambda x: x > 0),
    ],
)
def test_a_particle_that_cannot_explain_y_has_weight_zero(likelihood, y, possible):
    model = model_with(initial=lambda: dist.Poisson(3.0), likelihood=lambda x, _: likelihood(x))
    state = BootstrapFilter(model, 300).init(y)
    assert torch.equal(state.log_weights > -math.inf, possible(state.particles))


@pytest.mark.parametrize("threshold", [0, 0.5, 1])
@pytest.mark.parametrize("resampler", SOME)
@pytest.mark.parametrize("kind", [BootstrapFilter, torchsmc.AuxiliaryFilter])
def test_one_impossible_series_of_two(kind, resampler, threshold):
    model = model_with(likelihood=lambda x, step: dist.Uniform(x - 3, x + 3))
    pf = kind(model, 50, resampler=resampler, ess_threshold=threshold)
    y = torch.tensor([[0.0, 0.0], [0.5, 99.0], [0.2, 0.1], [NAN, 0.3]])
    with pytest.warns(DegeneracyWarning, match="at step 1") as caught:
        result = pf.run(y, seed=0, quantiles=[0.5], history=True)
    assert len(caught) == 1
    assert result.log_likelihood[1] == -math.inf
    for estimates in (result.mean, result.variance, result.quantiles[:, 0]):
        assert estimates.isnan().tolist() == [[False, False]] + [[False, True]] * 3
    assert result.state.mean.isnan().tolist() == [False, True]
    assert pf.step(result.state, [0.0, 0.0]).log_likelihood.isfinite().tolist() == [True, False]
    if threshold != 0.5 or "independent" not in resampler:  # A pilot row changes what is drawn.
        y[1, 1] = 0.5
        assert result.log_likelihood[0] == pf.run(y, seed=0).log_likelihood[0]


def test_an_outlier_collapses_the_sample():
    with pytest.warns(DegeneracyWarning, match="collapsed to one particle at step 2"):
        result = BootstrapFilter(exact.Level(sensor=0.01), 5000).run([0.0, 0.1, 100.0, 80.0])
    assert result.mean.isfinite().all() and result.log_likelihood.isfinite()


@pytest.mark.slow
@pytest.mark.parametrize("resampler", ["systematic", "independent_weighted"])
@pytest.mark.parametrize("kind", FILTERS)
def test_series_with_different_missing_values(kind, resampler):
    model, y, inputs = exact.skewed()
    y = torch.stack([y, y, y], 1)
    y[0, 0] = y[2, 1] = y[3, 2, 1] = y[4] = NAN
    result = kind(model, 12, resampler=resampler).run(exact.repeated(y, 1000), inputs=inputs)
    increments = result.log_likelihood_increments
    assert (
        not increments[0, :, 0].any() and not increments[2, :, 1].any() and not increments[4].any()
    )
    truth = model.kalman_filter(y, inputs=inputs).log_likelihood
    exact.assert_mean((result.log_likelihood - truth).exp(), 1.0)


def test_a_partial_observation_that_cannot_be_marginalised():
    model = model_with(
        likelihood=lambda x, _: dist.Dirichlet(torch.stack([x.exp(), 1 + 0 * x], -1))
    )
    pf = BootstrapFilter(model, 50)
    assert pf.run([[0.3, 0.7], [NAN, NAN]]).log_likelihood_increments[1] == 0
    with pytest.raises(ValueError, match=r"step 1.*marginalised"):
        pf.run([[0.3, 0.7], [0.2, NAN]])


def poisoned(x, step):
    return torch.where((x > 0) & (step.t == 3), NAN, x)


@pytest.mark.parametrize("resampler", ["systematic", "independent_weighted"])
@pytest.mark.parametrize(
    ("kind", "method", "function"),
    [
        (BootstrapFilter, "transition", lambda x, step: Normal(poisoned(x, step), 1.0)),
        (BootstrapFilter, "transition", poisoned),
        (BootstrapFilter, "transition", lambda x, step: dist.Poisson(poisoned(x, step).abs() + 1)),
        (BootstrapFilter, "likelihood", lambda x, step: Normal(poisoned(x, step), 1.0)),
        (BootstrapFilter, "likelihood", lambda x, s: dist.Uniform(poisoned(x, s) - 50, x + 50)),
        (torchsmc.GuidedFilter, "proposal", lambda x, y, step: Normal(poisoned(x, step), 1.0)),
        (torchsmc.AuxiliaryFilter, "lookahead", lambda x, y, step: poisoned(x, step)),
    ],
)
def test_a_nan_from_the_model_is_named(kind, method, function, resampler):
    pf = kind(model_with(**{method: function}), 50, resampler=resampler)
    for call in (pf.run, pf.log_likelihood):
        with pytest.raises(ModelError, match=f"{method}.* at step 3"):
            call(SERIES)


def test_a_nan_state_is_named_even_where_nothing_is_observed():
    with pytest.raises(ModelError, match="transition produced NaN at step 3"):
        BootstrapFilter(model_with(transition=poisoned), 50).run([NAN] * 5)


def test_an_ordinary_run_is_silent():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert BootstrapFilter(exact.Level(), 200).run(SERIES).ess.min() > 20


@pytest.mark.slow
@pytest.mark.parametrize("threshold", [0.5, 1])
@pytest.mark.parametrize("resampler", ["systematic", "independent_weighted"])
@pytest.mark.parametrize("kind", FILTERS[2:])
def test_ancestors_and_series_that_the_predictive_rules_out(kind, resampler, threshold):
    moves = [[0.6, 0.4, 0], [0, 0.5, 0.5], [0, 0, 1]]
    model = exact.Chain([0.5, 0.3, 0.2], moves, [[0.5, 0.5, 0], [0.2, 0.8, 0], [0, 0.6, 0.4]])
    possible, impossible = torch.tensor([1, 0, 1, 2]), torch.tensor([1, 2, 0, 1])
    y = torch.cat([exact.repeated(possible, 2000), impossible[:, None]], 1)
    with pytest.warns(DegeneracyWarning):
        totals = kind(model, 20, resampler=resampler, ess_threshold=threshold).log_likelihood(y)
    assert totals[-1] == -math.inf
    exact.assert_mean((totals[:-1] - model.forward_algorithm(possible)[0].sum()).exp(), 1.0)


def test_distributions_built_on_inverted_transforms():
    model = model_with(
        initial=lambda: dist.Gumbel(0.0, 1.0), likelihood=lambda x, step: dist.Gumbel(x, 1.0)
    )
    totals = BootstrapFilter(model, 50).log_likelihood(torch.ones(1, 1000))
    x = dist.Gumbel(0.0, 1.0).sample((50, 1000))
    exact.assert_mean(
        totals.exp() - dist.Gumbel(x, 1.0).log_prob(torch.ones(())).exp().mean(0), 0.0
    )


def test_draws_that_would_be_shared_are_refused():
    with pytest.raises(ModelError, match="initial draws random numbers"):
        BootstrapFilter(model_with(initial=lambda: torch.randn(())), 10).run(SERIES)
    model = exact.Level().linear()
    model.transition = lambda x, step: Normal(x + torch.rand_like(x), 1.0)
    with pytest.raises(ModelError, match="to be exact"):
        torchsmc.FullyAdaptedFilter(model, 10).run(SERIES)


@pytest.mark.parametrize("rows", [list, tuple, lambda x: [list(row) for row in x]])
def test_the_rows_of_a_masked_array_keep_their_masks(rows):
    masked = np.ma.masked_equal([[1, 99], [99, 4], [5, 6]], 99)
    expected = torch.tensor([[1, torch.nan], [torch.nan, 4], [5, 6]]).double()
    data = Data.read({"count": rows(masked)}, {"price": rows(masked)})
    for read in (data.y, data.inputs["price"]):
        torch.testing.assert_close(read.double(), expected, equal_nan=True)
