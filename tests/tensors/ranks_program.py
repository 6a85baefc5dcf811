"""What each rank runs for `test_ranks.py`."""

import datetime
import os
import sys

import pytest
import torch
import torch.distributed as dist

import torchsmc
from tests import exact
from torchsmc import BootstrapFilter, IndependentResampler, IslandFilter


def filters(model, group):
    return [
        BootstrapFilter(model, 7, resampler=IndependentResampler(True, group=group)),
        BootstrapFilter(
            model, 8, resampler=IndependentResampler(True, group=group), ess_threshold=0.6
        ),
        IslandFilter(torchsmc.AuxiliaryFilter(model, 4, ess_threshold=0.9), 3, group=group),
        IslandFilter(BootstrapFilter(model, 4, resampler="independent_weighted"), 2, group=group),
    ]


def check(group):
    model, y, inputs = exact.skewed(torch.float64, gaps=True)
    for sharded, single in zip(filters(model, group), filters(model, None), strict=True):
        exact.assert_matches_kalman(sharded, y, inputs, copies=2000)
        first, second = (pf.run(exact.repeated(y, 2000), inputs=inputs) for pf in (sharded, single))
        exact.assert_mean(first.mean[-1] ** 2 - second.mean[-1] ** 2, 0.0)
        exact.assert_mean(first.log_likelihood - second.log_likelihood, 0.0)

        particles = sharded.init(y[0], inputs=inputs[0], seed=3).particles
        assert len(particles.unique()) == particles.numel(), "the ranks drew the same numbers"
        gathered = [torch.empty_like(first.mean) for _ in range(2)]
        dist.all_gather(gathered, first.mean.contiguous())
        assert torch.equal(*gathered)

    def nan_on_one_rank(x, step):
        return x + (torch.nan if step.t == 2 and dist.get_rank() else 0.0)

    with pytest.raises(torchsmc.ModelError, match="transition produced NaN at step 2"):
        filters(exact.model_with(transition=nan_on_one_rank), group)[0].run(exact.SERIES)
    with pytest.raises(ValueError, match="gradients do not cross"):
        filters(exact.Level(torch.ones((), requires_grad=True)), group)[0].log_likelihood(
            exact.SERIES
        )


def die(group):
    def transition(x, step):
        if step.t == 17 and dist.get_rank():
            os._exit(3)
        return x

    filters(exact.model_with(transition=transition), group)[0].run(torch.zeros(30))


if __name__ == "__main__":
    dist.init_process_group("gloo", timeout=datetime.timedelta(minutes=20))
    torch.manual_seed(dist.get_rank())
    {"check": check, "die": die}[sys.argv[1]](dist.group.WORLD)
    dist.destroy_process_group()
