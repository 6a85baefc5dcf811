"""The emulated kernel against the CPU kernel draw for draw, and against exact answers.

`TORCHSMC_CUDA_GRID=1` tries every filter with every resampler, and more generated models.
"""

import itertools
import math
import os
import warnings
from functools import partial

import pytest
import torch
from torch.distributions import Binomial, Normal, Uniform

import torchsmc
from tests import exact
from tests.backends.cuda import models, stand_in
from tests.compiler import test_generated
from tests.compiler.generated import Case
from torchsmc import AuxiliaryFilter, BootstrapFilter, FullyAdaptedFilter, GuidedFilter
from torchsmc.backends.cuda import launch
from torchsmc.backends.cuda.filter import CudaBackend
from torchsmc.resampling import IndependentResampler
from torchsmc.resampling.independent_selector import IndependentSelector
from torchsmc.tensors.pytree import leaves

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::torchsmc.DegeneracyWarning")]

IS_GRID = "TORCHSMC_CUDA_GRID" in os.environ
SCHEMES = ["systematic", "stratified", "multinomial"]
SEEDS = range(test_generated.FIRST, test_generated.FIRST + (8 if IS_GRID else 2))


def in_kernel(work):
    """Return `work()` on the emulator, and check that it did launch."""
    with stand_in.emulated() as driver:
        result = work()
    assert driver.launches
    return result


def assert_same_runs(work):
    """The two kernels draw the same numbers, so in float64 their runs differ only by rounding."""
    expected, found = work(), in_kernel(work)
    for name in ("log_likelihood_increments", "ess", "mean", "variance", "particles", "ancestors"):
        pairs = zip(leaves(getattr(found, name)), leaves(getattr(expected, name)), strict=True)
        for pair in pairs:
            torch.testing.assert_close(*pair, rtol=1e-6, atol=1e-6, equal_nan=True)


SOME_PAIRS = zip(exact.FILTERS, [*SCHEMES, "systematic"], strict=True)


@pytest.mark.parametrize(
    ("kind", "scheme"), list(itertools.product(exact.FILTERS, SCHEMES) if IS_GRID else SOME_PAIRS)
)
def test_classical_filters_match_the_cpu_kernel(kind, scheme, monkeypatch):
    """There are gaps, inputs, a batch, and several launches, whose history wraps around."""
    model, y, inputs = exact.skewed(torch.float64, gaps=True)
    criterion = "entropy" if kind is GuidedFilter else "ess"
    pf = kind(model, 150, resampler=scheme, ess_threshold=0.7, criterion=criterion, compile=True)
    monkeypatch.setattr(launch, "MAX_THREADS", 64)
    monkeypatch.setattr(CudaBackend, "max_numbers_per_call", 2 * 150 * 4 * 3)
    assert_same_runs(partial(pf.run, exact.repeated(y, 3), inputs=inputs, seed=1, history=True))


def test_lengths_and_substeps_match_the_cpu_kernel():
    pf = BootstrapFilter(models.Diffusing(), 40, ess_threshold=0.9, compile=True)
    assert_same_runs(partial(pf.run, models.ragged_panel(), seed=3, history=True))


def test_independent_resampling_leaves_substeps_alone():
    """With no resampling before the one observation, its candidates are the CPU kernel's."""
    pf = BootstrapFilter(models.Diffusing(), 9, resampler="independent", compile=True)
    data = torchsmc.TimeSeries(exact.SERIES[:1].double(), times=[2.5], start=0.0, max_dt=1.0)
    work = partial(pf.log_likelihood, data, seed=0)
    torch.testing.assert_close(in_kernel(work), work())


def test_every_sampler_matches_the_cpu_kernel():
    pf = BootstrapFilter(models.EveryDraw(), 5000, ess_threshold=1.0, compile=True)
    assert_same_runs(partial(pf.run, exact.SERIES[:3].double(), seed=2, history=True))


class Teeming(exact.Level):
    """The state is the share that survives of so many that their mean can round either way."""

    def transition(self, x, step):
        count = 1e40 * (1 + torch.rand_like(x))
        return Binomial(count, x.new_tensor(0.375)).sample() / count


