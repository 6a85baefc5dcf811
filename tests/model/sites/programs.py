"""Models with sites, and their exact answers."""

import itertools

import pyro
import pyro.distributions as dist
import torch

from tests.exact import NAN
from torchsmc import StateSpaceModel

READINGS = torch.tensor([0.4, 1.7, NAN, 2.9, 1.8])
COUNTS = torch.tensor([1.0, 3.0, 2.0, NAN, 0.0])
Y = {"reading": READINGS, "count": COUNTS}


def switching(stay=0.8, pull=0.7, **other_methods):
    """A regime, a level that it pushes, a reading of the level and a count of the regime."""

    def initial():
        regime = pyro.sample("regime", dist.Bernoulli(0.3))
        return {"regime": regime, "level": pyro.sample("level", dist.Normal(regime, 1.0))}

    def transition(x, step):
        regime = pyro.sample("regime", dist.Bernoulli(0.15 + (stay - 0.15) * x["regime"]))
        level = pyro.sample("level", dist.Normal(pull * x["level"] + regime, 0.6))
        return {"regime": regime, "level": level}

    def likelihood(x, step):
        pyro.sample("reading", dist.Normal(x["level"], 0.8))
        pyro.sample("count", dist.Poisson(1 + 1.5 * x["regime"]))

    methods = {"initial": initial, "transition": transition, "likelihood": likelihood}
    return StateSpaceModel.from_functions(**methods | other_methods)


def enumerated(y=Y, stay=0.8, pull=0.7):
    """log p(y), and the smoothed means, from a Gaussian for every path of regimes."""
    readings, counts = y["reading"], y["count"]
    steps, seen = len(readings), ~readings.isnan()
    regimes = torch.tensor(list(itertools.product([0.0, 1.0], repeat=steps)))
    chances = torch.cat(
        [torch.full((len(regimes), 1), 0.3), 0.15 + (stay - 0.15) * regimes[:, :-1]], 1
    )
    logs = dist.Bernoulli(chances).log_prob(regimes).sum(1)
    of_counts = dist.Poisson(1 + 1.5 * regimes).log_prob(counts.nan_to_num())
    logs = logs + of_counts[:, ~counts.isnan()].sum(1)
    lags = torch.arange(steps)[:, None] - torch.arange(steps)
    reach = (pull ** lags.clamp(min=0).float()).tril()
    root = reach * torch.tensor([1.0] + [0.6] * (steps - 1))
    means, covariance = regimes @ reach.T, root @ root.T
    noisy = covariance[seen][:, seen] + 0.64 * torch.eye(int(seen.sum()))
    logs = logs + dist.MultivariateNormal(means[:, seen], noisy).log_prob(readings[seen])
    levels = means + (readings[seen] - means[:, seen]) @ noisy.inverse() @ covariance[seen]
    shares = logs.softmax(0)
    return logs.logsumexp(0), {"regime": shares @ regimes, "level": shares @ levels}


def copies(y, count):
    return {name: x[:, None].expand(len(x), count, *x.shape[1:]) for name, x in y.items()}


def guide(x, y, step):
    """It lacks the regime."""
    pyro.sample("level", dist.Normal(0.4 * x["level"] + 0.4 * y["reading"] + 0.3, 0.8))
