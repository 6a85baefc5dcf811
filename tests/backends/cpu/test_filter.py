"""The CPU kernel: exact answers over many tiles, and how it behaves in a process."""

import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.distributions import Categorical, MixtureSameFamily, Normal, Poisson, VonMises

import torchsmc
from tests import exact
from tests.exact import NAN, SERIES, assert_mean, model_with, repeated
from torchsmc import AuxiliaryFilter, BootstrapFilter, GuidedFilter, IndependentResampler
from torchsmc.backends.cpu.kernel import launch_args, thread_pool

RESAMPLERS = [*exact.RESAMPLERS, IndependentResampler(True, 5), IndependentResampler(True, 300)]


@pytest.mark.slow
@pytest.mark.parametrize("threshold", [1.0, 0.7])
@pytest.mark.parametrize("resampler", [*exact.CLASSICAL, "independent_weighted"])
@pytest.mark.parametrize("kind", exact.FILTERS)
def test_few_particles_are_unbiased(kind, resampler, threshold):
    model, y, inputs = exact.skewed(torch.float32 if threshold == 1 else torch.float64, gaps=True)
    pf = kind(model, 7, resampler=resampler, ess_threshold=threshold, compile=True)
    exact.assert_matches_kalman(pf, y, inputs, copies=6000)


@pytest.mark.slow
@pytest.mark.parametrize("resampler", RESAMPLERS, ids=repr)
@pytest.mark.parametrize("kind", [BootstrapFilter, AuxiliaryFilter])
def test_several_tiles_match_kalman(kind, resampler):
    pf = kind(exact.Level(sensor=0.7), 530, resampler=resampler, ess_threshold=0.9, compile=True)
    exact.assert_matches_kalman(pf, SERIES, copies=150, bias=2e-3 * (resampler == "independent"))


@pytest.mark.slow
@pytest.mark.parametrize("kind", exact.FILTERS)
def test_impossible_moves_of_a_discrete_state(kind):
    model, y = exact.chain()
    model.emissions[0] = torch.tensor([1.0, 0.0])
    model.moves[2] = torch.tensor([0.5, 0.0, 0.5])
    increments, beliefs = model.forward_algorithm(y)
    result = kind(model, 60, compile=True).run(repeated(y, 2000))
    exact.assert_filters_exactly(result, increments, beliefs @ torch.arange(3.0))


@pytest.mark.slow
@pytest.mark.parametrize("resampler", exact.CLASSICAL)
def test_offspring_have_the_distribution_of_the_scheme(resampler):
    size, copies = 700, 1500
    weights = torch.rand(size).double() ** 4 * (torch.rand(size) < 0.7)
    weights[:20] = weights[250:530] = weights[-3:] = 0
    weights /= weights.sum()
    pf = BootstrapFilter(exact.Level(), size, resampler=resampler, ess_threshold=1, compile=True)
    state = replace(
        pf.init(torch.zeros(copies).double()), log_weights=repeated(weights.log(), copies)
    )
    compiled = pf.run(torch.full((1, copies), NAN).double(), state=state, history=True).ancestors[0]
    eager = getattr(torchsmc.resampling, resampler)(state.log_weights)
    ones = torch.ones(size, copies).double()
    found, expected = (
        (0 * ones).scatter_add(0, x, ones).T - size * weights for x in (compiled, eager)
    )
    assert not found[:, weights == 0].any()
    assert_mean(found[:, size * weights > 0.2], 0.0)
    assert_mean(found.square().sum(1) - expected.square().sum(1), 0.0)


@pytest.mark.parametrize("resampler", RESAMPLERS[-4:-1], ids=repr)
def test_independent_weights_have_the_eager_distribution_under_a_sharp_sensor(resampler):
    def summaries(compile):
        pf = BootstrapFilter(exact.Level(sensor=0.004), 14, resampler=resampler, compile=compile)
        result = pf.run(repeated(SERIES[:2], 3000))
        return torch.stack([result.ess[1], (result.log_likelihood / 50).tanh()], 1)

    assert_mean(summaries(True) - summaries(False), 0.0)