def test_a_binomial_draw_of_a_huge_count_ends():
    pf = BootstrapFilter(Teeming(), 200, compile=True)
    shares = in_kernel(partial(pf.run, exact.SERIES[:2].double(), seed=0)).state.particles
    torch.testing.assert_close(shares, torch.full_like(shares, 0.375))


class Gated(exact.Level):
    """Its lookahead rules out ancestors that are possible, and its likelihood rules out a y."""

    def likelihood(self, x, step):
        return Uniform(x - 3, x + 3)

    def lookahead(self, x, y, step):
        return Uniform(x - 1, x + 1).log_prob(y)


def test_zero_weights_and_lookaheads_match_the_cpu_kernel():
    y = torch.tensor([[0.5, 0.5, 0.5], [1.0, 4.5, 40.0], [0.0, 3.0, 0.0]], dtype=torch.float64)
    pf = AuxiliaryFilter(Gated(), 40, ess_threshold=1.0, compile=True)
    expected, found = pf.run(y, seed=0), in_kernel(partial(pf.run, y, seed=0))
    assert found.log_likelihood[2] == -math.inf
    for name in ("log_likelihood_increments", "ess", "mean"):
        torch.testing.assert_close(getattr(found, name), getattr(expected, name), equal_nan=True)


@pytest.mark.parametrize(
    ("kind", "resampler", "threshold"),
    [
        (BootstrapFilter, "systematic", 0.6),
        (BootstrapFilter, "independent_weighted", 1.0),
        (AuxiliaryFilter, IndependentResampler(weighted=True, num_candidates=3), 0.8),
        *[(GuidedFilter, "independent_weighted", 0.8)] * IS_GRID,
        *[(FullyAdaptedFilter, "independent", 1.0)] * IS_GRID,
    ],
)
def test_filters_are_unbiased(kind, resampler, threshold):
    model, y, inputs = exact.skewed(gaps=True)
    pf = kind(model, 6, resampler=resampler, ess_threshold=threshold, compile=True)
    in_kernel(partial(exact.assert_matches_kalman, pf, y, inputs, copies=2000))


def enumerated(weighted):
    """Return the mean likelihood estimate of two particles on a chain of two states, exactly."""
    start, moves, emissions = [0.3, 0.7], [[0.8, 0.2], [0.4, 0.6]], [[0.95, 0.05], [0.1, 0.9]]
    y = [0, 1, 0]

    def expectation(t, laws, weights):
        total = 0.0
        for *states, k0, k1 in itertools.product((0, 1), repeat=6 * (t < len(y))):
            table, kept = [states[:2], states[2:]], [k0, k1]
            r = [
                [w * emissions[x][y[t]] for w, x in zip(weights, row, strict=True)] for row in table
            ]
            chance = math.prod(laws[j][table[m][j]] for m in (0, 1) for j in (0, 1))
            chance *= math.prod(r[m][k] / sum(r[m]) for m, k in enumerate(kept))
            sums = [sum(row) for row in r]
            if weighted:
                sums = [
                    2 / sum(1 / (r[i][k] + row[1 - k]) for row in r) for i, k in enumerate(kept)
                ]
            following = [w / sum(sums) for w in sums] if weighted else [0.5, 0.5]
            new_laws = [moves[table[m][k]] for m, k in enumerate(kept)]
            rest = expectation(t + 1, new_laws, following) if t + 1 < len(y) else 1
            total += chance * sum(sums) / 2 * rest
        return total

    model = exact.Chain(start, moves, emissions)
    return model, torch.tensor(y), expectation(0, [start, start], [0.5, 0.5])


def test_independent_resampling_has_its_exact_bias():
    model, y, biased = enumerated(weighted=False)
    pf = BootstrapFilter(model, 2, resampler="independent", compile=True)
    estimates = in_kernel(lambda: pf.log_likelihood(exact.repeated(y, 4000)).exp())
    exact.assert_mean(estimates, biased)
    assert exact.z_scores(estimates, model.forward_algorithm(y)[0].sum().exp()) > 5


