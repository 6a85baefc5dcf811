"""Runs filters on the mock GPU of `pretend`, and prints a line of JSON for each.

python -m tests.backends.inductor.cases BootstrapFilter,systematic,scalar,1000 ...
"""

import json
import sys
import warnings
from functools import partial

import torch
from torch.distributions import Binomial, Poisson

import torchsmc
from tests import exact, units


def scalar():
    return exact.Level().linear(), exact.SERIES[:2], None


def vector():
    model, y, inputs = exact.skewed()
    return model, y[:2], inputs[:2]


def gaps():
    model, y, inputs = exact.skewed(gaps=True)
    return model, torch.stack([y[:2], y[2:4], y[1:3]], 1), inputs[:2]


def batch():
    return exact.Level().linear(), exact.repeated(exact.SERIES[:2], 48), None


def dictionary():
    return exact.Split(), exact.SERIES[:2], None


def counts():
    model = exact.model_with(
        initial=lambda: torch.tensor(100.0),
        transition=lambda x, step: Binomial(x, 0.7).sample() + Poisson(0.1 * x).sample(),
        likelihood=lambda x, step: Binomial(x, 0.5),
    )
    return model, torch.tensor([50.0, 38.0]), None


def ring():
    return units.Ring(), units.SERIES[:2], None


def gradient():
    return exact.Level(torch.tensor(0.8, requires_grad=True)), exact.SERIES[:2], None


def switching():
    return exact.Switching(), exact.Switching().simulate(2, seed=0)[1], None


OTHERS = {
    "nested": partial(torchsmc.NestedFilter, num_candidates=4),
    "blocks": partial(torchsmc.BlockFilter, blocks=units.BLOCKS),
    "abc": partial(torchsmc.ABCFilter, bandwidth=0.5),
    "islands": lambda *args, **options: torchsmc.IslandFilter(
        torchsmc.BootstrapFilter(*args, **options), 4
    ),
    "automatic": partial(torchsmc.GuidedFilter, proposal="auto"),
    "automatic_auxiliary": partial(torchsmc.AuxiliaryFilter, proposal="auto"),
}


def attempt(case, graphs):
    kind, resampler, problem, size = case.split(",")
    (model, y, inputs), before = globals()[problem](), len(graphs)
    options = {"resampler": resampler, "ess_threshold": 1.0, "compile": True}
    pf, found = (OTHERS.get(kind) or getattr(torchsmc, kind))(model, int(size), **options), {}
    if problem == "gradient":
        pf.log_likelihood(y, gradient="pathwise").backward()
    elif problem == "batch":
        result, truth = pf.run(y, history=True), model.kalman_filter(y)
        ratio = (result.log_likelihood - truth.log_likelihood).exp()
        draws = torch.stack([ratio - 1, ratio * (result.mean[-1] - truth.mean[-1])], 1)
        found["errors"] = float(exact.z_scores(draws, 0.0).max())
    else:
        assert pf.log_likelihood(y, inputs=inputs).isfinite().all()
    return {"case": case, "graphs": graphs[before:]} | found


if __name__ == "__main__":
    from tests.backends.inductor import pretend

    warnings.simplefilter("error", torchsmc.CompileWarning)
    torch.manual_seed(0)
    pretend.install()
    for case in sys.argv[1:]:
        print(json.dumps(attempt(case, pretend.graphs)), flush=True)
