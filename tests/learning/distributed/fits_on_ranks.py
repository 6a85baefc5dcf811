"""What each rank runs for `test_ranks.py`."""

import os
import signal
import sys
import warnings
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch.distributions import Normal

import torchsmc
from tests import exact, grid
from tests.exact import Level, assert_mean
from tests.grid import PRIORS, Y, moments_by_chain
from torchsmc import BootstrapFilter, learning
from torchsmc.learning.distributed.ranks import Ranks
from torchsmc.learning.smc2_sampler.theta_particles import ThetaParticles

READINGS = torch.tensor([0.3, 1.9, 1.1, 0.4, 1.6, 0.7, 1.3, 0.9])
MEAN = {"mean": Normal(0.0, 3.0)}
SAMPLERS = [learning.pmmh, learning.particle_gibbs]
ENDLESS = {
    "particle_gibbs": {"num_chains": 22, "warmup_steps": 0, "num_samples": 10**5},
    "pmmh": {"num_chains": 22, "warmup_steps": 0, "num_samples": 10**6},
    "smc2": {"num_samples": 22, "ess_threshold": 0.0},
    "iterated_filtering": {"num_starts": 22, "num_iterations": 10**6, "compile": False},
}


def build(parameters):
    return BootstrapFilter(Level(**parameters), 8)


def readings(parameters):
    model = exact.model_with(likelihood=lambda x, step: Normal(parameters["mean"] + 0 * x, 1.0))
    return BootstrapFilter(model, 100)


def from_all(value):
    values = [None, None]
    dist.all_gather_object(values, value)
    return values


def assert_on_all(*tensors):
    assert all(torch.equal(*pair) for pair in zip(*from_all(tensors), strict=True))


def rows_cross_ranks(group):
    ranks, rows = Ranks(group), torch.arange(14.0).view(7, 2)
    share = ranks.share(7, "rows")
    whole = {"x": rows, "odd": rows[:, 0] % 4 > 0}
    own = {name: x[share] for name, x in whole.items()}
    for chosen in ([6, 0, 3, 3, 1, 5, 0], [0] * 7, [6] * 7):
        picked = ranks.select_rows(own, torch.tensor(chosen))
        assert all(torch.equal(picked[name], x[chosen][share]) for name, x in whole.items())
    assert torch.equal(ranks.concat_shards(own, 7)["x"], rows)


def chains_are_exact(group):
    for sampler in SAMPLERS:
        options = {"num_samples": 20, "group": group}
        earlier = sampler(PRIORS, build, Y, num_chains=201, warmup_steps=120, seed=0, **options)
        assert (
            len(earlier.bookmark["ranks"][group.rank()]["chains"]["points"]) == 100 + group.rank()
        )
        assert len(earlier.samples["pull"][:, 0].unique()) > 195
        chains = sampler(PRIORS, build, Y, resume=earlier, **options)
        assert_on_all(chains.samples["pull"], chains.acceptance_rate)
        alone = sampler(PRIORS, build, Y, resume=chains, num_samples=1, seed=0)
        chains = sampler(PRIORS, build, Y, resume=alone, **options)
        draws = chains.samples["pull"]
        assert draws.shape == (201, 61) and chains.acceptance_rate.shape == (201,)
        assert (draws.diff() == 0)[100:, [19, 39, 40]].any(0).all(), "chains changed places"
        for name, moments in grid.posterior()[1].items():
            assert_mean(moments_by_chain(chains.samples[name]), moments)

    start = {"pull": torch.linspace(-0.9, 0.9, 3), "sensor": 1.0}
    options = {"num_chains": 3, "warmup_steps": 0, "num_samples": 1, "group": group}
    chains = learning.pmmh(PRIORS, build, Y, initial_params=start, **options)
    assert (chains.samples["pull"][:, 0] - start["pull"]).abs().max() < 0.4


def smc2_is_exact(group):
    sizes = set()

    def recording(parameters):
        sizes.add(parameters["pull"].numel())
        return build(parameters)

    def run():
        options = {"ess_threshold": 0.8, "group": group}
        earlier = learning.smc2(PRIORS, recording, Y[:3], num_samples=1001, **options)
        return learning.smc2(PRIORS, recording, Y, resume=earlier, **options)

    runs, (evidence, moments) = [run() for _ in range(12)], grid.posterior()
    assert (
        max(sizes)
        == 500 + group.rank()
        == runs[0].bookmark["theta_particles"]["filters"]["log_weights"].shape[1]
    )
    assert runs[0].acceptance_rates
    assert len(runs[0].posteriors[0].particles["pull"].unique()) > 990
    assert_on_all(runs[0].mean["pull"], runs[0].log_evidence_increments)
    assert_mean(torch.stack([fit.log_evidence for fit in runs]), evidence, 0.01)
    for name in PRIORS:
        assert_mean(
            torch.stack([fit.posterior.mean[name] for fit in runs]), moments[name][0], 0.003
        )


def smc2_resumes_with_other_ranks(group):
    def check(fit):
        assert abs(fit.log_evidence - grid.posterior()[0]) < 0.15 and len(fit.posteriors) == 6

    alone = learning.smc2(PRIORS, build, Y[:3], num_samples=4000, seed=0)
    check(learning.smc2(PRIORS, build, Y, resume=alone, group=group))
    first = from_all(learning.smc2(PRIORS, build, Y[:3], num_samples=4000, group=group))[0]
    with pytest.warns(UserWarning, match="another rank's filters"):
        check(learning.smc2(PRIORS, build, Y, resume=first))
    with warnings.catch_warnings(action="ignore"):
        check(learning.smc2(PRIORS, build, Y, resume=first, group=group))