@pytest.mark.parametrize(("size", "group", "candidates"), [(5, 3, None), (140, 140, 2)])
def test_recycled_weights_are_those_of_the_cpu_kernel(size, group, candidates, monkeypatch):
    """The candidates are the same, so a row that keeps the same one gives it the same weight."""
    monkeypatch.setattr(IndependentSelector, "rows_per_chunk", lambda *_: group)
    resampler = IndependentResampler(weighted=True, num_candidates=candidates)
    pf = BootstrapFilter(exact.Level(sensor=0.2), size, resampler=resampler, compile=True)
    work = partial(pf.run, exact.repeated(exact.SERIES[:1].double(), 20), seed=0, history=True)
    expected, found = work(), in_kernel(work)
    same = torch.isclose(found.particles, expected.particles)
    assert same.double().mean() > 0.5
    weights = [(x.log_weights + x.log_likelihood)[same] for x in (found, expected)]
    torch.testing.assert_close(*weights)


def test_quasi_random_draws_are_unbiased_and_reduce_the_variance():
    model, y = exact.Level(), exact.repeated(exact.SERIES[:3], 100)
    prepare = BootstrapFilter(model, 300, ess_threshold=1.0, compile=True).prepare
    quasi = in_kernel(lambda: prepare(y, qmc=True).log_likelihood())
    exact.assert_mean((quasi - model.kalman_filter(y).log_likelihood).exp(), 1.0)
    assert quasi.std() < BootstrapFilter(model, 300).log_likelihood(y).std() / 2


def test_a_resumed_run_is_the_same_run(driver):
    run = BootstrapFilter(exact.Level(), 20, compile=True).run
    resumed = run(exact.SERIES[3:], state=run(exact.SERIES[:3], seed=4).state)
    torch.testing.assert_close(resumed.mean, run(exact.SERIES, seed=4).mean[3:])
    assert len(driver.launches) == 3


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", SEEDS)
def test_generated_models_match_eager_with_no_noise(seed):
    in_kernel(partial(test_generated.test_values_with_no_noise, seed))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", SEEDS if IS_GRID else SEEDS[:1])
def test_generated_models_fail_as_eagerly(seed):
    case = Case(seed, noisy=False, fails_at=4)
    model = case.model(torch.tensor(0.8, dtype=case.dtype), spread=True)

    def error_of(compile):
        with pytest.raises((RuntimeError, IndexError)) as caught:
            BootstrapFilter(model, 50, compile=compile).run(case.y, inputs=case.inputs)
        return caught.type

    with stand_in.emulated():
        said = BootstrapFilter(model, 50, compile=True).explain(case.y, inputs=case.inputs)
    if "back end: CUDA kernel" not in said:
        pytest.skip("tracing the last step meets the failure, so no kernel runs")
    assert issubclass(in_kernel(partial(error_of, True)), error_of(False))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", SEEDS)
def test_generated_models_match_eager_in_distribution(seed, monkeypatch):
    monkeypatch.setattr(exact, "RESAMPLERS", [*SCHEMES, "independent", "independent_weighted"])
    in_kernel(partial(test_generated.test_values_in_distribution, seed))


def outcome_of(work):
    """Return the error and the warnings of `work()`, as text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            work()
        except torchsmc.ModelError as error:
            return [str(error)]
    return [str(w.message) for w in caught]


class Pushed(exact.Level):
    def transition(self, x, step):
        return Normal(0.8 * x + step.inputs.log(), 1.0)


@pytest.mark.parametrize(
    ("push", "jump", "resampler"),
    [(-1.0, 0.0, "systematic"), (1.0, 300.0, "systematic"), (1.0, 300.0, "independent")],
    ids=["NaN", "collapse", "lost track"],
)
def test_errors_and_warnings_are_eagers(push, jump, resampler):
    y, inputs = torch.tensor([0.0, 0.5, 0.2, jump]), torch.tensor([1.0, 1.0, 1.0, push])

    def work(compile):
        pf = BootstrapFilter(Pushed(), 200, resampler=resampler, compile=compile)
        return outcome_of(partial(pf.run, y, inputs=inputs, seed=0))

    expected = work(False)
    assert (
        expected and "step 3" in expected[0] and in_kernel(partial(work, "cuda_kernel")) == expected
    )
