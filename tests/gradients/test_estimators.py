"""The choice of `gradient=`: the smoothed estimator, and what "auto" makes of the two."""

import math
import warnings
from functools import partial

import pyro.distributions as pyro_dist
import pytest
import torch
from torch.distributions import Exponential, Normal, Uniform

import torchsmc
from tests import exact
from tests.exact import NAN, SERIES, Level, assert_mean, model_with, repeated
from torchsmc import BootstrapFilter, GuidedFilter, ModelError
from torchsmc.compiler.trace import vmap_time
from torchsmc.models import LinearGaussian

Y = torch.tensor([1.5, 2.8, NAN, 3.5, -0.5, 1.0])
ESTIMATORS = ["auto", "smoothed", "pathwise", "variational"]


def gradient_of(total, x):
    return torch.autograd.grad(total.sum(), x)[0]


def gradients_by_estimator(pf, y, x, *estimators, **options):
    return [gradient_of(pf.log_likelihood(y, seed=0, gradient=g, **options), x) for g in estimators]


def leaf(*values):
    return torch.tensor(*values, requires_grad=True)


def assert_unbiased(make, value, y, inputs=None, reference=None, size=12, compile=False):
    """Z times the smoothed gradient in one parameter, against the Kalman filter's."""
    truth, each = leaf(value), torch.full((1500,), value, requires_grad=True)
    right = (reference or make)(truth).kalman_filter(y, inputs=inputs).log_likelihood
    pf = BootstrapFilter(make(each), size, compile=compile)
    total = pf.log_likelihood(repeated(y, 1500), inputs=inputs, gradient="smoothed")
    assert_mean(gradient_of((total - right.detach()).exp(), each), gradient_of(right, truth))


@pytest.mark.parametrize("resampler", ["systematic", "independent"])
def test_the_value_is_the_same_under_each_estimator(resampler):
    pf = BootstrapFilter(Level(leaf(0.8)), 30, resampler=resampler)
    values = {pf.log_likelihood(Y, seed=3, gradient=g).item() for g in ESTIMATORS}
    assert values == {pf.run(Y, seed=3).log_likelihood.item()}


def test_an_unknown_estimator_is_refused():
    with pytest.raises(ValueError, match=r"unknown gradient 'fisher'.*'smoothed'"):
        BootstrapFilter(Level(), 5).log_likelihood(Y, gradient="fisher")


class Seasonal(LinearGaussian):
    """`how` maps the step to a factor on the autoregressive coefficient."""

    def __init__(self, pull, how):
        super().__init__(0.0, 1.0, 1.0, 1.5)
        self.pull, self.how = pull, how

    def dynamics(self, step):
        return self.pull * self.how(step), 1.0


WAYS = {
    "nothing": (lambda step: 1.0, "_directly"),
    "arithmetic": (lambda step: math.cos(0.5 * step.t) + step.t % 2, "_mapped"),
    "table": (lambda step: SERIES[step.t], "_mapped"),
    "inputs": (lambda step: step.inputs["gain"], "_mapped"),
    "branch": (lambda step: 1.0 if step.t < 3 else -0.5, None),
}


@pytest.mark.parametrize("way", WAYS)
def test_a_model_that_changes_with_the_step(way, monkeypatch):
    how, expected = WAYS[way]
    succeeded = []

    def watched(original, function, *rest, **options):
        result = original(function, *rest, **options)
        succeeded.append((function.__name__, original.__name__))
        return result

    for name in ("_directly", "_mapped"):
        monkeypatch.setattr(vmap_time, name, partial(watched, getattr(vmap_time, name)))
    inputs = {"gain": SERIES} if way == "inputs" else None
    assert_unbiased(lambda pull: Seasonal(pull, how), 0.7, Y, inputs)
    assert dict(succeeded).get("prior_terms") == expected


@pytest.mark.parametrize("compile", [False, True])
def test_vectors_with_missing_values_and_data_that_need_gradients(compile):
    model, y, inputs = exact.skewed(gaps=True)
    y, inputs = y.requires_grad_(), inputs.requires_grad_()
    right = model.kalman_filter(y, inputs=inputs).log_likelihood
    each = [repeated(x.detach(), 1000).clone().requires_grad_() for x in (y, inputs)]
    pf = BootstrapFilter(model, 30, compile=compile)
    total = pf.log_likelihood(each[0], inputs=each[1], gradient="smoothed")
    found = torch.autograd.grad((total - right.detach()).exp().sum(), each)
    for draws, truth in zip(found, torch.autograd.grad(right, (y, inputs)), strict=True):
        assert_mean(draws.transpose(0, 1), truth.nan_to_num())


