"""Resuming a fit: after new data, after Ctrl-C, and in another process."""

import pickle
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import torch
from torch.distributions import Beta, LogNormal, Normal, Uniform

from tests import exact, grid
from tests.exact import Level, assert_mean
from tests.grid import PRIORS, Y, moments_by_chain
from torchsmc import BootstrapFilter
from torchsmc.learning import particle_gibbs, pmmh, smc2

ROOT = Path(__file__).parents[2]
CHAINS = {sampler: {"num_samples": 5, "warmup_steps": 5} for sampler in (pmmh, particle_gibbs)}
BRIEF = {smc2: {"num_samples": 30}, **CHAINS}

pytestmark = pytest.mark.filterwarnings("ignore::torchsmc.DegeneracyWarning")


def builder(size=8, compile=False):
    return lambda parameters: BootstrapFilter(Level(**parameters), size, compile=compile)


def reopened(fit):
    return pickle.loads(pickle.dumps(fit))


class Watched(Level):
    """Records each step run for a multiple of `WATCHED` points. Raises Ctrl-C at call `stop`."""

    def __init__(self, seen, stop=None, **parameters):
        super().__init__(**parameters)
        self.note = lambda t: seen.append(t) or len(seen) == stop

    def likelihood(self, x, step):
        if x.numel() % (8 * WATCHED) == 0 and self.note(int(step.t)):
            raise KeyboardInterrupt
        return super().likelihood(x, step)


class Other(Level):
    def likelihood(self, x, step):
        return super().likelihood(-x, step)


WATCHED = 31


def counting(seen, stop=None):
    return lambda parameters: BootstrapFilter(Watched(seen, stop, **parameters), 8)


@pytest.mark.slow
@pytest.mark.parametrize("compile", [False, True])
def test_resumed_smc2_equals_a_single_run(compile):
    options = {"num_samples": 50, "ess_threshold": 0.9}
    whole = smc2(PRIORS, builder(compile=compile), Y, seed=1, **options)
    fit = smc2(PRIORS, builder(compile=compile), Y[:2], seed=1, **options)
    first = fit
    for stop in (4, 4, 6):
        fit = smc2(PRIORS, builder(compile=compile), Y[:stop], resume=reopened(fit), **options)
    assert whole.acceptance_rates and fit.acceptance_rates == whole.acceptance_rates
    assert torch.equal(fit.log_evidence_increments, whole.log_evidence_increments)
    assert torch.equal(fit.mean["pull"], whole.mean["pull"])
    assert len(first.posteriors) == 2 and not fit.interrupted


def test_smc2_filters_only_the_new_rows():
    earlier = smc2(PRIORS, counting([]), Y[:4], num_samples=WATCHED, ess_threshold=0)
    smc2(PRIORS, counting(seen := []), Y, resume=earlier, ess_threshold=0)
    assert set(seen) == {4, 5}


@pytest.mark.slow
def test_smc2_may_resume_with_more_particles():
    def run():
        earlier = smc2(PRIORS, builder(6), Y[:4], num_samples=2000)
        with pytest.warns(UserWarning, match="run again through its 4 rows"):
            return smc2(PRIORS, builder(20), Y, resume=earlier)

    runs, (evidence, moments) = [run() for _ in range(12)], grid.posterior()
    assert_mean(torch.stack([fit.log_evidence for fit in runs]), evidence, 0.01)
    for name in PRIORS:
        assert_mean(
            torch.stack([fit.posterior.mean[name] for fit in runs]), moments[name][0], 0.003
        )


def test_ctrl_c_keeps_the_steps_of_smc2():
    options = {"num_samples": WATCHED, "ess_threshold": 0.9, "seed": 2}
    whole = smc2(PRIORS, counting(seen := []), Y, **options)
    with pytest.warns(UserWarning, match="interrupted.*resume="):
        part = smc2(PRIORS, counting([], stop=len(seen) - 1), Y, **options)
    assert part.interrupted and 0 < len(part.posteriors) < len(Y)
    rest = smc2(PRIORS, counting([]), Y, ess_threshold=0.9, resume=part)
    assert torch.equal(rest.mean["pull"], whole.mean["pull"])
    with pytest.raises(KeyboardInterrupt):
        smc2(PRIORS, counting([], stop=1), Y, **options)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", CHAINS)
def test_chains_resume_from_where_they_were(sampler):
    """One draw at a time from a good start: a fresh start, or a fresh estimate, would show."""
    options = {"num_chains": 400, "warmup_steps": 80, "seed": 3, "num_samples": 1}
    chains = first = sampler(PRIORS, builder(4), Y, **options)
    for _ in range(12):
        chains = sampler(PRIORS, builder(4), Y, resume=reopened(chains), **options)
    draws = chains.samples["pull"]
    assert draws.shape == (400, 13) and torch.equal(draws[:, :1], first.samples["pull"])
    stayed = draws.diff() == 0
    assert 0.2 < stayed.float().mean() < 0.9 and not torch.equal(stayed[:, 0], stayed[:, 1])
    if sampler is pmmh:
        assert torch.equal(chains.log_likelihood.diff() == 0, stayed)
    else:
        assert chains.states.shape == (400, 13, 6)
    for name, moments in grid.posterior()[1].items():
        assert_mean(moments_by_chain(chains.samples[name]), moments)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", CHAINS)