@pytest.mark.slow
@pytest.mark.parametrize("batch", [(), (3,)])
@pytest.mark.parametrize("resampler", RESAMPLERS, ids=repr)
def test_any_thread_count_and_any_split_give_the_same_numbers(resampler, batch):
    size = 600 if "independent" in repr(resampler) else 9000
    pf = AuxiliaryFilter(exact.Split(), size, resampler=resampler, ess_threshold=0.8, compile=True)
    y, before = SERIES.repeat(2).expand(*batch, -1).movedim(-1, 0).clone(), torch.get_num_threads()
    y[4], results = NAN, []
    try:
        for threads in (1, 2, 5):
            torch.set_num_threads(threads)
            results.append(pf.run(y, seed=3))
    finally:
        torch.set_num_threads(before)
    results.append(pf.run(y[7:], state=pf.run(y[:7], seed=3).state))
    for result in results[1:]:
        assert result.log_likelihood.equal(results[0].log_likelihood)
        assert result.mean["level"][-1].equal(results[0].mean["level"][-1])
        assert result.state.particles["level"].equal(results[0].state.particles["level"])


@pytest.mark.slow
def test_summaries_are_those_of_the_history():
    model, y, inputs = exact.skewed(gaps=True)
    pf = GuidedFilter(model, 700, criterion="entropy", ess_threshold=0.9, compile=True)
    y = torch.stack([y, y.flip(0), 0 * y], 1)
    result = pf.run(y, inputs=inputs, history=True, seed=1)
    sample = torchsmc.WeightedSample(
        *(x.transpose(0, 1) for x in (result.particles, result.log_weights))
    )
    for name in ("mean", "variance", "ess"):
        torch.testing.assert_close(
            getattr(result, name), getattr(sample, name), rtol=1e-4, atol=1e-5
        )
    fuller = pf.run(y, inputs=inputs, covariance=True, quantiles=[0.3], seed=1)
    torch.testing.assert_close(fuller.covariance, sample.covariance)
    torch.testing.assert_close(fuller.quantiles[:, 0], sample.quantile(0.3))
    pf = BootstrapFilter(model, 700, criterion="entropy", compile=True)
    result = pf.run(y, inputs=inputs, history=True)
    size = torch.special.entr(result.log_weights.exp()).sum(1).exp()
    stayed = (result.ancestors[1:] == torch.arange(700)[:, None]).all(1)
    assert stayed.equal(size[:-1] >= 350) and stayed.any() and not stayed.all()


def test_angles_are_drawn_and_averaged_on_the_circle():
    model = model_with(
        initial=lambda: VonMises(3.1, 20.0),
        transition=lambda x, step: VonMises(x, 50.0),
        likelihood=lambda x, step: VonMises(x, 5.0),
    )
    y = repeated(torch.tensor([3.0, -3.0, 3.1]), 300)
    eager, compiled = (BootstrapFilter(model, 50, compile=c).run(y) for c in (False, True))
    assert_mean((compiled.mean.sin() - eager.mean.sin()).T, 0.0)
    assert_mean((compiled.variance - eager.variance).T, 0.0)


@pytest.mark.parametrize("table", [torch.zeros(4), torch.zeros(4, 30)[:, 0], torch.zeros(30)])
def test_an_index_out_of_range_is_an_error(table):
    pf = BootstrapFilter(
        model_with(likelihood=lambda x, step: Normal(x + table[step.t], 1)), 20, compile=True
    )
    assert pf.log_likelihood(torch.zeros(len(table))).isfinite()
    with pytest.raises(
        IndexError, match=f"likelihood has an index out of range at step {len(table)}"
    ):
        pf.log_likelihood(torch.zeros(len(table) + 2))