def test_a_dict_state_with_a_point_mass_that_no_parameter_moves():
    def lagged(pull):
        return model_with(
            initial=lambda: {"z": Normal(0.0, 1.0), "old": torch.tensor(0.0)},
            transition=lambda x, step: {
                "z": Normal(pull * x["z"], 1.0),
                "old": pyro_dist.Delta(x["z"]),
            },
            likelihood=lambda x, step: Normal(x["z"], 1.0),
        )

    assert_unbiased(lagged, 0.7, Y, reference=Level)


def test_a_time_gap_of_zero_and_an_unused_branch_under_vmap():
    gaps = torch.tensor([1.0, 0.5, 0.0, 2.0, 0.0, 1.0])

    class Exact(LinearGaussian):
        def dynamics(self, step):
            rate = self.transition_matrix
            return (-rate * step.inputs).exp(), rate * step.inputs + 1e-12

    def drifting(rate):
        def transition(x, step):
            pulled = torch.where(x < 1e3, (-rate * step.inputs).exp() * x, (-rate).log() * x)
            return Normal(pulled, (rate * step.inputs).sqrt())

        return model_with(transition=transition)

    assert_unbiased(drifting, 0.7, Y, gaps, reference=lambda rate: Exact(rate, 1.0, 1.0, 1.0))


def test_a_network_gets_the_same_gradient_from_both():
    network = torch.nn.Sequential(torch.nn.Linear(1, 3), torch.nn.Tanh(), torch.nn.Linear(3, 1))
    model = model_with(transition=lambda x, step: Normal(network(x[..., None])[..., 0], 1.0))
    pf, y = BootstrapFilter(model, 20), repeated(SERIES, 50)

    def of_likelihood(gradient):
        return gradient_of((pf.log_likelihood(y, gradient=gradient) + 10).exp(), network[0].weight)

    draws = [of_likelihood("smoothed") - of_likelihood("pathwise") for _ in range(30)]
    assert_mean(torch.stack(draws), 0.0)


@pytest.mark.parametrize("compile", [False, True])
def test_an_impossible_batch_element_spoils_nothing(compile):
    pull = leaf(0.8)
    model = model_with(
        transition=lambda x, step: Normal(pull * x, 1.0),
        likelihood=lambda x, step: Uniform(x - 2, x + 2),
    )
    pf = BootstrapFilter(model, 50, compile=compile)
    with pytest.warns(torchsmc.DegeneracyWarning) as caught:
        total = pf.log_likelihood([[0.0, 0.0], [0.5, 99.0], [1.0, 0.0]], gradient="smoothed")
    assert len(caught) == 1 and total[1] == -math.inf
    assert torch.autograd.grad(total[1], pull, retain_graph=True)[0] == 0
    assert 0 < gradient_of(total[0], pull).abs() < 5


class Unscored(Normal):
    def log_prob(self, value):
        raise NotImplementedError


def shifted(distribution, shift):
    move = torch.distributions.AffineTransform(shift, 1.0)
    return torch.distributions.TransformedDistribution(distribution, [move])


def late(a, x, step):
    return Normal(a * x + (torch.randn_like(x) if step.t == 4 else 0.0), 1.0)


OBSTACLES = {
    "simulated value": {"transition": lambda a, x, step: a * x + torch.randn_like(x)},
    "likelihood draws": {"likelihood": lambda a, x, step: Normal(x + torch.randn_like(x), a)},
    "model draws": {"transition": late},
    "support of transition": {"transition": lambda a, x, step: Uniform(a * x - 3, a * x + 3)},
    "support of likelihood": {"likelihood": lambda a, x, step: Uniform(x - 9 * a, x + 9 * a)},
    "of transition moves": {"transition": lambda a, x, step: shifted(Exponential(1.0), a * x - 1)},
    "transition has a point": {"transition": lambda a, x, step: Normal(a * x, step.t % 2 * 1.0)},
    "initial has a point": {"initial": lambda a: a * 1.0},
    "cannot be evaluated": {"transition": lambda a, x, step: Unscored(a * x, 1.0)},
}