def searches_find_the_maximum(group):
    options = {"num_iterations": 25, "num_replicates": 2, "compile": False, "group": group}
    fit = learning.iterated_filtering(MEAN, readings, READINGS, num_starts=5, seed=0, **options)
    assert fit.traces["mean"].shape == fit.log_likelihood_traces.shape == (25, 5)
    assert len(fit.estimates["mean"].unique()) == 5
    assert (fit.estimates["mean"] - READINGS.mean()).abs().max() < 0.2
    scores = Normal(fit.estimates["mean"], 1.0).log_prob(READINGS[:, None]).sum(0)
    assert torch.allclose(fit.log_likelihoods.float(), scores, atol=1e-3)
    assert_on_all(fit.traces["mean"], fit.log_likelihoods)

    options |= {"num_iterations": 2, "num_starts": 1}
    curve = learning.profile("mean", torch.linspace(0, 2, 9), MEAN, readings, READINGS, **options)
    ends = READINGS.mean() + torch.tensor([-1.96, 1.96]) / len(READINGS) ** 0.5
    assert torch.allclose(torch.tensor(curve.interval).float(), ends, atol=0.02)
    assert_on_all(curve.log_likelihoods)


def fit_in_which(happens, name, group, after=100):
    """Start a fit that would never end, and call `happens` on rank 1 once it is under way."""
    calls = []

    class Eventful(Level):
        def likelihood(self, x, step):
            if group.rank() and x.numel() == 8 * 11:
                calls.append(step.t)
                if len(calls) == after:
                    happens()
            return super().likelihood(x, step)

    def eventful(parameters):
        return BootstrapFilter(Eventful(**parameters), 8)

    y = Y.repeat(20) if name == "smc2" else Y
    return getattr(learning, name)(PRIORS, eventful, y, group=group, **ENDLESS[name])


def errors_and_interrupts_reach_all_ranks(group):
    for name in ENDLESS:
        with pytest.raises((ZeroDivisionError, RuntimeError), match="division by zero"):
            fit_in_which(lambda: 1 / 0, name, group)
        with pytest.warns(UserWarning, match="interrupted"):
            fit = fit_in_which(lambda: signal.raise_signal(signal.SIGINT), name, group)
        assert fit.interrupted and len(set(from_all(repr(fit)))) == 1


def ctrl_c_between_two_messages_of_smc2_keeps_the_fit(group):
    absorb = ThetaParticles.absorb

    def interrupted(cloud, t, *args):
        if group.rank() and t > 40 and len(cloud._ahead) > 4:
            signal.raise_signal(signal.SIGINT)
        return absorb(cloud, t, *args)

    with (
        mock.patch.object(ThetaParticles, "absorb", interrupted),
        pytest.warns(match="interrupted"),
    ):
        fit = learning.smc2(PRIORS, build, Y.repeat(20), group=group, **ENDLESS["smc2"])
    assert (
        from_all(len(fit.posteriors)) == [fit.bookmark["theta_particles"]["filters"]["t"] + 1] * 2
    )


def mistakes_are_errors_on_all(group):
    with pytest.raises(ValueError, match="y differs at step 0 from that on rank 0"):
        learning.smc2(PRIORS, build, Y + group.rank(), group=group)
    with pytest.raises(ValueError, match="num_samples is 11, but is 10 on rank 0"):
        learning.smc2(PRIORS, build, Y, num_samples=10 + group.rank(), group=group)
    with pytest.raises(ValueError, match="1 starts cannot be spread over 2 ranks"):
        learning.iterated_filtering(PRIORS, build, Y, num_starts=1, group=group)
    rank = group.rank()
    builds = {
        "num_particles is 9, but is 8": lambda p: torchsmc.BootstrapFilter(Level(**p), 8 + rank),
        "resampler is": lambda p: torchsmc.BootstrapFilter(
            Level(**p), 8, resampler=["systematic", "stratified"][rank]
        ),
        "a constant has changed": lambda p: torchsmc.BootstrapFilter(
            Level(**p, noise=1.0 + rank), 8
        ),
    }
    for message, differing in builds.items():
        with pytest.raises(ValueError, match=message):
            learning.smc2(PRIORS, differing, Y, group=group)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        unequal = builds["num_particles is 9, but is 8"]
        learning.pmmh(PRIORS, unequal, Y, num_samples=2, warmup_steps=2, group=group)
    assert sum("num_particles is 9, but is 8" in str(x.message) for x in caught) == rank
    with pytest.raises(ValueError, match="warmup_steps is 6, but is 5"):
        learning.pmmh(PRIORS, build, Y, warmup_steps=5 + rank, group=group)
    with pytest.raises(ValueError, match="perturbation is"):
        learning.iterated_filtering(PRIORS, build, Y, perturbation={"pull": rank}, group=group)


def check(group):
    rows_cross_ranks(group)
    mistakes_are_errors_on_all(group)
    chains_are_exact(group)
    smc2_is_exact(group)
    smc2_resumes_with_other_ranks(group)
    searches_find_the_maximum(group)
    errors_and_interrupts_reach_all_ranks(group)
    ctrl_c_between_two_messages_of_smc2_keeps_the_fit(group)


if __name__ == "__main__":
    warnings.simplefilter("ignore", torchsmc.DegeneracyWarning)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
    dist.init_process_group("gloo")
    torch.manual_seed(int(os.environ.get("TORCHSMC_TEST_SEED", "0")))
    if sys.argv[1] == "check":
        check(dist.group.WORLD)
    else:
        fit_in_which(lambda: os._exit(3), sys.argv[1], dist.group.WORLD)
    dist.destroy_process_group()
