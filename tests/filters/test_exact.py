"""Every filter with every resampler, against Kalman and the forward algorithm."""

import pytest
import torch

import torchsmc
from tests import exact
from tests.exact import FILTERS, RESAMPLERS, assert_matches_kalman, repeated

DTYPES = [torch.float32, torch.float64]


def sized(resampler):
    """Few particles expose a bias. I-SIR has one of order 1 / N, so it gets more, and room."""
    return (60, 2 / 60) if resampler == "independent" else (12, 0.0)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("resampler", RESAMPLERS)
@pytest.mark.parametrize("kind", FILTERS)
def test_matches_kalman(kind, resampler, dtype, device):
    model, y, inputs = exact.skewed(dtype, device)
    size, bias = sized(resampler)
    pf = kind(model, size, resampler=resampler)
    assert_matches_kalman(pf, y, inputs, copies=400 if bias else 4000, bias=bias)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("resampler", RESAMPLERS)
@pytest.mark.parametrize("kind", FILTERS)
def test_matches_the_forward_algorithm(kind, resampler, dtype, device):
    model, y = exact.chain(dtype, device)
    size, bias = sized(resampler)
    result = kind(model, size, resampler=resampler).run(repeated(y, 300 if bias else 3000))
    increments, beliefs = model.forward_algorithm(y)
    states = torch.arange(3, dtype=dtype, device=device)
    exact.assert_filters_exactly(result, increments, beliefs @ states, beliefs @ states**2, bias)
    assert result.state.particles.dtype == torch.int64
    assert result.mean.dtype == dtype


@pytest.mark.slow
@pytest.mark.parametrize(("threshold", "criterion"), [(0, "ess"), (0.7, "entropy"), (1, "ess")])
@pytest.mark.parametrize(
    "resampler", ["systematic", "independent_weighted", torchsmc.IndependentResampler(True, 5)]
)
@pytest.mark.parametrize("kind", FILTERS)
def test_thresholds_with_missing_data(kind, resampler, threshold, criterion, device):
    model, y, inputs = exact.skewed(device=device, gaps=True)
    pf = kind(model, 12, resampler=resampler, ess_threshold=threshold, criterion=criterion)
    assert_matches_kalman(pf, y, inputs, copies=3000)


@pytest.mark.slow
@pytest.mark.parametrize("kind", FILTERS[:3])
def test_a_lone_filter_that_skips_resampling(kind):
    model = exact.model_with(proposal=lambda x, y, step: torch.distributions.Normal(y / 2, 1.5))
    pf, y = kind(model, 10, ess_threshold=0.6), exact.SERIES[:4]
    totals = torch.stack([pf.log_likelihood(y) for _ in range(400)])
    exact.assert_mean((totals - model.kalman_filter(y).log_likelihood).exp(), 1.0)


@pytest.mark.parametrize(
    "methods",
    [
        {},
        {"lookahead": lambda x, y, step: torch.where(x > 0, -((x - y) ** 2) / 8, -torch.inf)},
        {"transition": lambda x, step: 0.8 * x + torch.randn_like(x)},
    ],
    ids=["likelihood at the mean", "a lookahead that is often zero", "simulator"],
)
def test_any_lookahead_is_corrected_for(methods):
    pf = torchsmc.AuxiliaryFilter(exact.model_with(**methods), 30, ess_threshold=1)
    pf.model.sensor = 2.0
    assert_matches_kalman(pf, exact.SERIES, copies=4000)


def test_the_comparison_notices_a_wrong_filter():
    class Forgetful(torchsmc.Resampler):
        def resample(self, log_weights, move):
            ancestors = torchsmc.resampling.systematic(0.8 * log_weights)
            particles, log_ratios = move(ancestors)
            return particles, log_ratios - torch.tensor(len(ancestors)).log(), ancestors

    model, y, inputs = exact.skewed()
    pf = torchsmc.BootstrapFilter(model, 12, resampler=Forgetful(), ess_threshold=1)
    with pytest.raises(AssertionError, match="standard errors"):
        assert_matches_kalman(pf, y, inputs, copies=4000)


@pytest.mark.slow
@pytest.mark.parametrize("threshold", [0.7, 1])
@pytest.mark.parametrize("kind", FILTERS)
def test_a_resampler_of_the_users_own(kind, threshold):
    class Tempered(torchsmc.Resampler):
        unbiased = True

        def resample(self, log_weights, move):
            chances = (log_weights / 2).log_softmax(0)
            ancestors = torchsmc.resampling.stratified(chances)
            particles, log_ratios = move(ancestors)
            correction = (log_weights - chances).gather(0, ancestors)
            return (
                particles,
                log_ratios + correction - torch.tensor(len(ancestors)).log(),
                ancestors,
            )

    model, y, inputs = exact.skewed()
    pf = kind(model, 12, resampler=Tempered(), ess_threshold=threshold)
    assert_matches_kalman(pf, y, inputs, copies=3000)


@pytest.mark.parametrize("resampler", ["systematic", "independent_weighted"])
def test_a_dict_state_with_a_simulated_part(resampler):
    model = exact.Split()
    result = torchsmc.BootstrapFilter(model, 12, resampler=resampler).run(
        repeated(exact.SERIES, 3000)
    )
    truth = model.kalman_filter(exact.SERIES)
    level = type("Part", (), {**vars(result), "mean": result.mean["level"]})
    exact.assert_filters_exactly(level, truth.log_likelihood_increments, truth.mean)
    assert torch.allclose(result.mean["age"][:, 0], torch.arange(6.0), atol=1e-5)


@pytest.mark.parametrize("resampler", ["systematic", "independent_weighted"])
def test_a_transition_that_draws_before_returning_a_distribution(resampler):
    def transition(x, step):
        return torch.distributions.Normal(0.8 * x + 0.8 * torch.randn_like(x), 0.6)

    pf = torchsmc.BootstrapFilter(exact.model_with(transition=transition), 8, resampler=resampler)
    assert_matches_kalman(pf, exact.SERIES, copies=4000)
