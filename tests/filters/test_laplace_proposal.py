"""`proposal="auto"` against Kalman, the optimal proposal and quadrature."""

import math

import pytest
import torch
from torch import distributions as dist

import torchsmc
from tests import exact
from tests.exact import NAN, assert_matches_kalman, assert_mean, model_with, repeated
from torchsmc import AuxiliaryFilter, BootstrapFilter, GuidedFilter

pytestmark = pytest.mark.filterwarnings("ignore::torchsmc.DegeneracyWarning")
both_paths = pytest.mark.parametrize("compile", [False, True])


def automatic(model, size, kind=GuidedFilter, **options):
    return kind(model, size, proposal="auto", **options)


@pytest.mark.slow
@both_paths
@pytest.mark.parametrize("kind", [GuidedFilter, AuxiliaryFilter])
@pytest.mark.parametrize("resampler", ["systematic", "branching", "independent_weighted"])
def test_against_kalman_with_missing_data(kind, resampler, compile):
    model, y, inputs = exact.skewed(gaps=True)
    pf = automatic(model, 6, kind, resampler=resampler, compile=compile)
    assert_matches_kalman(pf, y, inputs)


@pytest.mark.parametrize("resampler", exact.RESAMPLERS)
def test_every_resampler_tracks_a_sharp_sensor(resampler):
    model = exact.Level(sensor=0.01)
    result = automatic(model, 100, resampler=resampler).run(exact.SERIES)
    truth = model.kalman_filter(exact.SERIES)
    assert ((result.mean - truth.mean).abs() < 0.6 * truth.variance.sqrt()).all()
    assert abs(result.log_likelihood - truth.log_likelihood) < 0.05


@both_paths
def test_it_is_the_optimal_proposal_of_a_linear_gaussian_model(compile):
    """Only then is each weight p(y | ancestor), whatever was drawn."""
    model, y, inputs = exact.skewed(torch.float64)
    pf = automatic(model, 50, ess_threshold=1.0, compile=compile)
    result = pf.run(y, inputs=inputs, history=True)
    first = model.kalman_filter(y, inputs=inputs).log_likelihood_increments[0]
    assert torch.allclose(result.log_likelihood_increments[0], first)
    for t in range(1, len(y)):
        parents = result.particles[t - 1, result.ancestors[t]]
        optimal = model.predictive(parents, torchsmc.Step(t, inputs[t])).log_prob(y[t])
        assert torch.allclose(result.log_weights[t], optimal.log_softmax(0))


def quadrature(model, y, points, widths):
    """The log-likelihood increments and the means of a scalar model."""
    belief, increments, means = model.initial().log_prob(points).exp() * widths, [], []
    moves = model.transition(points[:, None], None).log_prob(points).exp() * widths
    for t, value in enumerate(y):
        belief = belief @ moves if t else belief
        if not value.isnan():
            belief = belief * model.likelihood(points, None).log_prob(value).exp()
        increments.append(belief.sum().log())
        means.append((belief := belief / belief.sum()) @ points)
    return torch.stack(increments), torch.stack(means)


FREE = torch.linspace(-9, 9, 3000, dtype=torch.float64)
LINE, POSITIVE = (FREE, FREE[1] - FREE[0]), (FREE.exp(), FREE.exp() * (FREE[1] - FREE[0]))
UNIT = (FREE.sigmoid(), FREE.sigmoid() * (-FREE).sigmoid() * (FREE[1] - FREE[0]))
HARD = {
    "counts": ({"likelihood": lambda x, s: dist.Poisson((x + 3).exp())}, [30, 2, NAN, 90], LINE),
    "volatility": ({"likelihood": lambda x, s: dist.Normal(0, x.exp())}, [0.1, 3, -0.02], LINE),
    "two modes": ({"likelihood": lambda x, s: dist.Normal(x * x, 0.3)}, [1.0, 2.5, 0.1], LINE),
    "outliers": ({"likelihood": lambda x, s: dist.StudentT(3.0, x, 0.2)}, [0.3, 4, 0.5], LINE),
    "heavy moves": (
        {"transition": lambda x, s: dist.StudentT(4.0, 0.8 * x, 0.4)},
        [0.3, 3.0, 2.0],
        LINE,
    ),
    "a jump": (
        {
            "transition": lambda x, s: dist.StudentT(3.0, x, 0.1),
            "likelihood": lambda x, s: dist.Normal(x, 0.05),
        },
        [0.0, 3.0, 3.1],
        LINE,
    ),
    "regimes": (
        {
            "transition": lambda x, s: dist.MixtureSameFamily(
                dist.Categorical(torch.tensor([0.9, 0.1]).expand(*x.shape, 2)),
                dist.Normal(x[..., None], torch.tensor([0.3, 2.0])),
            ),
            "likelihood": lambda x, s: dist.Normal(x, 0.05),
        },
        [0.0, 0.2, 2.5],
        LINE,
    ),
    "a cusp": ({"likelihood": lambda x, s: dist.Laplace(x, 0.05)}, [0.3, 1.5, -0.5], LINE),
    "positive": (
        {
            "initial": lambda: dist.LogNormal(0.0, 0.5),
            "transition": lambda x, s: dist.Gamma(6.0, 6 / x.sqrt()),
            "likelihood": lambda x, s: dist.Normal(x, 0.1),
        },
        [1.3, 0.4, 1.8],
        POSITIVE,
    ),
    "a share": (
        {
            "initial": lambda: dist.Beta(3.0, 3.0),
            "transition": lambda x, s: dist.Beta(2 + 4 * x, 6 - 4 * x),
            "likelihood": lambda x, s: dist.Binomial(200, x),
        },
        [150, 60, 120],
        UNIT,
    ),
}