def test_ctrl_c_keeps_the_draws_and_there_is_no_new_warm_up(sampler):
    options = {"num_chains": WATCHED, "warmup_steps": 10, "seed": 2}
    short = sampler(PRIORS, counting(seen := []), Y, num_samples=5, **options)
    with pytest.warns(UserWarning, match=r"interrupted: these are the first \d+ draws"):
        part = sampler(PRIORS, counting([], stop=len(seen) + 1), Y, **options)
    length = part.samples["pull"].shape[1]
    assert part.interrupted and 5 <= length < 1000
    assert torch.equal(part.samples["pull"][:, :5], short.samples["pull"])
    with pytest.warns(UserWarning, match=f"the first {length} draws"):
        same = sampler(PRIORS, counting([], stop=1), Y, resume=part)
    rest = sampler(PRIORS, counting(later := []), Y, num_samples=1, resume=same)
    assert rest.samples["pull"].shape == (WATCHED, length + 1) and not rest.interrupted
    assert len(later) < 10 * len(Y)
    with pytest.raises(KeyboardInterrupt):
        sampler(PRIORS, counting([], stop=1), Y, **options)


def test_pmmh_may_resume_with_more_particles():
    earlier = pmmh(PRIORS, builder(2), Y, num_samples=1, warmup_steps=10, num_chains=50)
    chains = pmmh(PRIORS, builder(2000), Y, num_samples=1, resume=earlier)
    last = {name: x[:, -1] for name, x in chains.samples.items()}
    truth = Level(**last).kalman_filter(Y).log_likelihood
    assert (chains.log_likelihood[:, -1] - truth).abs().median() < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("sampler", BRIEF)
def test_other_data_or_priors_are_refused(sampler):
    y = Y.clone()
    fit = sampler(PRIORS, builder(), y, **BRIEF[sampler])

    def refused(message, priors=PRIORS, build=None, y=Y, **options):
        with pytest.raises(ValueError, match=message):
            sampler(priors, build or builder(), y, resume=fit, **options)

    y[3] += 0.001
    refused("y differs at step 3", y=y)
    refused("y differs at step 2", y=Y.nan_to_num(1.0))
    refused("y has 4 rows, but had 6", y=Y[2:])
    refused("a row of y has shape", y=torch.stack([Y, Y], 1))
    refused("the data are .*inputs", inputs=torch.ones(6))
    refused("prior of 'sensor' differs", PRIORS | {"sensor": LogNormal(0.0, 0.501)})
    refused("prior of 'pull' differs in its support", PRIORS | {"pull": Uniform(-0.9, 1.1)})
    refused("prior of 'pull' differs", PRIORS | {"pull": Beta(1.0, 1.0)})
    refused("the priors are of", {"pull": PRIORS["pull"]})
    refused("makes a Other, but made a Level", build=lambda p: BootstrapFilter(Other(**p), 8))
    size = "num_samples" if sampler is smc2 else "num_chains"
    refused(f"{size} is 7, but was", **{size: 7})
    with pytest.raises(TypeError, match="resume must be what"):
        sampler(PRIORS, builder(), Y, resume="fit.pt")


@pytest.mark.slow
@pytest.mark.parametrize("sampler", BRIEF)
def test_the_same_problem_may_be_written_another_way(sampler):
    def build(p):
        return BootstrapFilter(exact.Pair(p["pull"], sensor=p["sensor"]), 8)

    frame, push = pd.DataFrame({"a": Y.tolist(), "b": (-Y).tolist()}), torch.linspace(0, 1, 6)
    fit = sampler(PRIORS, build, frame, inputs={"push": push}, **BRIEF[sampler])
    priors = {"sensor": LogNormal(torch.tensor(0.0), 0.5), "pull": Uniform(-1, 1)}
    options = {"resume": fit, **BRIEF[sampler]}
    sampler(priors, build, frame[["b", "a"]], inputs={"push": push.tolist()}, **options)
    with pytest.raises(ValueError, match=r"inputs\['push'\] differs at step 1"):
        sampler(priors, build, frame, inputs={"push": 2 * push}, **options)
    with pytest.raises(ValueError, match="prior of 'pull' differs in shape"):
        sampler(
            priors | {"pull": Normal(torch.zeros(2), 1.0)},
            build,
            frame,
            **options | {"inputs": {"push": push}},
        )


@pytest.mark.parametrize("release", ["0_1_0", "0_2_0"])
@pytest.mark.parametrize(("sampler", "name"), [(smc2, "smc2"), (pmmh, "chains")])
def test_a_fit_without_a_bookmark_says_why_it_cannot_resume(release, sampler, name):
    fit = torch.load(ROOT / f"tests/released/pickles_{release}.pt", weights_only=False)[name]
    assert not fit.interrupted
    with pytest.raises(ValueError, match=r"saved by an earlier release.*holds neither"):
        sampler(PRIORS, builder(), Y, resume=fit)


def test_chains_resume_only_with_their_own_sampler():
    chains = pmmh(PRIORS, builder(), Y, **BRIEF[pmmh])
    with pytest.raises(ValueError, match="these chains are from pmmh"):
        particle_gibbs(PRIORS, builder(), Y, resume=chains)
    with pytest.raises(TypeError, match="what smc2 returned, got Chains"):
        smc2(PRIORS, builder(), Y, resume=chains)


def go_on(fits):
    return [sampler(PRIORS, builder(), Y, resume=fit, **BRIEF[sampler]) for sampler, fit in fits]


@pytest.mark.slow
def test_another_process_resumes_as_this_one_would(tmp_path):
    fits = [
        (sampler, sampler(PRIORS, builder(), Y[:3] if sampler is smc2 else Y, **options))
        for sampler, options in BRIEF.items()
    ]
    torch.save(fits, path := tmp_path / "fits.pt")
    program = (
        "import sys, torch; from tests.learning.test_resuming import go_on; "
        "torch.save(go_on(torch.load(sys.argv[1], weights_only=False)), sys.argv[1])"
    )
    subprocess.run([sys.executable, "-c", program, path], cwd=ROOT, check=True, timeout=300)
    assert repr(torch.load(path, weights_only=False)) == repr(go_on(fits))