@pytest.mark.parametrize("words", OBSTACLES)
def test_where_fishers_identity_fails(words):
    a = leaf(0.8)
    methods = {name: lambda *rest, f=f: f(a, *rest) for name, f in OBSTACLES[words].items()}
    pf = BootstrapFilter(model_with(**methods), 200)
    with warnings.catch_warnings(action="error"):
        if words == "support of likelihood":
            warnings.filterwarnings("ignore", "a parameter moves an edge")
        assert torch.equal(*gradients_by_estimator(pf, Y, a, "auto", "pathwise"))
    with pytest.raises(ModelError, match=f"'smoothed' needs .*{words}"):
        pf.log_likelihood(Y, gradient="smoothed")


@pytest.mark.parametrize(
    "make",
    [lambda m: torchsmc.ABCFilter(m, 200, 1.0), lambda m: torchsmc.RegularizedFilter(m, 200)],
)
def test_a_filter_with_another_target(make):
    pf = make(Level(a := leaf(0.8)))
    assert torch.equal(*gradients_by_estimator(pf, Y, a, "auto", "pathwise"))
    with pytest.raises(ModelError, match="needs a filter that weights whole paths"):
        pf.log_likelihood(Y, gradient="smoothed")


def test_a_users_own_weights_are_not_taken_for_the_models():
    class Tempered(torchsmc.ParticleFilter):
        def recipe(self):
            def propose(stage):
                new = stage.draw(stage.prior())
                return new, 0.5 * stage.log_likelihood(new)

            return torchsmc.Recipe(propose)

    assert torch.equal(
        *gradients_by_estimator(Tempered(Level(a := leaf(0.8)), 200), Y, a, "auto", "pathwise")
    )


@pytest.mark.slow
def test_the_default_is_accurate_on_a_long_series():
    pull, each = leaf(0.9), torch.full((8,), 0.9, requires_grad=True)
    y = Level(0.9, 0.5).simulate(600, seed=0)[1]
    right = Level(pull, 0.5).kalman_filter(y).log_likelihood
    (score,) = torch.autograd.grad(right, pull, create_graph=True)
    found = gradient_of(
        BootstrapFilter(Level(each, 0.5), 500, compile=True).log_likelihood(y), each
    )
    assert (found - score).square().mean() < 0.25**2 * -gradient_of(score, pull)


@pytest.mark.parametrize("is_one_tensor", [False, True])
@pytest.mark.filterwarnings("ignore:only the proposal reads")
def test_a_parameter_of_the_proposal_alone_keeps_its_pathwise_gradient(is_one_tensor):
    both = [leaf([0.8, 0.4])] if is_one_tensor else [leaf([0.8]), leaf([0.4])]
    model = model_with(
        transition=lambda x, step: Normal(both[0][0] * x, 1.0),
        proposal=lambda x, y, step: Normal(both[0][0] * x / 2 + both[-1][-1] * y, 0.8),
    )

    def gradient(name):
        total = GuidedFilter(model, 300).log_likelihood(Y, seed=0, gradient=name)
        return torch.cat(torch.autograd.grad(total, both, materialize_grads=True))

    auto, smoothed, pathwise = map(gradient, ESTIMATORS[:3])
    assert min(smoothed[0], pathwise[0]) < auto[0] < max(smoothed[0], pathwise[0])
    assert auto[1].item() == pytest.approx(pathwise[1].item(), abs=1e-5) and pathwise[1] != 0


@pytest.mark.slow
def test_a_proposal_network_comes_close_to_the_optimal_one():
    network = torch.nn.Linear(2, 2)
    torch.nn.init.zeros_(network.weight)

    def proposal(x, y, step):
        mean, log_scale = network(torch.stack([x, y.expand_as(x)], -1)).unbind(-1)
        return Normal(mean, log_scale.exp())

    model = model_with(proposal=proposal, likelihood=lambda x, step: Normal(x, 0.5))
    y = model.simulate(5, (200,))[1]
    optimiser = torch.optim.Adam(network.parameters(), lr=0.03, betas=(0.8, 0.9))
    late = []
    for _ in range(150):
        optimiser.zero_grad()
        (-GuidedFilter(model, 4).log_likelihood(y, gradient="variational").mean()).backward()
        optimiser.step()
        late = [*late[-20:], torch.cat([network.weight[0], network.bias[1:].exp()]).detach()]
    optimal = torch.tensor([0.16, 0.8, 0.2**0.5])
    assert torch.allclose(torch.stack(late).mean(0), optimal, atol=0.08)