@pytest.mark.slow
@both_paths
@pytest.mark.parametrize("name", HARD)
def test_against_quadrature(name, compile):
    methods, y, grid = HARD[name]
    model, y = model_with(**methods), torch.tensor(y, dtype=torch.float32)
    kind = AuxiliaryFilter if name in ("counts", "positive") else GuidedFilter
    result = automatic(model, 100, kind, compile=compile).run(repeated(y, 1000))
    exact.assert_filters_exactly(result, *quadrature(model, y.double(), *grid))
    if name in ("counts", "a jump", "regimes", "a cusp", "positive", "a share"):
        blind = BootstrapFilter(model, 100).log_likelihood(repeated(y, 1000))
        assert result.log_likelihood.std() < blind.std() / 2


@both_paths
def test_a_support_that_moves_with_the_ancestor(compile):
    model = model_with(
        initial=lambda: 0.0,
        transition=lambda x, step: dist.Uniform(x - 1, x + 1),
        likelihood=lambda x, step: dist.Normal(x, 0.05),
    )
    y = repeated(torch.tensor([NAN, 0.4, 0.7]), 300)
    ratios = 4 * automatic(model, 50, compile=compile).log_likelihood(y).exp()
    assert_mean(ratios, 1.0)
    assert ratios.std() < 0.2


def test_no_weight_exceeds_a_bound():
    """The approximation is far narrower than a Cauchy sensor's posterior."""
    model = model_with(likelihood=lambda x, step: dist.Cauchy(x, 0.01))
    result = automatic(model, 200_000).run([0.5], history=True)
    weights = result.log_weights[0] + result.log_likelihood + math.log(200_000)
    fit = model.likelihood(result.particles[0], None).log_prob(torch.tensor(0.5))
    assert 1 < (weights - fit).max() < math.log(20) + 1e-3


@both_paths
def test_dict_states_and_parts_that_move_by_the_transition(compile):
    y, level = exact.SERIES, exact.Level(sensor=0.05)
    truth = level.kalman_filter(y)
    result = automatic(exact.Split(sensor=0.05), 20, compile=compile).run(repeated(y, 500))
    assert_mean((result.log_likelihood - truth.log_likelihood).exp(), 1.0)
    assert result.ess.min() > 15 and (result.state.particles["age"] == 5).all()
    chain, symbols = exact.chain()
    totals = automatic(chain, 10, compile=compile).log_likelihood(repeated(symbols, 2000))
    assert_mean((totals - chain.forward_algorithm(symbols)[0].sum()).exp(), 1.0)


@pytest.mark.slow
@both_paths
def test_a_bearing_that_crosses_pi(compile):
    start = torch.tensor([-100.0, 0.0, 0.0, 0.0])
    model = torchsmc.models.RangeBearing(1.0, 0.05, 0.001, initial_mean=start)
    y = torch.tensor([[100.0, 3.135], [100.5, -3.137], [100.0, 3.139]])
    assert automatic(model, 200, compile=compile).run(y).ess[:2].min() > 50


def test_the_gradient():
    y, scores = repeated(exact.SERIES, 400), []
    for find in (lambda m: automatic(m, 300).log_likelihood(y), lambda m: m.kalman_filter(y)):
        sensor = torch.full((400,), 0.3, requires_grad=True)
        total = find(exact.Level(sensor=sensor))
        scores += torch.autograd.grad(getattr(total, "log_likelihood", total).sum(), sensor)
    assert_mean(scores[0], scores[1][0], bias=0.02)


def test_what_it_refuses():
    with torch.inference_mode(), pytest.raises(RuntimeError, match="no_grad"):
        automatic(exact.Level(), 10).run([0.0])
    with pytest.raises(ValueError, match="'auto' or None"):
        GuidedFilter(exact.Level(), 10, proposal="laplace")
    with pytest.raises(torchsmc.ModelError, match="proposal='auto'"):
        GuidedFilter(exact.Level(), 10)