def test_a_parameter_that_leaves_its_range_and_a_lost_track_are_named():
    model = model_with(transition=lambda x, step: Normal(x, step.inputs + 0 * x))
    with pytest.warns(UserWarning, match="transition gave Normal a `scale` .* at step 3"):
        BootstrapFilter(model, 50, compile=True).run(SERIES, inputs=[1, 1, 1, -1, 1.0, 1])
    pf = BootstrapFilter(exact.Level(sensor=0.1), 50, resampler="independent", compile=True)
    with pytest.warns(torchsmc.DegeneracyWarning, match="lost the track at step 2"):
        pf.run([0.0, 0.5, 30.0])
    counts = model_with(likelihood=lambda x, step: Poisson(x.exp() * step.inputs))
    with pytest.raises(torchsmc.ModelError, match="likelihood produced NaN at step 2"):
        BootstrapFilter(counts, 50, compile=True).run([1, 1, 1], inputs=[1, 1, -1.0])


HIDDEN = {
    "an array": lambda x, held: x + torch.tensor(np.array([held[0]], "float32"))[0],
    "a slice": lambda x, held: x + torch.arange(9.0)[held[0] :][0],
    "a keyword": lambda x, held: torch.add(x, torch.ones(()), alpha=held[0]),
    "a list that is emptied": lambda x, held: x + (torch.tensor(a := [held[0]])[0], a.clear())[0],
}


@pytest.mark.parametrize("name", HIDDEN)
def test_a_repeated_run_sees_a_change_in(name):
    held, y = [1], torch.full((3,), NAN)
    model = model_with(initial=lambda: 0.0, transition=lambda x, step: HIDDEN[name](x, held))
    pf = BootstrapFilter(model, 4, compile=True)
    for held[0] in (1, 1, 3):
        assert pf.run(y).mean[-1] == 2 * held[0]


@pytest.mark.filterwarnings("ignore:.*(mixes|share)")
@pytest.mark.parametrize(
    ("transition", "reason"),
    [
        (lambda x, step: Normal(x / len(x), 1.0), "number of particles"),
        (lambda x, step: Normal(x - x.mean(), 1.0), "mixes particles"),
        (lambda x, step: Normal(torch.special.bessel_j0(x), 1.0), "does not support"),
    ],
)
def test_what_the_kernel_cannot_take_runs_eagerly(transition, reason):
    model = model_with(transition=transition)
    with pytest.warns(torchsmc.CompileWarning, match=reason):
        found = BootstrapFilter(model, 50, compile=True).log_likelihood(SERIES, seed=0)
    assert found == BootstrapFilter(model, 50).log_likelihood(SERIES, seed=0)


def test_a_large_network_goes_to_inductor_only_if_asked(replayed):
    net = torch.nn.Sequential(*(torch.nn.Linear(*x) for x in ((1, 80), (80, 80), (80, 1))))
    model = model_with(transition=lambda x, step: Normal(net(x[..., None])[..., 0], 1.0))
    y = repeated(SERIES, 200)

    def total(compile):
        return BootstrapFilter(model, 30, compile=compile).run(y, seed=0).log_likelihood

    eager = total(False)
    assert total(True).equal(eager) and not replayed
    assert_mean(eager - total("inductor"), 0.0)
    assert replayed


