"""The analysis sees all that a model reads, and calls it only on what a run could give it."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

import torchsmc
from tests.exact import SERIES, model_with
from torchsmc.data.series import Data
from torchsmc.model.analysis import analyse_model

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

NAN = torch.nan


def analyse(model, y=SERIES, inputs=None, methods=()):
    return analyse_model(model, Data.read(y, inputs), methods)


class KernelErrors(TorchDispatchMode):
    """Notes each operation that fails. On CUDA a bad draw or index cannot be caught."""

    def __init__(self):
        super().__init__()
        self.failed = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        try:
            return func(*args, **(kwargs or {}))
        except (RuntimeError, IndexError):
            self.failed.append(func)
            raise


RATES = torch.tensor([1.0, 4.0, 9.0])
CHAIN = torch.tensor([[0.8, 0.2, 0.0], [0.1, 0.8, 0.1], [0.0, 0.2, 0.8]])

BOUNDED = {
    "labels held as floats": model_with(
        initial=lambda: dist.Binomial(2, torch.full((2,), 0.5)),
        transition=lambda x, step: dist.Binomial(2, 0.1 + 0.4 * x),
        likelihood=lambda x, step: dist.Poisson(RATES[x.long()]),
    ),
    "a simulated share": model_with(
        initial=lambda: dist.Beta(2.0, 2.0),
        transition=lambda x, step: (x + torch.bernoulli(x)) / 2,
        likelihood=lambda x, step: dist.Poisson(1 + x),
    ),
    "a count that indexes": model_with(
        initial=lambda: dist.Categorical(torch.ones(3)),
        transition=lambda x, step: dist.Categorical(CHAIN[torch.poisson(RATES[x]).long() % 3]),
        likelihood=lambda x, step: pyro.sample("y", dist.Poisson(RATES[x])),
    ),
}


@pytest.mark.parametrize("name", BOUNDED)
def test_no_draw_or_index_is_invalid(name):
    with KernelErrors() as errors:
        assert not analyse(BOUNDED[name], torch.ones(5, 2)).remarks
    assert not errors.failed


def test_an_observation_is_not_drawn_at_a_missing_input():
    model = model_with(
        likelihood=lambda x, step: pyro.sample("y", dist.Poisson(step.inputs * x.exp()))
    )
    with KernelErrors() as errors:
        analyse(model, torch.tensor([NAN, NAN, 2.0]), torch.tensor([NAN, NAN, 1.0]))
    assert not errors.failed


def test_an_invalid_parameter_is_reported_without_a_draw():
    model = model_with(transition=lambda x, step: dist.Poisson(-1 - x.abs()).sample())
    with KernelErrors() as errors, pytest.raises(torchsmc.ModelError, match="rate"):
        analyse(model)
    assert not errors.failed


def test_the_parts_of_a_state_stay_consistent():
    totals = []

    def split(well):
        ill = pyro.sample("ill", dist.Binomial(well, 0.3))
        return {"ill": ill, "well": 50 - ill}

    def seen(x):
        totals.append((x["ill"] + x["well"]).flatten())
        return x

    model = model_with(
        initial=lambda: split(50.0) | {"days": torch.tensor(0.0)},
        transition=lambda x, step: split(seen(x)["well"]) | {"days": x["days"] + 1},
        likelihood=lambda x, step: dist.Normal(seen(x)["ill"], 1.0),
    )
    analyse(model)
    assert (torch.cat(totals) == 50).all()


def test_a_state_is_given_at_its_own_step():
    lags = set()

    def seen(x, t):
        lags.update((t - x).flatten().tolist())
        return x

    model = model_with(
        initial=lambda: torch.tensor(0.0),
        transition=lambda x, step: seen(x, step.t - 1) + 1,
        likelihood=lambda x, step: dist.Normal(seen(x, step.t), 1.0),
    )
    analyse(model, torch.zeros(6))
    assert lags == {0}


def test_a_missing_observation_is_made_up_inside_the_support():
    given = []
    model = model_with(
        likelihood=lambda x, step: dist.OneHotCategorical(logits=x[..., None] * RATES),
        proposal=lambda x, y, step: given.append(y) or dist.Normal(x, 1.0),
    )
    y = torch.tensor([[0.0, 1.0, 0.0], [NAN, NAN, NAN]])
    analyse(model, y, methods=["proposal"])
    assert given and all(y.sum() == 1 for y in given)


MIXING = {
    "rare labels": model_with(
        initial=lambda: dist.Bernoulli(0.05),
        transition=lambda x, step: dist.Bernoulli(0.05 + 0.5 * x.mean() + 0 * x),
    ),
    "a faint force of infection": model_with(
        initial=lambda: dist.Poisson(20.0),
        transition=lambda x, step: torch.poisson(x + 1e-3 * x.mean()),
    ),
    "a known start": model_with(
        initial=lambda: torch.tensor(1.0),
        transition=lambda x, step: dist.Normal(x - x.median(), 1.0),
    ),
    "no noise at all": model_with(
        initial=lambda: torch.tensor(1.0), transition=lambda x, step: x / x.norm()
    ),
    "a minimum": model_with(transition=lambda x, step: dist.Normal(x - x.min(), 1.0)),
}


@pytest.mark.parametrize("name", MIXING)
def test_reachable_particles_show_mixing(name):
    (remark,) = analyse(MIXING[name]).remarks
    assert "transition mixes the particles" in remark


def test_noise_that_is_dealt_out_by_a_mask_is_no_mixing():
    def transition(x, step):
        new, is_up = x.clone(), x > 0
        new[is_up] += torch.rand_like(x[is_up])
        new[~is_up] -= torch.rand_like(x[~is_up])
        return new

    assert not analyse(model_with(transition=transition)).remarks


class Scored(torch.distributions.Distribution):
    """Only its density calls the function."""

    arg_constraints = {}  # noqa: RUF012
    support = dist.constraints.real

    def __init__(self, x, function):
        self.x, self.function = x, function
        super().__init__(x.shape)

    def log_prob(self, value):
        return dist.Normal(self.function(self.x), 1.0).log_prob(value)


@pytest.mark.parametrize("wrap", [lambda d: d, lambda d: {"y": d}])
def test_a_tensor_that_only_log_prob_reads_is_found(wrap):
    gain = torch.tensor(0.5)
    model = model_with(likelihood=lambda x, step: wrap(Scored(x, lambda x: gain * x)))
    assert not analyse(model).differentiable
    gain.requires_grad_()
    assert analyse(model).differentiable


def test_the_network_of_a_flow_is_found():
    flow = dist.transforms.affine_coupling(2, hidden_dims=[3])
    model = model_with(
        initial=lambda: dist.Normal(torch.zeros(2), 1.0).to_event(1),
        transition=lambda x, step: dist.TransformedDistribution(
            dist.Normal(x, 1.0).to_event(1), [flow]
        ),
        likelihood=lambda x, step: dist.Normal(x[..., 0], 1.0),
    )
    signature = analyse(model)
    assert signature.differentiable and not signature.random
    for parameter in flow.parameters():
        flow.requires_grad_(False)
        parameter.requires_grad_()
        assert analyse(model).differentiable


def test_a_network_inside_log_prob_can_decide_the_dtype():
    network = nn.Linear(1, 1).double()
    model = model_with(
        likelihood=lambda x, step: Scored(x, lambda x: network(x[..., None])[..., 0])
    )
    assert analyse(model, SERIES.float()).dtype == torch.float64


def test_noise_inside_log_prob_makes_the_likelihood_random():
    model = model_with(likelihood=lambda x, step: Scored(x, lambda x: x + torch.randn_like(x)))
    assert analyse(model).random == {"likelihood"}


def test_a_boundary_in_a_factor_of_transition_counts_beside_a_likelihood_with_sites():
    def transition(x, step):
        new = pyro.sample("x", dist.Normal(x, 1.0))
        pyro.sample("near", dist.Uniform(new - 9, new + 9), obs=torch.tensor(0.0))
        return new

    model = model_with(
        transition=transition, likelihood=lambda x, step: pyro.sample("y", dist.Normal(x, 1.0))
    )
    assert not analyse(model).pathwise