def in_a_process(program, folder=Path(__file__).parents[3], **environment):
    start = """
import os, signal, sys, threading, time, warnings
import torch, torchsmc
assert "numba" not in sys.modules
warnings.simplefilter("error", torchsmc.CompileWarning)
torch.set_num_threads(2)
model = torchsmc.models.StochasticVolatility(-1.0, 0.9, 0.3)
pf, y = torchsmc.BootstrapFilter(model, 20_000, compile=True), torch.ones(20)
expected = pf.log_likelihood(y, seed=0)
"""
    command, environment = [sys.executable, "-c", start + program], os.environ | environment
    done = subprocess.run(command, env=environment, cwd=folder, capture_output=True, timeout=90)
    assert done.returncode == 0, done.stderr.decode()


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork here")
def test_it_needs_no_compiler_survives_fork_and_answers_ctrl_c():
    program = """
assert "torch._inductor" not in sys.modules
if (child := os.fork()) == 0:
    os._exit(int(pf.log_likelihood(y, seed=0) != expected))
assert os.waitpid(child, 0)[1] == 0

# A child inherits neither the turn nor the settings of a run in another thread.
inside, leave = threading.Event(), threading.Event()
def hold(x):
    inside.set(), leave.wait()
    return x
options = {"expectations": hold, "progress": False}  # A bar would start a thread of tqdm's.
thread = threading.Thread(target=pf.run, args=[y.double()], kwargs=options)
thread.start(), inside.wait()
if (child := os.fork()) == 0:
    signal.alarm(20)
    os._exit(int(pf.log_likelihood(y, seed=0) != expected or torch.ones(1).dtype != y.dtype))
leave.set(), thread.join()
assert os.waitpid(child, 0)[1] == 0

signal.signal(signal.SIGINT, signal.default_int_handler)
# Each would take many minutes. The timer can only fire if the GIL is free.
many = torchsmc.BootstrapFilter(model, 2_000_000, compile=True)
slow = torchsmc.BootstrapFilter(model, 100_000, resampler="independent", compile=True)
for endless, steps in ((many, 50_000), (slow, 100)):
    threading.Timer(3, signal.raise_signal, [signal.SIGINT]).start()
    try:
        endless.log_likelihood(torch.ones(steps))
    except KeyboardInterrupt:
        assert pf.log_likelihood(y, seed=0) == expected
    else:
        sys.exit("not interrupted")
for other in set(threading.enumerate()) - {threading.current_thread()}:
    other.join(20)
assert threading.active_count() == 1
"""
    in_a_process(program, PATH="", CXX="none")


@pytest.mark.slow
def test_it_works_with_no_place_for_a_cache(tmp_path):
    package = Path(torchsmc.__file__).parent
    shutil.copytree(package, tmp_path / "torchsmc", ignore=shutil.ignore_patterns("__pycache__"))
    # A file in place of the cache folder stops even root from writing there.
    for folder in ("backends/cpu/vm", "backends/cpu/kernel"):
        (tmp_path / "torchsmc" / folder / "__pycache__").touch()
    (blocked := tmp_path / "blocked").touch()
    homes = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked))
    in_a_process("assert torchsmc.__file__.startswith(os.getcwd())", tmp_path, **homes)
    assert not list(tmp_path.rglob("*.nbi"))


def test_inference_mode_stays_on_the_cpu_back_end():
    with torch.inference_mode():
        model, y, inputs = exact.skewed()
        exact.assert_matches_kalman(BootstrapFilter(model, 50, compile=True), y, inputs)


@pytest.mark.parametrize("compile", [False, True])
@pytest.mark.parametrize("parts", [2, 3])
def test_mixtures_whose_shares_all_particles_have(parts, compile):
    def mixture(mean, scale):
        shares = Categorical(torch.arange(1.0, parts + 1))
        return MixtureSameFamily(shares, Normal(mean[..., None], torch.full((parts,), scale)))

    mixed = model_with(
        initial=lambda: Normal(0.0, 1.0),
        transition=lambda x, step: mixture(0.5 * x, 1.0),
        likelihood=lambda x, step: mixture(x, 2.0),
    )
    pf = BootstrapFilter(mixed, 20, compile=compile)
    pf.resampler = "stratified"
    truth = torchsmc.models.LinearGaussian(0.5, 1, 1, 4, 0, 1).kalman_filter(SERIES).log_likelihood
    assert_mean((pf.log_likelihood(repeated(SERIES, 2000)) - truth).exp(), 1.0)
    assert pf.log_likelihood(SERIES).isfinite()


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="a thread cannot be signalled here")
def test_ctrl_c_returns_only_after_every_thread_has_left_the_kernel():
    jobs, left = np.zeros(1, launch_args.JOB), []

    def enter(*_):
        time.sleep(0.1)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        while not jobs["stop"][0]:
            time.sleep(0.01)
        time.sleep(0.2)
        left.append(True)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            thread_pool.run_threads(
                enter, jobs, np.zeros(1, launch_args.THREAD_CONTEXT), True, None
            )
    finally:
        signal.signal(signal.SIGINT, before)
    assert left
